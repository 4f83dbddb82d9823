//! The precomputed frames that the generator sends.
//!
//! A class is one destination IP address, and its flows differ in UDP source port. A stamp is the per-packet metadata
//! (send time, sequence number, ids) that identifies a packet at egress.

use std::net::Ipv4Addr;

use rand::{SeedableRng, seq::SliceRandom};

use crate::{scenario::SourceConfig, traffic::headers};

/// Ethernet, IPv4 and UDP.
pub(super) const HEADER_BYTES: usize = 42;
/// The FCS, preamble and gap: the switch's default `overhead`.
const WIRE_OVERHEAD_BYTES: u32 = 24;
const FIRST_CLASS_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);

/// The headers and length of one frame. The stamp is added at send time.
pub(super) struct FrameTemplate {
    pub(super) headers: [u8; HEADER_BYTES],
    pub(super) length: u16,
    pub(super) flow_index: u16,
}

/// The sequence of frames that the generator sends cyclically.
pub(super) struct FrameTemplates {
    /// One template for each combination of flow and length, shuffled.
    pub(super) templates: Vec<FrameTemplate>,
    /// Flow `n` belongs to class `n / flows_per_class`.
    pub(super) flow_count: usize,
    pub(super) flows_per_class: usize,
}

/// Returns the destination address of the class with index `class`.
pub(crate) fn get_class_address(class: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_CLASS_ADDRESS.to_bits() + class)
}

/// Returns the bits on the wire of a frame of `length` bytes without FCS.
pub(super) fn compute_wire_bits(length: u32) -> u64 {
    8 * u64::from(length + WIRE_OVERHEAD_BYTES)
}

impl FrameTemplates {
    /// Builds a template of each of `lengths` for each of the `flows_per_class` flows of `classes` classes.
    pub(super) fn new(lengths: &[u16], classes: u32, flows_per_class: u32) -> FrameTemplates {
        let mut source = SourceConfig::default();
        let mut templates = Vec::new();
        source.src_ip = Some([198, 19, 0, 1].into());
        for flow in 0..classes * flows_per_class {
            source.dst_ip = Some(get_class_address(flow / flows_per_class).into());
            templates.extend(lengths.iter().map(|&length| {
                let headers =
                    headers::build_udp_headers(&source, 0, (flow % flows_per_class) as u16, length.into());
                FrameTemplate {
                    headers: headers.try_into().expect("untagged IPv4"),
                    length,
                    flow_index: flow as u16,
                }
            }));
        }
        templates.shuffle(&mut rand_pcg::Pcg64::seed_from_u64(1));
        FrameTemplates {
            templates,
            flow_count: (classes * flows_per_class) as usize,
            flows_per_class: flows_per_class as usize,
        }
    }

    pub(super) fn max_frame_length(&self) -> u16 {
        self.templates.iter().map(|frame| frame.length).max().unwrap_or(0)
    }

    /// Returns the total bits on the wire of the first `count` frames sent.
    pub(super) fn sum_wire_bits(&self, count: u64) -> u64 {
        let sum = |frames: &[FrameTemplate]| {
            frames.iter().map(|frame| compute_wire_bits(frame.length.into())).sum::<u64>()
        };
        let period = self.templates.len() as u64;
        count / period * sum(&self.templates) + sum(&self.templates[..(count % period) as usize])
    }

    pub(super) fn compute_mean_wire_bits(&self) -> f64 {
        self.sum_wire_bits(self.templates.len() as u64) as f64 / self.templates.len() as f64
    }
}
