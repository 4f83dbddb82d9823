//! Parses DPDK device arguments (devargs), checks a device's prerequisites, and opens the device.

use std::{
    fs::{self, File},
    os::unix::{fs::FileTypeExt, net::UnixDatagram},
    path::{Path, PathBuf},
};

use anyhow::anyhow;
use fairswitch_cli::protocol::get_default_socket_path;
use fairswitch_datapath::packet::PortId;
use fairswitch_dpdk::{Device, Eal, add_memif_socket_defaults, sysfs};
use fairswitch_pipelines::{Bond, BondMode, ConfigError, ensure_valid};
use pcap_parser::{Block, PcapBlockOwned, PcapError};

const PCI_DEVICES_PATH: &str = "/sys/bus/pci/devices";

/// The devargs string of one DPDK device: a name followed by comma-separated `key=value` pairs.
pub(super) struct Devargs {
    text: String,
    /// The devargs of the members, if the device is a `bond`.
    members: Vec<Devargs>,
}

impl Devargs {
    /// Completes the devargs in `device` with defaults. `frame_size` is the number of bytes that an mbuf must hold. The
    /// af_packet driver silently truncates frames to `framesz`, so an absent `framesz` is raised to fit and one that is
    /// too small is rejected.
    pub(super) fn new(device: &str, frame_size: u32) -> Result<Devargs, ConfigError> {
        let text = add_memif_socket_defaults(device.trim(), &get_default_socket_path())
            .map_err(|error| ConfigError::for_key("device", format!("{error:#}")))?;
        let mut devargs = Devargs { text, members: Vec::new() };
        if devargs.get_device_name().contains("af_packet") {
            if devargs.get_values("framesz").next().is_none() && frame_size > 2048 {
                devargs.text +=
                    &format!(",framesz={size},blocksz={size}", size = frame_size.next_power_of_two());
            }
            let is_valid_size =
                |size: &str| size.parse().is_ok_and(|size: u32| (frame_size..=32_768).contains(&size));
            ensure_valid(devargs.get_values("framesz").all(is_valid_size), "device", || {
                format!("`framesz` must be between {frame_size} and 32768 with these MTUs")
            })?;
        }
        Ok(devargs)
    }

    /// Returns the devargs for `bond` on `port`; `frame_size` is as for [`Devargs::new`]. The transmit hash covers
    /// addresses, as RSS does, so a flow stays on one member.
    pub(super) fn from_bond(bond: &Bond, port: PortId, frame_size: u32) -> Result<Devargs, ConfigError> {
        let mode = if bond.mode == BondMode::Lacp { "4,xmit_policy=l23" } else { "1" };
        let members =
            bond.members.iter().map(|member| Devargs::new(member, frame_size)).collect::<Result<_, _>>()?;
        Ok(Devargs { text: format!("net_bonding_{port},mode={mode}"), members })
    }

    /// Iterates over this device and then its bond members.
    pub(super) fn iter_with_members(&self) -> impl Iterator<Item = &Devargs> {
        std::iter::once(self).chain(&self.members)
    }

    /// Returns the devargs of the PCI devices to probe, including the `slave` and `member` values of a bond that is
    /// written as a `device`.
    pub(super) fn list_pci_devargs(&self) -> impl Iterator<Item = String> {
        let member_texts = self.get_values("slave").chain(self.get_values("member"));
        let texts = self.iter_with_members().map(|devargs| devargs.text.as_str()).chain(member_texts);
        texts.filter(|text| parse_pci_address(text).is_some()).map(String::from)
    }

    fn get_device_name(&self) -> &str {
        self.text.split(',').next().unwrap_or_default()
    }

    /// Iterates over the values of every pair whose key is `key`.
    fn get_values<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.text.split(',').filter_map(move |pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    fn get_pci_address(&self) -> Option<String> {
        parse_pci_address(&self.text)
    }

    /// Returns the values of `key` as paths, such as the input captures (`rx_pcap`) of a pcap device.
    pub(super) fn get_paths(&self, key: &'static str) -> impl Iterator<Item = PathBuf> {
        self.get_values(key).map(PathBuf::from)
    }

    /// Returns the kernel interface of an af_packet or af_xdp device.
    pub(super) fn get_interface_name(&self) -> Option<&str> {
        if self.get_device_name().contains("_af_") { self.get_values("iface").next() } else { None }
    }

    /// Whether the device lets another process or the kernel map the packet buffers.
    pub(super) fn has_shared_buffers(&self) -> bool {
        ["virtio_user", "zero-copy", "af_xdp"].iter().any(|word| self.text.contains(word))
    }

    /// Reads the NUMA node of the first PCI device from sysfs.
    pub(super) fn read_numa_node(&self) -> Option<u32> {
        sysfs::read_text(
            Path::new(PCI_DEVICES_PATH)
                .join(parse_pci_address(&self.list_pci_devargs().next()?)?)
                .join("numa_node"),
        )
        .parse()
        .ok()
    }

    /// Checks that the PCI device and the input captures exist, because DPDK's own errors rarely name a fix.
    pub(super) fn check_prerequisites(&self) -> Result<(), String> {
        if let Some(address) =
            self.get_pci_address().filter(|address| !Path::new(PCI_DEVICES_PATH).join(address).exists())
        {
            return Err(format!("there is no PCI device {address}: `fairswitch devices` lists the NICs"));
        }
        self.get_paths("rx_pcap").try_for_each(|path| {
            fs::metadata(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
            // With an empty capture, the driver would leak mbufs.
            if self.has_infinite_rx() && count_packets(&path, 1) == Some(0) {
                return Err(format!("{} has no packet for `infinite_rx` to repeat", path.display()));
            }
            Ok(())
        })
    }

    /// Probes the device, or creates the bond and its members, in `eal`. An error includes a hint at the fix. Removes a
    /// stale socket file first.
    pub(super) fn open_device(&self, eal: &Eal) -> anyhow::Result<Device> {
        if !self.members.is_empty() {
            return Device::create_bond(
                eal,
                &self.text,
                self.members.iter().map(|member| member.open_device(eal)).collect::<Result<_, _>>()?,
            );
        }
        self.remove_stale_socket();
        Device::open(eal, &self.text).map_err(|error| {
            let hint = match self.get_pci_address() {
                Some(_) => "`fairswitch devices` shows what the host is missing",
                None if self.get_interface_name().is_some() => {
                    "a kernel interface needs root, or CAP_NET_RAW and CAP_NET_ADMIN"
                }
                None => "check the driver's name and arguments, and that its librte-net package is installed",
            };
            anyhow!("{error:#} ({hint})")
        })
    }

    /// Returns the path of the listening socket, if the device is a vhost-user or memif server.
    pub(super) fn get_socket_path(&self) -> Option<PathBuf> {
        let is_vhost_server = self.get_device_name().contains("_vhost")
            && self.get_values("client").all(|client| client == "0");
        let is_memif_server = self.get_values("role").any(|role| role == "server")
            && self.get_values("socket-abstract").any(|value| value == "no");
        if is_vhost_server {
            self.get_paths("iface").next()
        } else if is_memif_server {
            self.get_paths("socket").next()
        } else {
            None
        }
    }

    /// Removes a socket file that a killed switch left, since DPDK cannot listen there. The probe is a datagram socket,
    /// which detects a live listener without appearing to it as a peer.
    fn remove_stale_socket(&self) {
        if let Some(path) = self.get_socket_path() {
            let is_stale = UnixDatagram::unbound()
                .and_then(|probe| probe.connect(&path))
                .is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused);
            if is_stale && fs::symlink_metadata(&path).is_ok_and(|file| file.file_type().is_socket()) {
                let _ = fs::remove_file(&path);
            }
        }
    }

    /// Returns the largest `framesz` in bytes, or 0. The driver copies up to that length into an mbuf without a bounds
    /// check.
    pub(super) fn get_frame_size(&self) -> u16 {
        self.get_values("framesz").filter_map(|size| size.parse().ok()).max().unwrap_or(0)
    }

    fn has_infinite_rx(&self) -> bool {
        self.get_values("infinite_rx").any(|value| value != "0")
    }

    /// Returns the number of mbufs that the driver holds permanently: one per packet of a capture with `infinite_rx`.
    pub(super) fn count_retained_buffers(&self) -> u32 {
        if !self.has_infinite_rx() {
            return 0;
        }
        self.get_paths("rx_pcap")
            .filter_map(|path| count_packets(&path, u32::MAX))
            .fold(0, u32::saturating_add)
    }
}

/// Returns the PCI address, including the domain, if `devargs` names its device by one.
fn parse_pci_address(devargs: &str) -> Option<String> {
    let name = devargs.split(',').next()?.trim_start_matches("pci:").to_ascii_lowercase();
    let is_address =
        name.contains('.') && name.split([':', '.']).all(|part| u32::from_str_radix(part, 16).is_ok());
    match name.matches(':').count() {
        1 if is_address => Some(format!("0000:{name}")),
        2 if is_address => Some(name),
        _ => None,
    }
}

/// Counts the packets in the capture at `path`, up to `max_count`. A corrupt file is counted up to the error, which the
/// driver reports later. Returns `None` if the file cannot be read as a capture.
fn count_packets(path: &Path, max_count: u32) -> Option<u32> {
    let mut reader = pcap_parser::create_reader(1 << 20, File::open(path).ok()?).ok()?;
    let mut packet_count = 0u32;
    let mut has_refilled = false;
    while packet_count < max_count {
        match reader.next() {
            Ok((length, block)) => {
                let is_packet = matches!(
                    block,
                    PcapBlockOwned::Legacy(_)
                        | PcapBlockOwned::NG(Block::EnhancedPacket(_) | Block::SimplePacket(_))
                );
                packet_count += u32::from(is_packet);
                reader.consume(length);
                has_refilled = false;
            }
            Err(PcapError::Incomplete(_)) if !std::mem::replace(&mut has_refilled, true) => {
                reader.refill().ok()?
            }
            Err(_) => break,
        }
    }
    Some(packet_count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pci_bond_members_are_probed() {
        let bond = Devargs::new("net_bonding0,mode=4,slave=0000:03:00.0,member=03:00.1,slave=net_tap0", 2048)
            .unwrap();
        assert_eq!(bond.list_pci_devargs().collect::<Vec<_>>(), ["0000:03:00.0", "03:00.1"]);
    }
}
