//! Parses and modifies frame headers. Every function accepts arbitrary bytes without panicking.

mod bytes;
mod checksum;
pub mod due_date;
mod encapsulation;
mod ethernet;
pub mod flow;
mod ip;
mod key;
mod mark;
mod membership;
mod offload;
mod rtp;
mod splice;
mod tunnel;
mod untyped;

pub(crate) use self::{
    ethernet::VLAN_TAG_OFFSET,
    mark::{is_l4s, mark_congestion},
    membership::{
        GroupRecord, GroupRecordType, IpAddressBits, MembershipQuery, MulticastMessage, MulticastPacket,
        is_snooped,
    },
    splice::remove_bytes,
};
pub use self::{
    ethernet::{ETHERNET_HEADER_LENGTH, EthernetHeader, MacAddress, is_vlan_tag},
    ip::FragmentKind,
    key::{KEY_WORD_COUNT, KeyField, MatchKey, parts},
    mark::{is_ecn_capable, set_dscp},
    offload::{GsoFrame, PartialChecksum, SegmentationPlan, VirtioNetHeader},
    rtp::{FrameImportance, RtpPacket},
    splice::push_vlan_tag,
};
