//! Validates the keys of one class.

use fairswitch_units::{Nanos, Size};

use super::checks::{ValidationResult, check_positive_rate, check_range};
use crate::config::{AqmKind, ClassConfig, ensure_valid};

impl ClassConfig {
    /// Rejects the keys that are valid only on a leaf class.
    pub(crate) fn validate_as_parent(&self) -> ValidationResult {
        let leaf_keys = [
            ("match", !self.rules.is_empty()),
            ("limit", self.limit.is_some()),
            ("aqm", self.aqm.is_some()),
            ("delay", self.delay.is_some()),
            ("police", self.police.is_some()),
            ("set_dscp", self.set_dscp.is_some()),
            ("frames", self.frames.is_some()),
            ("channel", self.channel.is_some()),
        ];
        leaf_keys.into_iter().try_for_each(|(key, is_set)| {
            ensure_valid(!is_set, key, || {
                format!("a parent class has no queue: give `{key}` to its children")
            })
        })
    }

    /// Checks the ranges and combinations of the AQM keys.
    fn validate_aqm(&self) -> ValidationResult {
        check_range("target", self.target, Nanos(1_000), Nanos(60 * Nanos::SECOND.0))?;
        check_range("interval", self.interval, Nanos(1_000), Nanos(60 * Nanos::SECOND.0))?;
        check_range("ce_threshold", self.ce_threshold, Nanos(1_000), Nanos(60 * Nanos::SECOND.0))?;
        ensure_valid(self.aqm.is_some() || self.ce_threshold.is_none(), "ce_threshold", || {
            "`ce_threshold` is a setting of `aqm`: give one".into()
        })?;
        ensure_valid(self.aqm == Some(AqmKind::FqCodel) || self.fair_hosts.is_none(), "fair_hosts", || {
            "`fair_hosts` is a setting of flow queueing: give aqm = \"fq_codel\"".into()
        })?;
        let key = if self.target.is_some() { "target" } else { "interval" };
        ensure_valid(self.aqm.is_some() || self.target.or(self.interval).is_none(), key, || {
            format!("`{key}` is a setting of `aqm`: give one")
        })?;
        ensure_valid(self.aqm.is_none() || (self.delay.is_none() && self.frames.is_none()), "aqm", || {
            "`delay` and `frames` decide for themselves what to drop, so they do not go with `aqm`".into()
        })
    }

    /// Checks the ranges and combinations of the class's keys, and returns the first error.
    pub(in crate::config) fn validate(&self) -> ValidationResult {
        ensure_valid(self.each.is_none(), "each", || {
            "a template belongs in the file: add it there, and reload".into()
        })?;
        check_positive_rate("max_rate", self.max_rate)?;
        if let Some((min, max)) = self.min_rate.zip(self.max_rate) {
            ensure_valid(min <= max, "max_rate", || {
                format!("`max_rate` is {max}, below the `min_rate` of {min}")
            })?;
        }
        self.validate_aqm()?;
        check_positive_rate("police", self.police.as_ref().map(|police| police.rate))?;
        let hour = Nanos(3600 * Nanos::SECOND.0);
        check_range("delay", self.delay, Nanos(2_000), hour)?;
        check_range("jitter", self.jitter, Nanos(2_000), hour)?;
        ensure_valid(self.jitter.is_none() || self.delay.is_some(), "jitter", || {
            "`jitter` is counted back from a `delay`: give one".into()
        })?;
        check_range("retry_period", self.retry_period, Nanos(1_000), hour)?;
        check_range("power_factor", self.power_factor.map(|factor| factor.0), 1.0, 100.0)?;
        check_range("lead_share", self.lead_share.map(|share| share.0), 0.0, 1.0)?;
        if let Some(channel) = &self.channel {
            let is_markov =
                channel.good.zip(channel.bad).is_some_and(|(good, bad)| good.min(bad) >= Nanos(1_000))
                    && channel.outages.is_none();
            let is_list =
                channel.good.or(channel.bad).is_none() && channel.seed.is_none() && channel.outages.is_some();
            ensure_valid(is_markov || is_list, "channel", || {
                "a channel has `good` and `bad`, of 1us or more each, or else `outages`".into()
            })?;
            let times = channel
                .outages
                .iter()
                .flat_map(|outages| outages.iter())
                .flat_map(|&(start, end)| [start, end]);
            ensure_valid(times.is_sorted(), "channel", || {
                "`outages` lists [start, end] pairs in order, without overlap".into()
            })?;
        }
        check_range("burst", self.burst, Size(0), Size(1_000_000_000))
    }
}
