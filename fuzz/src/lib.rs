//! What the fuzz targets share: a whole switch in virtual time, which must account for every packet.

use fairswitch_datapath::{
    egress::{ClassCounters, Egress, Shards},
    ingress::Ingress,
    packet::{Burst, HeapPacket, PortId},
    wire::{GsoFrame, VirtioNetHeader},
};
use fairswitch_pipelines::{Config, Plan, PlanChange};
use fairswitch_units::{Nanos, Time};

/// A switch in virtual time. A target keeps one across inputs where building it would take most of the time.
pub struct FuzzSwitch {
    /// Its configuration.
    pub plan: Plan,
    ingress: Ingress,
    egresses: Vec<Shards<HeapPacket<()>>>,
    now: Time,
}

impl FuzzSwitch {
    /// A switch with the configuration `text`, which must be valid.
    pub fn new(text: &str) -> FuzzSwitch {
        FuzzSwitch::from_plan(Plan::new(Config::parse(text).unwrap(), 1).unwrap())
    }

    /// Builds the data path of `plan`.
    pub fn from_plan(plan: Plan) -> FuzzSwitch {
        let egresses = (0..plan.config().ports.len()).map(|port| plan.build_shards(port)).collect();
        FuzzSwitch { ingress: plan.build_ingress(), egresses, now: Time::ZERO, plan }
    }

    /// Applies `change` to the egresses and the ingress.
    pub fn apply_change(&mut self, change: PlanChange) {
        for (port, mut update) in change.updates {
            self.egresses[port].apply(&mut update, self.now);
        }
        if let Some(mut update) = change.rerouting {
            self.ingress.swap_forwarding_tables(&mut update);
        }
    }

    /// Returns the counters of each port's classes.
    pub fn read_counters(&self) -> Vec<Vec<ClassCounters>> {
        self.egresses.iter().map(Shards::counters).collect()
    }

    /// A frame arrives by `port`, and each port sends what it may.
    pub fn receive_frame(&mut self, port: PortId, frame: Vec<u8>) {
        let now = self.now + Nanos(100_000);
        self.now = now;
        self.ingress.receive_burst(port, &mut Burst::from_iter([frame.into()]), now, &mut self.egresses);
        for egress in &mut self.egresses {
            egress.transmit(now, Burst::clear);
            assert_eq!(egress.each().iter().map(Egress::stray_packets).sum::<usize>(), 0);
        }
    }

    /// Cuts `data` into payloads, each after a byte that gives its length, and receives the frame of each.
    pub fn receive_length_prefixed_frames(&mut self, mut data: &[u8], frame: impl Fn(&[u8]) -> Vec<u8>) {
        while let Some((&length, rest)) = data.split_first() {
            let payload;
            (payload, data) = rest.split_at(rest.len().min(length.into()));
            self.receive_frame(usize::from(length) % self.egresses.len(), frame(payload));
        }
    }
}

/// The plan of two ports with a `[subscribers]` table that has `keys`. `read` gives the text of each file.
pub fn build_subscriber_plan(
    keys: &str,
    read: impl Fn(&std::path::Path) -> String,
) -> Result<Plan, fairswitch_pipelines::ConfigError> {
    let mut config = Config::parse(&format!(
        "port = [{{ name = 'p', forward_to = 'q', rate = '1Gbit', buffer = 64 }},
                 {{ name = 'q', forward_to = 'p', rate = '1Gbit', buffer = 64 }}]
         subscribers = {{ download = 'p', upload = 'q', {keys} }}"
    ))?;
    config.expand_subscribers(&mut |path| Ok(read(path)))?;
    Plan::new(config, 1)
}

/// A bridge with VLANs, rules on every layer, marking and AQM.
pub const BRIDGE_CONFIG: &str = "
    [[port]]
    name = 'a'
    vlan = 1
    trunk = '2-4094'
    buffer = 16
    rate = '2Mbit'
    class = [
        { name = 'x', match = [{ dst_ip = '::/1', dst_port = '1-999' }, { inner_vlan = 3 }], set_dscp = 'ef' },
        { name = 'y', aqm = 'fq_codel', fair_hosts = 'src', ce_threshold = '1us', target = '1us', interval = '1ms', set_dscp = 'af11' }]
    [[port]]
    name = 'b'
    vlan = 1
    buffer = 16
    class = [{ name = 'x', match.dst_ip = '0.0.0.0/1' }]";

/// An IPv4 frame of `protocol` to 239.1.1.1, or its like for IPv6.
pub fn build_multicast_frame(is_v6: bool, protocol: u8, payload: &[u8]) -> Vec<u8> {
    const SOURCE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
    let [high, low] = (payload.len() as u16 + if is_v6 { 0 } else { 20 }).to_be_bytes();
    if is_v6 {
        let header = [0x86, 0xdd, 0x60, 0, 0, 0, high, low, protocol, 1];
        let link_local = (0xfe80_u128 << 112 | 1).to_be_bytes();
        [&[0x33, 0x33, 0, 0, 0, 1][..], &SOURCE_MAC, &header, &link_local, &[0xff; 16], payload].concat()
    } else {
        let mut header = [0x45, 0, high, low, 0, 0, 0, 0, 1, protocol, 0, 0, 10, 0, 0, 1, 239, 1, 1, 1];
        let sum: u32 = header.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
        header[10..12].copy_from_slice(&(!(sum % 0xffff) as u16).to_be_bytes());
        [&[1, 0, 0x5e, 1, 1, 1][..], &SOURCE_MAC, &[8, 0], &header, payload].concat()
    }
}

/// Segments a GSO `frame` as its virtio-net `header` specifies, and coalesces the segments again. Returns `None` if the frame
/// cannot be segmented.
pub fn segment_and_coalesce(header: &[u8; VirtioNetHeader::LENGTH], frame: &[u8]) -> Option<()> {
    let plan = VirtioNetHeader::parse(header).plan_segmentation(frame)?;
    let mut coalesced: Vec<GsoFrame> = Vec::new();
    for index in 0..plan.count_segments() {
        let mut segment = vec![0; plan.get_segment_length(index)];
        plan.write_segment(frame, index, &mut segment);
        let checksum = plan.write_segment_with_partial_checksum(frame, index, &mut segment);
        let is_appended = coalesced
            .last_mut()
            .is_some_and(|last| last.is_open() && last.try_append(&segment, segment.len(), checksum));
        if !is_appended {
            coalesced.push(GsoFrame::new(&segment, segment.len(), checksum));
        }
    }
    coalesced.iter_mut().for_each(GsoFrame::finalize_headers);
    Some(())
}

/// A fuzz target whose inputs are payloads for one lasting switch.
#[macro_export]
macro_rules! frames_target {
    ($config:expr, $frame:expr) => {
        libfuzzer_sys::fuzz_target!(|data: &[u8]| {
            thread_local!(static SWITCH: std::cell::RefCell<$crate::FuzzSwitch> = $crate::FuzzSwitch::new($config).into());
            SWITCH.with_borrow_mut(|switch| switch.receive_length_prefixed_frames(data, $frame));
        });
    };
}
