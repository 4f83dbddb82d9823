//! Which clients of `/metrics` may read the series of classes, whose labels can name customers.
//!
//! The `metrics` address decides which hosts can connect, but every local user can reach any address. So a local client
//! is identified by the owner of its socket.

use std::net::SocketAddr;

use procfs_core::{
    ExplicitSystemInfo, FromReadSI,
    net::{TcpNetEntries, TcpNetEntry},
};

/// Members of this group may read the series of classes. Distributions run Prometheus in it.
const SCRAPER_GROUP: &str = "prometheus";

/// The two ends of a TCP connection.
#[derive(Clone, Copy)]
pub(super) struct PeerAddresses {
    client_address: SocketAddr,
    server_address: SocketAddr,
}

impl PeerAddresses {
    pub(super) fn new(client_address: SocketAddr, server_address: SocketAddr) -> PeerAddresses {
        PeerAddresses {
            client_address: canonicalize_address(client_address),
            server_address: canonicalize_address(server_address),
        }
    }

    /// Returns whether the client is on another host or runs as an authorized user. Blocks while reading `/proc`.
    pub(super) fn can_read_classes(self) -> bool {
        let client_ip = self.client_address.ip();
        match self.find_client_uid() {
            Some(uid) => is_authorized(uid),
            None => !client_ip.is_loopback() && client_ip != self.server_address.ip(),
        }
    }

    /// Returns the uid that owns the client's socket, or `None` if the socket is not in this network namespace.
    fn find_client_uid(self) -> Option<u32> {
        let mut sockets = ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().flat_map(read_socket_table);
        let client_socket = sockets.find(|socket| {
            canonicalize_address(socket.local_address) == self.client_address
                && canonicalize_address(socket.remote_address) == self.server_address
        })?;
        // A socket that no process has open has no inode, and may be listed with uid 0 whoever owned it.
        Some(if client_socket.inode == 0 { u32::MAX } else { client_socket.uid })
    }
}

/// Returns the sockets in the `/proc` table at `path`, or an empty list if the table cannot be read.
fn read_socket_table(path: &str) -> Vec<TcpNetEntry> {
    // The parser reads only the byte order.
    let system_info = ExplicitSystemInfo {
        boot_time_secs: 0,
        ticks_per_second: 0,
        page_size: 0,
        is_little_endian: cfg!(target_endian = "little"),
    };
    TcpNetEntries::from_file(path, &system_info).map(|table| table.0).unwrap_or_default()
}

/// Removes the IPv4-mapped prefix and the scope of `address`.
fn canonicalize_address(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// Returns whether `uid` is root, the switch's own user, or a member of [`SCRAPER_GROUP`].
fn is_authorized(uid: u32) -> bool {
    if uid == 0 || uid == rustix::process::geteuid().as_raw() {
        return true;
    }
    let groups = uzers::get_user_by_uid(uid).and_then(|user| user.groups()).unwrap_or_default();
    groups.iter().any(|group| group.name() == SCRAPER_GROUP)
}
