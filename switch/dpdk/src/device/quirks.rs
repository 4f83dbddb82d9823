//! Driver behaviour that devices do not report. Each entry cites its source under `drivers/net/` in DPDK 22.11.

/// Which frames a driver rejects permanently, so that retrying cannot help.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TxRejection {
    /// None: a frame is left unsent only when the ring is full or the link is down.
    Never,
    /// Frames longer than the MTU plus this number of bytes.
    AboveMtuPlus(u32),
    /// Some frames longer than this number of bytes, by a limit that only the peer knows.
    PeerDependentAbove(u32),
}

/// The unreported behaviour of one driver.
#[derive(Clone, Copy, Debug)]
pub(super) struct DriverQuirks {
    name: &'static str,
    /// The bytes to add to the port's MTU, so that the device receives a frame with two VLAN tags.
    pub(super) vlan_mtu_margin: u16,
    /// The device has no hardware, and so no MAC filter to disable.
    pub(super) is_software: bool,
    /// The driver transmits arbitrarily short frames.
    pub(super) accepts_runts: bool,
    /// The driver carries frames above the maximum MTU that it reports.
    pub(super) can_exceed_max_mtu: bool,
    /// The peer distributes packets over the RX queues, without RSS.
    pub(super) has_peer_rx_steering: bool,
    /// The numbers of TX and RX queues must be equal.
    pub(super) needs_queue_pairs: bool,
    /// The number of RX queues must be a power of two.
    pub(super) needs_power_of_two_queues: bool,
    /// The driver advertises link status change (LSC) interrupts, but does not raise them.
    pub(super) has_broken_lsc: bool,
    pub(super) tx_rejection: TxRejection,
}

/// The quirks of an unlisted driver. Its frame length limit is assumed to exclude VLAN tags.
const HARDWARE_DEFAULTS: DriverQuirks = DriverQuirks {
    name: "",
    vlan_mtu_margin: 8,
    is_software: false,
    accepts_runts: false,
    can_exceed_max_mtu: false,
    has_peer_rx_steering: false,
    needs_queue_pairs: false,
    needs_power_of_two_queues: false,
    has_broken_lsc: false,
    tx_rejection: TxRejection::Never,
};

const SOFTWARE_DEFAULTS: DriverQuirks = DriverQuirks {
    vlan_mtu_margin: 0,
    is_software: true,
    accepts_runts: true,
    can_exceed_max_mtu: true,
    has_peer_rx_steering: true,
    ..HARDWARE_DEFAULTS
};

const DRIVER_QUIRKS: &[DriverQuirks] = &[
    // These allow for two tags: i40e/i40e_rxtx.c, i40e_rx_queue_config(); ice/ice_rxtx.c, ice_program_hw_rx_queue();
    // iavf/iavf_ethdev.c, iavf_init_rxq(); bnxt/bnxt.h, BNXT_VNIC_MRU.
    DriverQuirks { name: "net_i40e", vlan_mtu_margin: 0, ..HARDWARE_DEFAULTS },
    DriverQuirks { name: "net_ice", vlan_mtu_margin: 0, ..HARDWARE_DEFAULTS },
    DriverQuirks { name: "net_iavf", vlan_mtu_margin: 0, ..HARDWARE_DEFAULTS },
    DriverQuirks { name: "net_bnxt", vlan_mtu_margin: 0, ..HARDWARE_DEFAULTS },
    // A bond that is written as a `device` gets one try: bonding/rte_eth_bond_pmd.c, bond_ethdev_configure().
    DriverQuirks { name: "net_bonding", vlan_mtu_margin: 0, ..HARDWARE_DEFAULTS },
    // mana/mana.c, mana_dev_configure().
    DriverQuirks {
        name: "net_mana",
        needs_queue_pairs: true,
        needs_power_of_two_queues: true,
        ..HARDWARE_DEFAULTS
    },
    // vmxnet3/vmxnet3_ethdev.c, vmxnet3_dev_configure().
    DriverQuirks { name: "net_vmxnet3", needs_power_of_two_queues: true, ..HARDWARE_DEFAULTS },
    // The host steers by flow unless RSS is negotiated: virtio/virtio_ethdev.c, virtio_dev_info_get().
    DriverQuirks { name: "net_virtio", has_peer_rx_steering: true, ..HARDWARE_DEFAULTS },
    DriverQuirks { name: "net_virtio_user", ..SOFTWARE_DEFAULTS },
    // tap/rte_eth_tap.c, pmd_tx_burst(), tap_dev_configure() and tap_nl_msg_handler(). The kernel takes nothing
    // shorter than a header.
    DriverQuirks {
        name: "net_tap",
        tx_rejection: TxRejection::AboveMtuPlus(22),
        can_exceed_max_mtu: false,
        accepts_runts: false,
        needs_queue_pairs: true,
        has_broken_lsc: true,
        ..SOFTWARE_DEFAULTS
    },
    // A guest without mergeable buffers takes what fits one: lib/vhost/virtio_net.c, reserve_avail_buf_split().
    DriverQuirks {
        name: "net_vhost",
        tx_rejection: TxRejection::PeerDependentAbove(1514),
        ..SOFTWARE_DEFAULTS
    },
    // pcap/pcap_ethdev.c, eth_pcap_tx(), stops at a frame that the kernel's MTU does not allow.
    DriverQuirks { name: "net_pcap", tx_rejection: TxRejection::PeerDependentAbove(82), ..SOFTWARE_DEFAULTS },
    // Both report 1518 bytes: memif/rte_eth_memif.c, memif_dev_info(); af_packet/rte_eth_af_packet.c, eth_dev_info().
    DriverQuirks { name: "net_memif", ..SOFTWARE_DEFAULTS },
    DriverQuirks { name: "net_af_packet", ..SOFTWARE_DEFAULTS },
    DriverQuirks { name: "net_af_xdp", ..SOFTWARE_DEFAULTS },
    DriverQuirks { name: "net_null", ..SOFTWARE_DEFAULTS },
    DriverQuirks { name: "net_ring", ..SOFTWARE_DEFAULTS },
];

impl DriverQuirks {
    /// Returns the quirks of the driver `name`, or the hardware defaults if it is not listed.
    pub(super) fn from_name(name: &str) -> DriverQuirks {
        DRIVER_QUIRKS.iter().copied().find(|driver| driver.name == name).unwrap_or(HARDWARE_DEFAULTS)
    }
}
