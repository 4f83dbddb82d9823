//! Rates, sizes and time as integer types, and the token bucket. Nothing here reads a clock: the time is always
//! an argument, so the same code runs on a cycle counter and in virtual time.
//!
//! ```
//! use fairswitch_units::{BucketState, Nanos, Rate, Size, Time, TokenBucket};
//!
//! let rate: Rate = "8Mbit".parse()?;
//! assert_eq!(rate.compute_tx_time(Size(1000)), Nanos::MILLISECOND);
//!
//! // Two packets of 1,000 bytes empty a bucket of 2,000, and the third must wait for its tokens.
//! let bucket = TokenBucket::new(rate, 2000);
//! let mut state = BucketState::default();
//! bucket.consume_tokens(&mut state, 1000, Time::ZERO);
//! bucket.consume_tokens(&mut state, 1000, Time::ZERO);
//! assert_eq!(bucket.compute_conforming_time(state, 1000), Time::ZERO + Nanos::MILLISECOND);
//! # Ok::<(), String>(())
//! ```

#![forbid(unsafe_code)]

mod bucket;
mod quantities;
pub mod text;
mod time;

pub use crate::{
    bucket::{BucketState, TokenBucket},
    quantities::{Nanos, Rate, Size},
    time::{FixedPointTime, TickScale, Time, TimePerByte},
};

/// The size of a transparent hugepage.
pub const HUGEPAGE_BYTES: usize = 2 << 20;
