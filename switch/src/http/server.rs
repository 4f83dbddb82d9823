//! The HTTP listener and its connection handler. Each connection carries one request.

use std::{
    convert::Infallible,
    io::{self, Read},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
};

use hyper::{
    Request,
    body::{Body, Bytes, Frame, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpStream};

use super::{
    peers::PeerAddresses,
    reply::BodyReader,
    router::{HttpState, route_request},
    token::AccessToken,
};
use crate::control::{
    ControlHandle,
    connections::{ConnectionActivity, ConnectionLimits, ConnectionState, accept_connections, spawn_server},
};

/// The maximum total size of a request line and its headers.
const MAX_HEADER_BYTES: usize = 16 << 10;
/// The size of the chunks in which a body is sent.
const CHUNK_BYTES: usize = 32 << 10;
/// The size of each connection's send buffer in the kernel.
const SEND_BUFFER_BYTES: usize = 256 << 10;
/// The niceness of the server's threads relative to the control thread, whose CPU they share.
const NICE_INCREMENT: i32 = 5;

/// The socket at the `metrics` address, and the token of its status page.
pub(crate) struct HttpListener {
    socket: std::net::TcpListener,
    address: SocketAddr,
    token: AccessToken,
    limits: ConnectionLimits,
}

impl HttpListener {
    /// Listens at `address`, with a new token. `limits` sets the maximum connection count and the client timeout.
    pub(crate) fn bind(address: SocketAddr, limits: ConnectionLimits) -> io::Result<HttpListener> {
        let socket = std::net::TcpListener::bind(address)?;
        socket.set_nonblocking(true)?;
        // Connections inherit these. Otherwise the kernel would hold megabytes for each client that does not read, and
        // for minutes after it was disconnected.
        sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER_BYTES)?;
        sockopt::set_tcp_user_timeout(&socket, limits.client_timeout.as_millis() as u32)?;
        Ok(HttpListener { address: socket.local_addr()?, socket, token: AccessToken::generate()?, limits })
    }

    /// The URL of the status page, with its token. A wildcard address is replaced by the loopback address.
    pub(crate) fn get_page_url(&self) -> String {
        let ip = match self.address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        format!("http://{}/{}/", SocketAddr::new(ip, self.address.port()), self.token)
    }

    /// Starts a thread that serves requests until the process exits. It submits jobs through `control_handle`.
    pub(crate) fn start_server(self, control_handle: ControlHandle) {
        let HttpListener { socket, address, token, limits } = self;
        spawn_server("http", async move || {
            // Linux keeps a niceness for each thread, and new threads inherit it.
            let _ = rustix::process::nice(NICE_INCREMENT);
            let listener = TcpListener::from_std(socket)?;
            let state = Rc::new(HttpState::new(control_handle, token));
            tracing::info!(
                "metrics are at http://{address}/metrics, and `fairswitch ctl page` prints the status page's URL"
            );
            let accept = async || Ok(listener.accept().await?.0);
            let handle = |stream, activity| handle_connection(stream, Rc::clone(&state), activity);
            accept_connections(limits, accept, handle).await
        });
    }
}

/// Serves the single request on `stream` using `state`, and keeps `activity` up to date for the timeout.
async fn handle_connection(
    stream: TcpStream,
    state: Rc<HttpState>,
    activity: ConnectionActivity,
) -> io::Result<()> {
    let peer = PeerAddresses::new(stream.peer_addr()?, stream.local_addr()?);
    let respond = async |request: Request<Incoming>| {
        activity.set_state(ConnectionState::WaitingForSwitch);
        let (request, _) = request.into_parts();
        let reply = route_request(&state, &request, peer).await.unwrap_or_else(|error_reply| error_reply);
        let response = reply.encode_response(&request.headers).await;
        activity.set_state(ConnectionState::WaitingForClient);
        Ok::<_, Infallible>(response.map(|reader| ChunkedBody {
            reader,
            activity: activity.clone(),
            has_yielded: true,
        }))
    };
    http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .title_case_headers(true)
        .max_buf_size(MAX_HEADER_BYTES)
        // `ConnectionLimits::client_timeout` covers the request as well as the response.
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(stream), service_fn(&respond))
        .await
        .map_err(io::Error::other)
}

/// A response body that is read chunk by chunk, only as fast as the client receives it.
struct ChunkedBody {
    reader: BodyReader,
    activity: ConnectionActivity,
    /// Whether the task has yielded since the last chunk. Yielding keeps a fast client from starving other connections.
    has_yielded: bool,
}

impl Body for ChunkedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.has_yielded = !self.has_yielded;
        if self.has_yielded {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.activity.set_state(ConnectionState::WaitingForClient);
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        let length = self.reader.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
        Poll::Ready((length > 0).then(|| Ok(Frame::data(chunk.into()))))
    }
}

#[cfg(test)]
mod tests {
    use std::{
        io::Write,
        net::TcpStream,
        time::{Duration, Instant},
    };

    use super::*;
    use crate::control::ControlLoop;

    const CLIENT_TIMEOUT: Duration = Duration::from_millis(500);
    /// Shorter than the default client timeout, so a server that ignores [`CLIENT_TIMEOUT`] fails the test.
    const TEST_TIMEOUT: Duration = Duration::from_secs(8);

    /// Connects to `address` and sends `request`.
    fn send_request(address: SocketAddr, request: &str) -> TcpStream {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    #[test]
    fn slow_clients_are_disconnected_while_others_are_served() {
        let limits = ConnectionLimits { client_timeout: CLIENT_TIMEOUT, ..ConnectionLimits::DEFAULT };
        let listener = HttpListener::bind((Ipv4Addr::LOCALHOST, 0).into(), limits).unwrap();
        let address = listener.address;
        let asset_request = format!("GET /{}/page.css HTTP/1.1\r\nHost: localhost\r\n\r\n", listener.token);
        listener.start_server(ControlLoop::new().handle().clone());

        let start_time = Instant::now();
        let silent_client = send_request(address, "");
        let stalled_client = send_request(address, "GET /metrics HTTP/1.1\r\n");
        let mut trickling_client = send_request(address, "GET /");
        let mut response = String::new();
        send_request(address, &asset_request).read_to_string(&mut response).unwrap();
        assert!(response.starts_with("HTTP/1.1 200"), "{response}");

        // Bytes of an incomplete request do not restart the timeout.
        while trickling_client.write_all(b"a").is_ok() {
            assert!(start_time.elapsed() < TEST_TIMEOUT, "the trickling client is still connected");
            std::thread::sleep(Duration::from_millis(20));
        }
        assert!(start_time.elapsed() >= CLIENT_TIMEOUT);
        for mut client in [silent_client, stalled_client] {
            assert_eq!(client.read(&mut [0]).unwrap(), 0);
        }
    }
}
