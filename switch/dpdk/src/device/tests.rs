//! Tests the settings for the capabilities that DPDK 22.11's drivers report. Hardware-dependent values are typical
//! ones.

use super::settings::{
    DeviceCapabilities, DeviceSettings, PortRequirements, RSS_BY_ADDRESS, RingLimits, compute_buffer_size,
};

/// The name, the queues, the largest MTU and frame, the limits of the rings, the RSS hashes, and fast free.
type NicSpec = (&'static str, u16, u16, u32, [u16; 3], u64, bool);

const NICS: [NicSpec; 15] = [
    ("net_ixgbe", 64, 15854, 15872, [32, 4096, 8], 0x38d34, false),
    ("net_i40e", 64, 9702, 9728, [64, 4096, 32], 0x7ef8, true),
    ("net_ice", 64, 9702, 9728, [64, 4096, 32], 0x7ffc, true),
    ("net_iavf", 256, 9702, 9728, [64, 4096, 32], 0x3ffc, true),
    ("net_e1000_igb", 16, 16361, 16383, [32, 4096, 8], 0x38d34, false),
    ("net_e1000_em", 1, 65535, 9234, [32, 4096, 8], 0, false),
    ("net_igc", 4, 9702, 9728, [8, 32768, 8], 0x38d34, false),
    ("mlx5_pci", 1024, 65535, 65536, [0, 65535, 1], 0xf000_0000_0803_afbc, true),
    ("net_bnxt", 64, 9574, 9600, [16, 4096, 1], 0xc_0000_0000_0d34, true),
    ("net_ena", 8, 9216, 9234, [128, 1024, 1], 0xc30, true),
    ("net_gve", 8, 1500, 65535, [2048, 2048, 1], 0, false),
    ("net_netvsc", 8, 65535, 2048, [1, 4096, 1], 0x18534, false),
    ("net_mana", 16, 1500, 1518, [64, 256, 64], 0xd34, false),
    ("net_vmxnet3", 8, 9000, 16384, [512, 4096, 1], 0x514, false),
    ("net_virtio", 4, 9698, 9728, [32, 32768, 1], 0, false),
];

const DEFAULT_REQUIREMENTS: PortRequirements = PortRequirements {
    mtu: 1500,
    rx_queue_count: 1,
    tx_queue_count: 1,
    is_shaped: false,
    can_fast_free: true,
};

fn build_capabilities(
    (driver, queue_count, max_mtu, max_frame, [min_size, max_size, alignment], rss_hashes, has_fast_free): NicSpec,
) -> DeviceCapabilities {
    let ring = RingLimits { min_size, max_size, alignment };
    DeviceCapabilities {
        driver_name: driver.into(),
        max_rx_queues: queue_count,
        max_tx_queues: queue_count,
        max_mtu,
        max_frame_bytes: max_frame,
        rx_ring_limits: ring,
        tx_ring_limits: ring,
        rss_hashes,
        has_fast_free,
        is_faster_than_10g: false,
    }
}

fn find_capabilities(name: &str) -> DeviceCapabilities {
    build_capabilities(*NICS.iter().find(|row| row.0.ends_with(name)).unwrap())
}

fn compute_settings(name: &str, requirements: PortRequirements) -> DeviceSettings {
    find_capabilities(name).compute_settings(requirements).unwrap()
}

fn get_settings_error(name: &str, requirements: PortRequirements) -> String {
    find_capabilities(name).compute_settings(requirements).unwrap_err().to_string()
}

#[test]
fn ring_sizes_and_offloads_match_nic_capabilities() {
    for row @ (name, _, _, _, [min_size, max_size, alignment], _, has_fast_free) in NICS {
        let settings = build_capabilities(row).compute_settings(DEFAULT_REQUIREMENTS).unwrap();
        for ring in [settings.rx_ring_size, settings.tx_ring_size] {
            assert!((min_size..=max_size).contains(&ring) && ring % alignment == 0, "{name}: {settings:?}");
        }
        assert!(
            settings.uses_fast_free == has_fast_free
                && settings.rss_hashes == 0
                && settings.warnings.is_empty(),
            "{name}"
        );
        assert!(
            !build_capabilities(row)
                .compute_settings(PortRequirements { can_fast_free: false, ..DEFAULT_REQUIREMENTS })
                .unwrap()
                .uses_fast_free
        );
    }
    assert_eq!(
        [false, true].map(|is_shaped| compute_settings(
            "i40e",
            PortRequirements { is_shaped, ..DEFAULT_REQUIREMENTS }
        )
        .tx_ring_size),
        [128, 512]
    );
}

/// igb has the widest margin: it chains unless the MTU and 34 bytes fit the whole kibibytes of a buffer.
#[test]
fn buffer_size_avoids_chaining_at_every_mtu() {
    for mtu in 68..=9216 {
        let device_mtu =
            compute_settings("igb", PortRequirements { mtu, ..DEFAULT_REQUIREMENTS }).mtu_candidates[0];
        assert!(u32::from(device_mtu) + 34 <= compute_buffer_size(mtu.into()) / 1024 * 1024, "{mtu}");
    }
}

#[test]
fn device_mtu_allows_two_vlan_tags_where_supported() {
    for (name, min_mtu) in [("ixgbe", 1508), ("igb", 1504), ("igc", 1501), ("em", 1501), ("mlx5_pci", 1504)] {
        assert!(compute_settings(name, DEFAULT_REQUIREMENTS).mtu_candidates[0] >= min_mtu, "{name}");
    }
    for name in ["i40e", "ice", "iavf", "bnxt", "mana", "gve"] {
        assert_eq!(compute_settings(name, DEFAULT_REQUIREMENTS).mtu_candidates, [1500], "{name}");
    }
}

#[test]
fn mtu_within_device_limit_is_accepted_and_larger_is_rejected() {
    let virtio = DeviceCapabilities { max_mtu: 1450, ..find_capabilities("virtio") };
    assert_eq!(
        virtio
            .compute_settings(PortRequirements { mtu: 1450, ..DEFAULT_REQUIREMENTS })
            .unwrap()
            .mtu_candidates,
        [1450]
    );
    assert!(
        virtio
            .compute_settings(DEFAULT_REQUIREMENTS)
            .unwrap_err()
            .to_string()
            .contains("at most 1450: set the port's `mtu`")
    );
    // gve reports 1500 whatever its network has, and rejects that MTU later.
    assert_eq!(
        compute_settings("gve", PortRequirements { mtu: 1460, ..DEFAULT_REQUIREMENTS }).mtu_candidates,
        [1500, 1460]
    );
    assert!(
        get_settings_error("netvsc", PortRequirements { mtu: 9000, ..DEFAULT_REQUIREMENTS })
            .contains("at most 2030")
    );
}

#[test]
fn multiple_rx_queues_get_rss_or_are_rejected() {
    let two_rx_queues = PortRequirements { rx_queue_count: 2, ..DEFAULT_REQUIREMENTS };
    for name in
        ["ixgbe", "i40e", "ice", "iavf", "igb", "igc", "mlx5_pci", "bnxt", "netvsc", "mana", "vmxnet3"]
    {
        let hashes = compute_settings(name, two_rx_queues).rss_hashes;
        assert!(
            hashes != 0 && hashes & !(RSS_BY_ADDRESS & find_capabilities(name).rss_hashes) == 0,
            "{name}"
        );
    }
    let ena = compute_settings("ena", two_rx_queues);
    assert!(ena.rss_hashes == 0xc30 && ena.warnings[0].contains("only TCP and UDP"));
    assert_eq!(
        (
            compute_settings("virtio", two_rx_queues).rss_hashes,
            compute_settings("mana", two_rx_queues).tx_queue_count
        ),
        (0, 2)
    );
    assert!(
        get_settings_error("gve", two_rx_queues).contains("no RSS")
            && get_settings_error("em", two_rx_queues).contains("the device has 1")
    );
    assert!(
        get_settings_error("mana", PortRequirements { tx_queue_count: 2, ..DEFAULT_REQUIREMENTS })
            .contains("as many CPUs")
    );
    assert!(["mana", "vmxnet3"].iter().all(|name| {
        get_settings_error(name, PortRequirements { rx_queue_count: 3, ..DEFAULT_REQUIREMENTS })
            .contains("power of two")
    }));
}
