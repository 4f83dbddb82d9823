//! Opens a kernel interface, and reads its link state and counters.

use std::{
    ffi::CString,
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, bail, ensure};
use fairswitch_pipelines::stats::DeviceReport;
use fairswitch_units::Rate;

use super::{
    rx_errors::RxErrorCounters,
    socket::{PacketSocket, check_syscall},
};

/// The size of the socket's receive buffer, in the kernel's accounting (`skb->truesize`).
const RX_BUFFER_BYTES: i32 = 16 << 20;
/// The size of the socket's send buffer, which limits queueing after the scheduler to about 100 full-size frames.
const TX_BUFFER_BYTES: i32 = 128 << 10;

/// A Linux network interface, opened with one packet socket for each direction. The lcores and the control thread share
/// it.
pub(crate) struct KernelInterface {
    name: String,
    mtu: i32,
    /// The index of the interface that most recently had `name`. Renaming that interface does not change it.
    ifindex: AtomicU32,
    rx_socket: PacketSocket,
    tx_socket: PacketSocket,
    /// The MTU to restore on drop, or 0 if the MTU was not raised.
    original_mtu: AtomicI32,
    /// The link state at the last call of [`KernelInterface::fetch_status`].
    is_up: AtomicBool,
    /// An abstract socket whose name marks the interface as in use by this switch.
    lock_socket: Mutex<Option<UnixDatagram>>,
    rx_missed: AtomicU64,
    rx_errors: RxErrorCounters,
    tx_errors: AtomicU64,
}

/// Returns whether a packet socket with protocol 0, such as a switch's `tx_socket`, is bound to the interface
/// `ifindex`.
fn has_transmit_socket(ifindex: u32) -> bool {
    let ifindex = ifindex.to_string();
    let table = std::fs::read_to_string("/proc/thread-self/net/packet").unwrap_or_default();
    // The fourth and fifth columns are the protocol and the interface index.
    table.lines().any(|row| row.split_whitespace().skip(3).take(2).eq(["0000", &ifindex]))
}

impl KernelInterface {
    /// Returns the index of the interface `name`, or `None` if it does not exist.
    pub(crate) fn find_ifindex(name: &str) -> Option<u32> {
        let name = CString::new(name).ok()?;
        // SAFETY: the name is a valid C string.
        Some(unsafe { libc::if_nametoindex(name.as_ptr()) }).filter(|&ifindex| ifindex != 0)
    }

    /// Opens the interface `name`. If its MTU is below `mtu`, raises it until the returned value is dropped.
    pub(crate) fn open(name: &str, mtu: u16) -> Result<KernelInterface> {
        let socket = || {
            PacketSocket::new()
                .context("cannot open a packet socket (a kernel interface needs root, or CAP_NET_RAW)")
        };
        let rx_socket = socket()?;
        let tx_socket = socket()?;
        for option in [libc::PACKET_VNET_HDR, libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING] {
            rx_socket.set_option(libc::SOL_PACKET, option, 1)?;
        }
        tx_socket.set_option(libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
        rx_socket.set_buffer_size([libc::SO_RCVBUFFORCE, libc::SO_RCVBUF], RX_BUFFER_BYTES)?;
        tx_socket.set_buffer_size([libc::SO_SNDBUFFORCE, libc::SO_SNDBUF], TX_BUFFER_BYTES)?;
        let interface = KernelInterface {
            name: name.into(),
            mtu: mtu.into(),
            ifindex: 0.into(),
            rx_socket,
            tx_socket,
            original_mtu: 0.into(),
            is_up: true.into(),
            rx_missed: 0.into(),
            rx_errors: RxErrorCounters::default(),
            lock_socket: Mutex::default(),
            tx_errors: 0.into(),
        };
        interface.attach_interface(
            KernelInterface::find_ifindex(name).context("the interface no longer exists")?,
        )?;
        Ok(interface)
    }

    /// Switches to the interface `ifindex`: checks that it is Ethernet, locks it, and raises its MTU if necessary.
    fn attach_interface(&self, ifindex: u32) -> Result<()> {
        let name = &self.name;
        let mtu = self.mtu;
        self.ifindex.store(ifindex, Relaxed);
        self.original_mtu.store(0, Relaxed);
        // SAFETY: each request fills in the member that is read.
        let (hardware_type, old_mtu) = unsafe {
            (
                self.call_ioctl(libc::SIOCGIFHWADDR, |_| {})?.ifru_hwaddr.sa_family,
                self.call_ioctl(libc::SIOCGIFMTU, |_| {})?.ifru_mtu,
            )
        };
        ensure!(
            hardware_type == libc::ARPHRD_ETHER,
            "{name:?} is not an Ethernet interface: use a veth, a tap or a NIC"
        );
        self.acquire_lock(ifindex)?;
        if old_mtu < mtu {
            self.set_mtu(mtu).with_context(|| {
                format!(
                    "cannot raise the MTU of {name:?} from {old_mtu} to {mtu} (that needs CAP_NET_ADMIN; or lower the port's `mtu`)"
                )
            })?;
            self.original_mtu.store(old_mtu, Relaxed);
        }
        Ok(())
    }

    /// Locks the interface `ifindex`. Fails if another port uses it, since both ports would forward every frame. The
    /// lock is an abstract socket name, which is scoped to the network namespace and released when the process exits.
    /// Any other failure to bind the name is ignored, and leaves the interface unlocked.
    fn acquire_lock(&self, ifindex: u32) -> Result<()> {
        let mut lock_socket = self.lock_socket.lock().unwrap_or_else(PoisonError::into_inner);
        *lock_socket = None;
        let address = SocketAddr::from_abstract_name(format!("fairswitch/interface/{ifindex}"));
        match address.and_then(|address| UnixDatagram::bind_addr(&address)) {
            // Any user can bind the name, but only a privileged process can open a packet socket.
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && has_transmit_socket(ifindex) => bail!(
                "interface {:?} is already a port of this or another fairswitch: stop that one, or name another \
                 interface",
                self.name
            ),
            socket => *lock_socket = socket.ok(),
        }
        Ok(())
    }

    /// Binds both sockets to the interface and enables promiscuous mode, which starts reception.
    pub(super) fn bind_sockets(&self) -> io::Result<()> {
        let ifindex = self.ifindex.load(Relaxed);
        // Closing the socket ends the membership, so even a killed switch does not leave the interface promiscuous.
        let promiscuous_membership = libc::packet_mreq {
            mr_ifindex: ifindex as i32,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.rx_socket.set_option(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, promiscuous_membership)?;
        self.rx_socket.bind(ifindex, libc::ETH_P_ALL as u16)?;
        self.tx_socket.bind(ifindex, 0)
    }

    /// Returns whether the sockets are bound. If their interface was deleted, rebinds them to a new interface of the
    /// same name, such as a restarted container or VM creates.
    fn ensure_bound(&self) -> bool {
        if self.tx_socket.is_bound() {
            return true;
        }
        let Some(ifindex) = KernelInterface::find_ifindex(&self.name) else { return false };
        let is_new = ifindex != self.ifindex.load(Relaxed);
        let result = self.attach_interface(ifindex).and_then(|()| Ok(self.bind_sockets()?));
        if is_new && let Err(error) = &result {
            tracing::warn!("cannot use the new interface {:?}: {error:#}", self.name);
        }
        result.is_ok()
    }

    /// Runs the ioctl `request` on the interface, under its current name. `prepare` sets the argument. Returns the
    /// `ifreq` union as the kernel left it.
    fn call_ioctl(
        &self,
        request: libc::c_ulong,
        prepare: impl FnOnce(&mut libc::__c_anonymous_ifr_ifru),
    ) -> io::Result<libc::__c_anonymous_ifr_ifru> {
        // SAFETY: all zeroes is a valid `ifreq`, and the kernel touches only it and what `prepare` points it to.
        unsafe {
            let mut ifreq: libc::ifreq = std::mem::zeroed();
            ifreq.ifr_ifru.ifru_ifindex = self.ifindex.load(Relaxed) as i32;
            check_syscall(libc::ioctl(self.tx_socket.as_raw_fd(), libc::SIOCGIFNAME as _, &raw mut ifreq))?;
            prepare(&mut ifreq.ifr_ifru);
            check_syscall(libc::ioctl(self.tx_socket.as_raw_fd(), request as _, &raw mut ifreq))
                .map(|_| ifreq.ifr_ifru)
        }
    }

    fn set_mtu(&self, mtu: i32) -> io::Result<()> {
        self.call_ioctl(libc::SIOCSIFMTU, |value| value.ifru_mtu = mtu).map(drop)
    }

    #[inline]
    pub(super) fn rx_socket(&self) -> &PacketSocket {
        &self.rx_socket
    }

    #[inline]
    pub(super) fn tx_socket(&self) -> &PacketSocket {
        &self.tx_socket
    }

    #[inline]
    pub(super) fn rx_errors(&self) -> &RxErrorCounters {
        &self.rx_errors
    }

    /// Whether the link was up at the last call of [`KernelInterface::fetch_status`].
    #[inline]
    pub(super) fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    /// Counts `packet_count` packets that the kernel has permanently rejected.
    #[inline]
    pub(super) fn record_tx_errors(&self, packet_count: u64) {
        self.tx_errors.fetch_add(packet_count, Relaxed);
    }

    /// Returns the link speed from ethtool, or `None` if it is unknown. 10 Mbit/s counts as unknown, because tap
    /// devices of older kernels report that speed.
    fn read_speed(&self) -> Option<Rate> {
        const ETHTOOL_GSET: u32 = 1;
        // A `struct ethtool_cmd`: the speed is in two halves, at bytes 12 and 28.
        let mut settings = [0u8; 44];
        settings[..4].copy_from_slice(&ETHTOOL_GSET.to_ne_bytes());
        self.call_ioctl(libc::SIOCETHTOOL, |value| value.ifru_data = settings.as_mut_ptr().cast()).ok()?;
        let [low, high] =
            [12, 28].map(|offset| u32::from(u16::from_ne_bytes([settings[offset], settings[offset + 1]])));
        Some(high << 16 | low)
            .filter(|mbits| (11..0xffff_ffff).contains(mbits))
            .map(|mbits| Rate(u64::from(mbits) * 1_000_000))
    }

    /// Reads the link state and the counters of a started interface. Also rebinds the sockets if necessary, and updates
    /// [`KernelInterface::is_up`], which enables transmission.
    pub(crate) fn fetch_status(&self) -> DeviceReport {
        let is_bound = self.ensure_bound();
        let mut stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of::<libc::tpacket_stats>() as u32;
        // SAFETY: the kernel writes at most `length` bytes, and the second request fills in the flags.
        let link_up = unsafe {
            libc::getsockopt(
                self.rx_socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                (&raw mut stats).cast(),
                &mut length,
            );
            is_bound
                && self
                    .call_ioctl(libc::SIOCGIFFLAGS, |_| {})
                    .is_ok_and(|value| i32::from(value.ifru_flags) & libc::IFF_RUNNING != 0)
        };
        self.is_up.store(link_up, Relaxed);
        // Reading `PACKET_STATISTICS` resets the kernel's counters.
        let rx_missed = self.rx_missed.fetch_add(stats.tp_drops.into(), Relaxed) + u64::from(stats.tp_drops);
        DeviceReport::new(
            link_up,
            self.read_speed(),
            [rx_missed, self.rx_errors.log_and_count_errors(&self.name), self.tx_errors.load(Relaxed)],
        )
    }
}

impl Drop for KernelInterface {
    fn drop(&mut self) {
        let original_mtu = self.original_mtu.load(Relaxed);
        if original_mtu != 0 {
            let _ = self.set_mtu(original_mtu);
        }
    }
}
