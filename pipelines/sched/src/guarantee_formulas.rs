//! Methods of [`Level`] from which disciplines compute their [`Guarantee`]s.
//!
//! A packet's *cost* is its length plus link overhead, in bytes. A *contract* is a class's reserved rate and burst; a
//! packet *conforms* if that token bucket covers it. A *real-time* class has a `delay`, which gives each of its
//! packets a deadline. A packet's *window* is the interval from its eligibility time to its deadline.

use fairswitch_units::{Nanos, Rate, Size};

use crate::{ClassSpec, Guarantee, Level};

/// Returns `rate * share`. A small margin prevents shares such as 0.1, which are inexact in binary, from being
/// rounded down by 1 bit/s.
fn scale_rate(rate: Rate, share: f64) -> Rate {
    Rate((share * rate.0 as f64 * (1.0 + 1e-12)) as u64)
}

impl Level<'_> {
    /// Returns the cost in bytes of the largest packet that the link accepts (`link.max_cost`), as an `f64`.
    pub fn largest(&self) -> f64 {
        self.link.max_cost.into()
    }

    /// Returns the transmission time of `bytes` on the link, rounded up.
    pub(crate) fn compute_tx_time(&self, bytes: f64) -> Nanos {
        Nanos((bytes * 8e9 / self.link.rate.0 as f64).ceil() as u64)
    }

    /// Returns the latency-rate guarantee of `class`: the fraction `share` (0 to 1) of the link rate, after a wait of
    /// at most `latency`. `latency` is in bytes, not nanoseconds, and is converted to time at the link rate. The
    /// result has a `delay` bound only if `class` has a contract whose rate is at most the guaranteed rate.
    pub fn latency_rate(&self, class: &ClassSpec, share: f64, latency: f64) -> Guarantee {
        let rate = scale_rate(self.link.rate, share);
        let covered_contract = class.contract.filter(|contract| contract.rate <= rate);
        Guarantee {
            rate,
            latency: self.compute_tx_time(latency),
            delay: covered_contract.map(|contract| {
                self.compute_tx_time(contract.bucket_depth(&self.link) as f64 / share + latency)
            }),
            limited_by: None,
        }
    }

    /// Returns [`Level::latency_rate`] (`latency` in bytes) for a discipline with a deficit counter, such as DRR. A
    /// head packet waits until the counter covers its cost, so the `delay` bound also includes the bytes that other
    /// classes send while `class` accumulates one maximum-size packet at `share`. The returned `latency` excludes
    /// them, since at the guaranteed rate a large packet is followed by an equally long gap.
    pub(crate) fn compute_deficit_guarantee(&self, class: &ClassSpec, share: f64, latency: f64) -> Guarantee {
        let class_bytes = (1.0 - share) * self.largest() / share;
        Guarantee {
            latency: self.compute_tx_time(latency),
            ..self.latency_rate(class, share, latency + class_bytes)
        }
    }

    /// Returns one guarantee per class, indexed by class id: the result of `guarantee(class, share)`, where `share`
    /// is the class's weight divided by the total weight. A class of weight 0 gets `Guarantee::default()`, which
    /// guarantees nothing, without a call.
    pub fn by_share(&self, guarantee: impl Fn(&ClassSpec, f64) -> Guarantee) -> Vec<Guarantee> {
        let total: f64 = self.each_weight().sum();
        let compute_curve = |class: &ClassSpec| {
            if class.weight > 0.0 { guarantee(class, class.weight / total) } else { Guarantee::default() }
        };
        self.classes.iter().map(compute_curve).collect()
    }

    /// Returns the sum of all classes' `min_rate`.
    pub(crate) fn sum_reserved_rates(&self) -> Rate {
        Rate(self.classes.iter().map(|class| class.min_rate().0).sum())
    }

    /// Returns the link rate minus the `min_rate` of every class for which `is_included` is true.
    pub(crate) fn compute_residual_rate(&self, is_included: impl Fn(&ClassSpec) -> bool) -> Rate {
        let included = self.classes.iter().filter(|class| is_included(class));
        Rate(self.link.rate.0.saturating_sub(included.map(|class| class.min_rate().0).sum()))
    }

    /// Divides `residual_rate` among the classes by weight (eq. 3.3). `latency` is in bytes at `residual_rate`.
    pub(crate) fn compute_residual_guarantees(&self, residual_rate: Rate, latency: f64) -> Vec<Guarantee> {
        let latency = residual_rate.compute_tx_time(Size(latency as u64));
        self.by_share(|_, share| Guarantee {
            rate: scale_rate(residual_rate, share),
            latency,
            ..Guarantee::default()
        })
    }

    /// Returns an upper bound on the conforming bytes that the classes selected by `is_included` can have queued at
    /// once, plus one maximum-size packet in transmission. A class adds its bucket depth plus its contract's rate
    /// times `lag(class)`, the longest time for which its tokens can remain unused; without a contract it adds 0.
    pub(crate) fn compute_pending_bytes(
        &self,
        is_included: impl Fn(&ClassSpec) -> bool,
        lag: impl Fn(&ClassSpec) -> Nanos,
    ) -> u64 {
        let class_bytes = |class: &ClassSpec| {
            class.contract.map_or(0, |contract| {
                contract.bucket_depth(&self.link) + contract.rate.compute_size_in(lag(class)).0
            })
        };
        let included = self.classes.iter().filter(|class| is_included(class));
        included.map(class_bytes).fold(self.link.max_cost.into(), u64::saturating_add)
    }

    /// Returns the guarantees, indexed by class id, of a discipline that serves conforming packets first, starting
    /// with those that have deadlines. Only a class for which `is_guaranteed` is true gets a rate: its contract's. A
    /// real-time class's latency and delay bound are its configured `delay`. For any other class with a rate, both
    /// are the time to send all pending conforming bytes at the rate that real-time classes do not reserve, since its
    /// packets are served in the order in which they became conforming.
    pub(crate) fn compute_deadline_guarantees(
        &self,
        is_guaranteed: impl Fn(&ClassSpec) -> bool,
    ) -> Vec<Guarantee> {
        let period = self.link.period.0;
        let window = |class: &ClassSpec| class.timing.map_or(0, |timing| timing.window_length().0);
        let pending_bytes =
            Size(self.compute_pending_bytes(|_| true, |class| Nanos(window(class) + 2 * period)));
        let drain_time =
            self.compute_residual_rate(|class| class.timing.is_some()).compute_tx_time(pending_bytes);
        let compute_curve = |class: &ClassSpec| {
            let covered_contract = if is_guaranteed(class) { class.contract } else { None };
            let delay = class.timing.map(|timing| timing.delay).or(covered_contract.map(|_| drain_time));
            Guarantee {
                rate: covered_contract.map_or(Rate(0), |contract| contract.rate),
                latency: delay.unwrap_or_default(),
                delay,
                limited_by: None,
            }
        };
        self.classes.iter().map(compute_curve).collect()
    }

    /// Returns the number of classes with a positive weight, backlogged or not, as an `f64` for latency formulas.
    pub fn competitors(&self) -> f64 {
        self.each_weight().filter(|&weight| weight > 0.0).count() as f64
    }
}
