//! The Diffserv conditioner of a class (RFC 2475): a meter that drops or re-marks, and a marker.
//!
//! It runs on the lcore that owns the egress port, where one bucket sees all of a class's traffic.

use fairswitch_units::{BucketState, Time, TokenBucket};

use crate::{
    packet::{DropReason, Packet},
    wire::set_dscp,
};

#[derive(Clone, Copy, Debug)]
pub struct Conditioner {
    pub meter: Option<TokenBucket>,
    /// The code point for the packets that conform.
    pub mark: Option<u8>,
    /// The code point for those that do not. Without one they are dropped.
    pub remark: Option<u8>,
}

impl Conditioner {
    /// Meters and marks a packet of `cost` that arrived `at`.
    pub fn apply(
        &self,
        packet: &mut impl Packet,
        cost: u32,
        at: Time,
        fill: &mut BucketState,
    ) -> Result<(), DropReason> {
        let mark = match &self.meter {
            Some(bucket) if bucket.compute_conforming_time(*fill, cost) > at => {
                Some(self.remark.ok_or(DropReason::Policed)?)
            }
            Some(bucket) => {
                bucket.consume_tokens(fill, cost, at);
                self.mark
            }
            None => self.mark,
        };
        mark.map_or(Ok(()), |dscp| set_dscp(packet, dscp)).map_err(|_| DropReason::NoBuffer)
    }
}
