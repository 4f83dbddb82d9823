//! The Unix socket on which the switch serves the control protocol.

use std::{
    fs::{self, DirBuilder, File},
    io,
    os::unix::{
        fs::{DirBuilderExt, FileTypeExt, MetadataExt},
        net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use fairswitch_cli::protocol::get_default_socket_path;
use fairswitch_dpdk::PrivateUmask;
use rustix::{
    fs::{FlockOperation, flock},
    process::geteuid,
};

use super::{
    connections::{ConnectionLimits, accept_connections, spawn_server},
    handle::ControlHandle,
    request_handler::RequestHandler,
    responder::Responder,
};

/// A listening socket, whose file is removed on drop.
pub(crate) struct ControlSocket {
    listener: Arc<UnixListener>,
    path: PathBuf,
    inode: u64,
}

impl ControlSocket {
    /// Fails if another switch listens at `path`, or if `path` is not a socket. Call this before opening any device,
    /// because the other switch may be using that device.
    pub(crate) fn check_path_unused(path: &Path) -> Result<()> {
        match fs::symlink_metadata(path) {
            Ok(metadata) if !metadata.file_type().is_socket() => {
                bail!("{} exists and is not a socket: choose another `control_socket`", path.display())
            }
            Ok(_)
                if UnixStream::connect(path)
                    .map_or_else(|error| error.kind() != io::ErrorKind::ConnectionRefused, |_| true) =>
            {
                bail!(
                    "another switch is using {}: stop it, or choose another `control_socket`",
                    path.display()
                )
            }
            _ => Ok(()),
        }
    }

    /// Listens at `configured_path`. If that is `None`, tries the default path and then `ctl-PID.sock` in the same
    /// directory; if both fail, logs a warning and returns `None`.
    pub(crate) fn open(configured_path: Option<&Path>) -> Result<Option<ControlSocket>> {
        if let Some(path) = configured_path {
            return ControlSocket::bind(path, false).map(Some);
        }
        let default_path = get_default_socket_path();
        let socket = ControlSocket::bind(&default_path, true).or_else(|error| {
            let fallback_path = default_path.with_file_name(format!("ctl-{}.sock", std::process::id()));
            ControlSocket::bind(&fallback_path, true)
                .inspect(|_| tracing::warn!("{error:#}; listening at {} instead", fallback_path.display()))
        });
        Ok(socket.inspect_err(|error| tracing::warn!("running without a control socket: {error:#}")).ok())
    }

    /// Listens at `path` with mode 0600, creating its directory and replacing a stale socket. If `requires_ownership`,
    /// fails unless the effective user owns the directory.
    fn bind(path: &Path, requires_ownership: bool) -> Result<ControlSocket> {
        let context = || format!("cannot listen at {}", path.display());
        let directory = std::path::absolute(path).with_context(context)?.with_file_name("");
        DirBuilder::new().recursive(true).mode(0o700).create(&directory).with_context(context)?;
        // Two switches that start together must not both find the socket stale.
        let lock = File::open(&directory).with_context(context)?;
        ensure!(
            !requires_ownership || lock.metadata()?.uid() == geteuid().as_raw(),
            "{} belongs to another user",
            directory.display()
        );
        for _ in 0..100 {
            if flock(&lock, FlockOperation::NonBlockingLockExclusive).is_ok() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        ControlSocket::check_path_unused(path)?;
        let _ = fs::remove_file(path);
        let umask = PrivateUmask::set();
        let listener = UnixListener::bind(path);
        drop(umask);
        Ok(ControlSocket {
            listener: Arc::new(listener.with_context(context)?),
            inode: fs::metadata(path)?.ino(),
            path: path.into(),
        })
    }

    /// Starts the thread that serves clients. It runs `request_handler` on the control thread through `control_handle`.
    pub(crate) fn start_server(&self, control_handle: ControlHandle, request_handler: RequestHandler) {
        let listener = Arc::clone(&self.listener);
        spawn_server("control", async move || {
            listener.set_nonblocking(true)?;
            let listener = tokio::net::UnixListener::from_std(listener.try_clone()?)?;
            let responder = Responder::new(control_handle, request_handler);
            let accept = async || Ok(listener.accept().await?.0);
            let handle = |stream, activity| responder.clone().handle_connection(stream, activity);
            accept_connections(ConnectionLimits::DEFAULT, accept, handle).await
        });
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|metadata| metadata.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
