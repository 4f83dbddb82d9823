//! A thin wrapper around an AF_PACKET socket.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

/// Returns `return_value`, or the error in `errno` if `return_value` is negative.
pub(super) fn check_syscall(return_value: libc::c_int) -> io::Result<libc::c_int> {
    if return_value < 0 { Err(io::Error::last_os_error()) } else { Ok(return_value) }
}

/// A non-blocking raw AF_PACKET socket. It receives nothing until it is bound to a protocol.
pub(super) struct PacketSocket(OwnedFd);

impl PacketSocket {
    pub(super) fn new() -> io::Result<PacketSocket> {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        Ok(PacketSocket(socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?))
    }

    pub(super) fn as_raw_fd(&self) -> libc::c_int {
        self.0.as_raw_fd()
    }

    /// Calls `setsockopt` with `level`, `option` and `value`.
    pub(super) fn set_option<T>(&self, level: libc::c_int, option: libc::c_int, value: T) -> io::Result<()> {
        // SAFETY: the kernel reads at most the given length.
        check_syscall(unsafe {
            libc::setsockopt(
                self.as_raw_fd(),
                level,
                option,
                (&raw const value).cast(),
                size_of::<T>() as u32,
            )
        })
        .map(drop)
    }

    /// Sets a socket buffer to `bytes` with `privileged_option`, which ignores the system's limit. Without the
    /// privilege, uses `limited_option`, which the kernel caps at that limit.
    pub(super) fn set_buffer_size(
        &self,
        [privileged_option, limited_option]: [libc::c_int; 2],
        bytes: libc::c_int,
    ) -> io::Result<()> {
        self.set_option(libc::SOL_SOCKET, privileged_option, bytes)
            .or_else(|_| self.set_option(libc::SOL_SOCKET, limited_option, bytes))
    }

    /// Returns whether the socket is bound to an interface that still exists.
    pub(super) fn is_bound(&self) -> bool {
        // SAFETY: all zeroes is a valid address, and the kernel writes at most its length.
        let address = unsafe {
            let mut address: libc::sockaddr_ll = std::mem::zeroed();
            let mut length = size_of::<libc::sockaddr_ll>() as u32;
            libc::getsockname(self.as_raw_fd(), (&raw mut address).cast(), &raw mut length);
            address
        };
        address.sll_ifindex > 0
    }

    /// Binds the socket to the interface `ifindex` and the EtherType `protocol`. Protocol 0 receives nothing.
    pub(super) fn bind(&self, ifindex: u32, protocol: u16) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: ifindex as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the address has the given length.
        check_syscall(unsafe {
            libc::bind(self.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32)
        })
        .map(drop)
    }
}
