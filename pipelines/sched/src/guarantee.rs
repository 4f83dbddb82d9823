//! What a discipline guarantees a class, whatever the other classes send.
//!
//! Every guarantee is that of a latency-rate server (Stiliadis and Varma, 1998): from the start of a backlog, the
//! class is served at `rate`, delayed by at most `latency`. The buffer, the class's limit and its ceiling are all
//! sized from those two values.

use std::fmt;

use fairswitch_units::{Nanos, Rate, Size};

/// The service that is guaranteed to a class. The default value guarantees nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Guarantee {
    /// The minimum rate while the class is backlogged.
    pub rate: Rate,
    /// The maximum lag of service behind `rate`. A class that offers `rate` evenly has at most `rate * latency` of
    /// traffic queued behind its first packet.
    pub latency: Nanos,
    /// The maximum queueing delay of a packet, provided that the class conforms to its contract. The *contract* is
    /// its reserved rate and burst. `None` means that there is no bound.
    pub delay: Option<Nanos>,
    /// The reason why `rate` is below the class's share of the link, if it is.
    pub limited_by: Option<GuaranteeLimitation>,
}

/// Why a class is guaranteed less than its reservation and its share by weight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuaranteeLimitation {
    /// The class's packets would miss their deadlines before its weighted share is served.
    ShortWindow,
    /// Other real-time classes' excess can keep its conforming packets waiting.
    ExcessPrecedence,
    /// Compensation for classes with lossy channels can use part of the unreserved rate.
    ChannelCompensation,
    /// The class's own channel is lossy.
    LossyChannel,
    /// The token bucket of the class's meter is too small.
    MeterBurst,
    /// The class's queue limit is too low.
    QueueLimit,
    /// The port's buffer is too small.
    BufferSize,
    /// Classes with lossy channels can use part of the class's share, for failed attempts or for compensation.
    OtherLossyChannels,
}

impl fmt::Display for GuaranteeLimitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ShortWindow => "its packets can be late before its share by weight comes round",
            Self::ExcessPrecedence => "other real-time classes can go first for longer than its window",
            Self::ChannelCompensation => {
                "classes whose channels fail can be repaid with half of what is not reserved"
            }
            Self::OtherLossyChannels => "classes whose channels fail can take some of its share",
            Self::LossyChannel => "its channel fails",
            Self::MeterBurst => {
                "the `burst` of its `police` is below two frames, so the meter can drop every other one"
            }
            Self::QueueLimit => {
                "its `limit` does not hold what arrives, in the smallest frames, while it waits"
            }
            Self::BufferSize => {
                "the `buffer` does not hold what arrives, in the smallest frames, while it waits"
            }
        })
    }
}

impl Guarantee {
    /// Returns `rate * latency` in bytes.
    pub fn compute_lag_bytes(&self) -> u64 {
        self.rate.compute_size_in(self.latency).0
    }

    /// Returns the guarantee of a class that is served by both `self` and `other`: rates and lags in bytes add up,
    /// and `delay` and `limited_by` come from `self`. Each server sends whole packets, so up to `frame_bytes` of
    /// service can remain unused at one of them.
    pub(crate) fn combine_with(self, other: Guarantee, frame_bytes: u32) -> Guarantee {
        let unused = if self.rate.0 > 0 && other.rate.0 > 0 { frame_bytes.into() } else { 0 };
        let rate = Rate(self.rate.0 + other.rate.0);
        let lag = self.compute_lag_bytes().saturating_add(other.compute_lag_bytes()).saturating_add(unused);
        Guarantee { rate, latency: rate.compute_tx_time(Size(lag)), ..self }
    }
}
