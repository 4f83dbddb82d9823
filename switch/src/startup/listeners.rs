//! The sockets on which the switch accepts clients.

use anyhow::{Context, Result};
use fairswitch_pipelines::Config;

use crate::{
    control::{ControlHandle, ControlSocket, RequestHandler, connections::ConnectionLimits},
    http::HttpListener,
};

/// The control socket and the HTTP listener, bound but not yet served.
pub(super) struct Listeners {
    control_socket: Option<ControlSocket>,
    http_listener: Option<HttpListener>,
}

impl Listeners {
    /// Binds the `metrics` address and the `control_socket` path of `config`.
    pub(super) fn open(config: &Config) -> Result<Listeners> {
        let bind_http = |address| {
            HttpListener::bind(address, ConnectionLimits::DEFAULT)
                .with_context(|| format!("cannot serve `metrics` on {address}"))
        };
        Ok(Listeners {
            http_listener: config.switch.metrics.map(bind_http).transpose()?,
            control_socket: ControlSocket::open(config.switch.control_socket.as_deref())?,
        })
    }

    /// Returns the URL of the status page, including its token, or `None` if `metrics` is not set.
    pub(super) fn get_page_url(&self) -> Option<String> {
        self.http_listener.as_ref().map(HttpListener::get_page_url)
    }

    /// Starts one server thread per listener; the threads inherit the caller's CPU affinity. They submit jobs through
    /// `control_handle`, and `request_handler` executes the control socket's requests. Returns the control socket,
    /// whose file is removed on drop.
    pub(super) fn start_servers(
        self,
        control_handle: &ControlHandle,
        request_handler: &RequestHandler,
    ) -> Option<ControlSocket> {
        if let Some(socket) = &self.control_socket {
            socket.start_server(control_handle.clone(), request_handler.clone());
        }
        if let Some(listener) = self.http_listener {
            listener.start_server(control_handle.clone());
        }
        self.control_socket
    }
}
