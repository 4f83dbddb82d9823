//! An HTTP reply, its headers and its gzip compression.

use std::{
    fmt::Display,
    io::{BufWriter, Cursor, Read, Write},
};

use flate2::{Compression, bufread::GzDecoder, write::GzEncoder};
use hyper::{
    HeaderMap, Response, StatusCode,
    body::Bytes,
    header::{self, HeaderValue},
};

/// Shorter bodies are not compressed, because they already fit in one packet.
const MIN_COMPRESSED_BODY_BYTES: usize = 1024;
/// The Content-Security-Policy: the page may load only this server's script and styles, and no site may frame it.
const CSP_HEADER_VALUE: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      form-action 'self'; frame-ancestors 'none'";
const INFALLIBLE_WRITE_MESSAGE: &str = "writing to memory does not fail";

/// A reader of the body's bytes, in the encoding that is sent to the client.
pub(super) type BodyReader = Box<dyn Read + Send>;

/// The status and the body of a response, before content negotiation. Clones share the body.
#[derive(Clone)]
pub(super) struct HttpReply {
    status: StatusCode,
    content_type: &'static str,
    body: Bytes,
    /// The uncompressed length in bytes if `body` is gzip-compressed, or `None` if it is not.
    uncompressed_length: Option<u64>,
}

impl HttpReply {
    /// Creates a 200 reply with `content_type` and `body`.
    pub(super) fn new(content_type: &'static str, body: impl Into<Bytes>) -> HttpReply {
        HttpReply { status: StatusCode::OK, content_type, body: body.into(), uncompressed_length: None }
    }

    /// Creates a 200 reply with `content_type` for a `text` of many megabytes. The text is compressed while it is
    /// formatted, so it is never in memory uncompressed.
    pub(super) fn from_large_text(content_type: &'static str, text: impl Display) -> HttpReply {
        HttpReply::new(content_type, "").compress_body(|writer| write!(writer, "{text}"))
    }

    /// Creates a plain-text reply with `status`, whose body is the line `message`.
    pub(super) fn from_error(status: StatusCode, message: &str) -> HttpReply {
        HttpReply { status, ..HttpReply::new("text/plain; charset=utf-8", format!("{message}\n")) }
    }

    /// Returns a copy of this reply whose body is the gzip-compressed output of `write`.
    fn compress_body(&self, write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> HttpReply {
        let encoder = GzEncoder::new(Vec::new(), Compression::fast());
        let mut writer = BufWriter::with_capacity(64 << 10, CountingWriter { inner: encoder, byte_count: 0 });
        write(&mut writer).expect(INFALLIBLE_WRITE_MESSAGE);
        let CountingWriter { inner, byte_count } = writer.into_inner().ok().expect(INFALLIBLE_WRITE_MESSAGE);
        HttpReply {
            body: inner.finish().expect(INFALLIBLE_WRITE_MESSAGE).into(),
            uncompressed_length: Some(byte_count),
            ..*self
        }
    }

    /// Builds the response, compressing or decompressing the body as Accept-Encoding in `request_headers` requires.
    pub(super) async fn encode_response(mut self, request_headers: &HeaderMap) -> Response<BodyReader> {
        let is_gzip_accepted = accepts_gzip(request_headers);
        if is_gzip_accepted
            && self.uncompressed_length.is_none()
            && self.body.len() >= MIN_COMPRESSED_BODY_BYTES
        {
            let compressed =
                run_blocking(move || self.compress_body(|writer| writer.write_all(&self.body))).await;
            self = compressed.unwrap_or_else(|error_reply| error_reply);
        }
        let stored_length = self.body.len() as u64;
        let bytes = Cursor::new(self.body);
        let (reader, length): (BodyReader, _) = match self.uncompressed_length {
            Some(length) if !is_gzip_accepted => (Box::new(GzDecoder::new(bytes)), length),
            _ => (Box::new(bytes), stored_length),
        };
        let mut response = Response::new(reader);
        *response.status_mut() = self.status;
        let fixed_headers = [
            (header::CONTENT_TYPE, self.content_type),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CONTENT_SECURITY_POLICY, CSP_HEADER_VALUE),
            (header::CACHE_CONTROL, "no-store"),
            (header::REFERRER_POLICY, "no-referrer"),
            (header::VARY, "Accept-Encoding"),
            (header::ALLOW, "GET, HEAD"),
        ];
        let coding = (is_gzip_accepted && self.uncompressed_length.is_some())
            .then_some((header::CONTENT_ENCODING, "gzip"));
        let headers = fixed_headers
            .into_iter()
            .chain(coding)
            .map(|(name, text)| (name, HeaderValue::from_static(text)));
        response.headers_mut().extend(headers.chain([(header::CONTENT_LENGTH, length.into())]));
        response
    }
}

/// Counts the bytes written to `inner`. The length field of a gzip stream cannot be used, as it wraps at 4 GiB.
struct CountingWriter<W> {
    inner: W,
    byte_count: u64,
}

impl<W: Write> Write for CountingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.inner.write(bytes).inspect(|&count| self.byte_count += count as u64)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.inner.flush()
    }
}

/// Returns whether Accept-Encoding in `headers` gives gzip a weight above 0, by name or else through `*`.
fn accepts_gzip(headers: &HeaderMap) -> bool {
    let find_acceptance = |coding_name: &str| {
        let lines = headers.get_all(header::ACCEPT_ENCODING).iter().filter_map(|line| line.to_str().ok());
        lines.flat_map(|line| line.split(',')).find_map(|item| {
            let (coding, weight) = item.split_once(';').unwrap_or((item, "q=1"));
            let weight = weight.split_once('=').and_then(|(_, number)| number.trim().parse::<f32>().ok());
            coding.trim().eq_ignore_ascii_case(coding_name).then_some(weight > Some(0.0))
        })
    };
    find_acceptance("gzip").or_else(|| find_acceptance("*")).unwrap_or(false)
}

/// Runs `job` on the blocking thread pool, so that other connections are served meanwhile. Returns the job's result,
/// or a 503 reply if the runtime is shutting down.
pub(super) async fn run_blocking<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, HttpReply> {
    tokio::task::spawn_blocking(job).await.map_err(|_| make_shutdown_response())
}

/// Returns the 503 reply for a request that arrives while the switch is stopping.
pub(super) fn make_shutdown_response() -> HttpReply {
    HttpReply::from_error(StatusCode::SERVICE_UNAVAILABLE, "The switch is stopping.")
}
