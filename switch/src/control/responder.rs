//! Reads requests from control socket clients and writes the replies, with a bound on the memory that replies use.

use std::{
    io::{self, BufWriter, Cursor, Read, Write},
    sync::Arc,
};

use fairswitch_cli::protocol::{ReplyEnvelope, Request};
use flate2::{Compression, bufread::GzDecoder, write::GzEncoder};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::{spawn_blocking, yield_now},
};

use super::{
    connections::{ConnectionActivity, ConnectionState},
    handle::ControlHandle,
    request_handler::{ControlResponse, RequestHandler},
};

const MAX_REQUEST_BYTES: usize = 1 << 20;
/// The maximum number of bulk replies, whose size grows with the number of classes, that are built concurrently.
const MAX_CONCURRENT_BUILDS: usize = 2;
/// The total compressed size of the bulk replies that are being sent. A single larger reply is sent alone.
const MAX_UNSENT_BYTES: usize = 64 << 20;
const CHUNK_BYTES: usize = 32 << 10;

/// A reply line that is ready to be sent.
struct EncodedReply {
    reader: Box<dyn Read>,
    /// The share of [`MAX_UNSENT_BYTES`] that a bulk reply holds until it is dropped.
    _memory_permit: Option<OwnedSemaphorePermit>,
}

/// Serves the connections of one control socket. Clones share the limits on bulk replies.
#[derive(Clone)]
pub(super) struct Responder {
    control_handle: ControlHandle,
    request_handler: RequestHandler,
    build_permits: Arc<Semaphore>,
    unsent_bytes: Arc<Semaphore>,
}

impl Responder {
    pub(super) fn new(control_handle: ControlHandle, request_handler: RequestHandler) -> Responder {
        Responder {
            control_handle,
            request_handler,
            build_permits: Arc::new(Semaphore::new(MAX_CONCURRENT_BUILDS)),
            unsent_bytes: Arc::new(Semaphore::new(MAX_UNSENT_BYTES)),
        }
    }

    /// Replies to each request line from `stream` until the client disconnects, and keeps `activity` up to date.
    pub(super) async fn handle_connection(
        self,
        stream: UnixStream,
        activity: ConnectionActivity,
    ) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            activity.set_state(ConnectionState::Idle);
            let mut line = Vec::new();
            if (&mut stream).take(MAX_REQUEST_BYTES as u64 + 1).read_until(b'\n', &mut line).await? == 0 {
                return Ok(());
            }
            activity.set_state(ConnectionState::WaitingForSwitch);
            let is_too_long = line.len() > MAX_REQUEST_BYTES;
            let request = if is_too_long {
                Err(format!("a request has at most {MAX_REQUEST_BYTES} bytes"))
            } else {
                serde_json::from_slice(&line).map_err(|error| format!("this is not a request: {error}"))
            };
            let mut reply = match request {
                Ok(request) if is_bulk_request(&request) => self.build_bulk_reply(request).await?,
                request => self.build_reply(request).await?,
            };
            let mut chunk = Vec::new();
            while reply.reader.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk)? > 0 {
                activity.set_state(ConnectionState::WaitingForClient);
                stream.write_all(&chunk).await?;
                chunk.clear();
                // Yields, so that a fast client cannot starve the other connections.
                yield_now().await;
            }
            if is_too_long {
                return Ok(());
            }
        }
    }

    /// Executes `request`, or reports its parse error, and returns the uncompressed reply.
    async fn build_reply(&self, request: Result<Request, String>) -> io::Result<EncodedReply> {
        let control_handle = self.control_handle.clone();
        let request_handler = self.request_handler.clone();
        let bytes =
            spawn_blocking(move || write_reply(&control_handle, request_handler, request, Vec::new()))
                .await??;
        Ok(EncodedReply { reader: Box::new(Cursor::new(bytes)), _memory_permit: None })
    }

    /// Executes `request` and returns the reply. It is stored compressed, so a client that does not read it holds
    /// little memory.
    async fn build_bulk_reply(&self, request: Request) -> io::Result<EncodedReply> {
        let control_handle = self.control_handle.clone();
        let request_handler = self.request_handler.clone();
        let build_permit = Arc::clone(&self.build_permits).acquire_owned().await.map_err(io::Error::other)?;
        // The closure owns the permit, because it keeps running if the connection is evicted.
        let build = move || -> io::Result<_> {
            let encoder = GzEncoder::new(Vec::new(), Compression::fast());
            let writer = write_reply(
                &control_handle,
                request_handler,
                Ok(request),
                BufWriter::with_capacity(CHUNK_BYTES, encoder),
            )?;
            Ok((writer.into_inner()?.finish()?.into_boxed_slice(), build_permit))
        };
        let (bytes, _build_permit) = spawn_blocking(build).await??;
        let byte_count = bytes.len().min(MAX_UNSENT_BYTES) as u32;
        let memory_permit = Arc::clone(&self.unsent_bytes).acquire_many_owned(byte_count).await;
        Ok(EncodedReply {
            reader: Box::new(GzDecoder::new(Cursor::new(bytes))),
            _memory_permit: Some(memory_permit.map_err(io::Error::other)?),
        })
    }
}

/// Returns whether the size of the reply to `request` grows with the number of classes or hosts.
fn is_bulk_request(request: &Request) -> bool {
    matches!(request, Request::Stats {} | Request::Find { .. } | Request::Config {} | Request::Macs {})
}

/// Executes `request` with `request_handler` on the thread of `control_handle`, writes the reply line to `writer`, and
/// returns `writer`. Blocks until the control thread has replied.
fn write_reply<W: Write>(
    control_handle: &ControlHandle,
    request_handler: RequestHandler,
    request: Result<Request, String>,
    mut writer: W,
) -> io::Result<W> {
    let result: Result<ControlResponse, String> = match request {
        Ok(request) => control_handle
            .run_job(move |controller| request_handler.handle_request(controller, request))
            .ok_or_else(|| io::Error::other("the switch is stopping"))?
            .map_err(|error| format!("{error:#}")),
        Err(message) => Err(message),
    };
    let error = result.as_ref().err().cloned();
    serde_json::to_writer(&mut writer, &ReplyEnvelope { ok: error.is_none(), result: result.ok(), error })?;
    writer.write_all(b"\n")?;
    Ok(writer)
}
