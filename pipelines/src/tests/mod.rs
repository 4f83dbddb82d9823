//! Virtual-time tests of the data path and of individual disciplines. The tests that all disciplines share are in
//! `conformance`.

mod aqm;
mod bridge;
mod channels;
mod classifier;
mod deadlines;
mod defaults;
mod egress;
pub(crate) mod fixture;
mod gps;
mod max_min;
pub(crate) mod prerequisites;
mod rotating_priorities;
mod rx_saturation;
mod shards;
mod snooping;
mod subscribers;
mod transparency;
mod trees;
mod video_discard;
mod violations;
mod weighted_order;
mod wireless;

use fairswitch_sched::{Key, Scheduler};

use crate::conformance::{
    guarantees,
    port::make_fixture,
    traffic::{NS_PER_BYTE, offer_random_traffic},
};

/// Iterates over the disciplines that read the configuration `key`.
fn iter_schedulers_with_key(key: Key) -> impl Iterator<Item = Scheduler> {
    Scheduler::all().filter(move |scheduler| scheduler.reads_key(key))
}
