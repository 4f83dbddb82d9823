//! The configuration, planning and statistics of fairswitch, without DPDK, a clock, threads or I/O.
//!
//! The only public interface is the module `conformance`, the test suite for disciplines, which needs the feature of
//! that name. All other items serve fairswitch's own crates and may change in any release.
//!
//! A `Config` becomes a `Plan`, which builds an ingress for each receiving thread and an egress for each port. Both are
//! generic over the packet handle and take the time as an argument, so the switch and the lab drive the same code.
//!
//! ```
//! use fairswitch_datapath::packet::{Burst, HeapPacket};
//! use fairswitch_pipelines::{Config, Plan};
//! use fairswitch_units::{Nanos, Time};
//!
//! let text = "port = [{ name = 'in', forward_to = 'out' }, { name = 'out', rate = '8Mbit', overhead = 0 }]";
//! let plan = Plan::new(Config::parse(text)?, 0)?;
//! let mut ingress = plan.build_ingress();
//! let mut egresses = vec![plan.build_shards(0), plan.build_shards(1)];
//!
//! // Two frames arrive together, and the shaper releases the second a millisecond after the first.
//! let mut burst: Burst<HeapPacket<()>> = (0..2).map(|_| HeapPacket::from(vec![0; 1000])).collect();
//! ingress.receive_burst(0, &mut burst, Time::ZERO, &mut egresses);
//! assert_eq!(egresses[1].transmit(Time::ZERO, |frames| frames.clear()), 1);
//! assert_eq!(egresses[1].next_turn(), Time::ZERO + Nanos::MILLISECOND);
//! # Ok::<(), fairswitch_pipelines::ConfigError>(())
//! ```
//!
//! The modules are layers, and each uses only those before it: `config`, `plan`, `lint`, `explain`, `stats`,
//! `conformance`. Below them are the crates `fairswitch-datapath`, `fairswitch-sched` and `fairswitch-units`.

#![forbid(unsafe_code)]

mod config;
#[cfg(any(test, feature = "conformance"))]
pub mod conformance;
#[doc(hidden)]
pub mod explain;
#[doc(hidden)]
pub mod lint;
mod plan;
#[doc(hidden)]
pub mod stats;
#[cfg(test)]
mod tests;

#[doc(hidden)]
pub use crate::{
    config::{
        Bond, BondMode, Config, ConfigDiff, ConfigError, Dscp, KeyUpdates, PortConfig, Subscribers,
        SwitchConfig, check_name, check_toml_size, ensure_valid, parse_with_ports,
        scalar::deserialize_one_or_more, text,
    },
    plan::{ClassInfo, EffectiveGuarantee, Plan, PlanChange, hosts},
};
