//! Generates random but realistic port configurations.
//!
//! A contract is a class's `min_rate` and `burst`. A channel is an emulated wireless link that alternates between a
//! good and a bad state.

use std::fmt::Write;

use fairswitch_sched::Scheduler;
use rand::{Rng, SeedableRng, seq::IndexedRandom};

const HIERARCHICAL_SCHEDULERS: [&str; 6] = ["priority", "drr", "ewrr", "wf2q+", "scfq", "gfq"];

/// The scale on which a file's weights are written.
#[derive(Clone, Copy)]
enum WeightScale {
    Unset,
    OneToTen,
    Percentages,
    Fractions,
    /// Subscription speeds in kbit/s, from 256 to 1,000,000.
    PlanSpeeds,
}

/// The probability with which a class gets each key.
struct PortConfigDistribution {
    weight_scale: WeightScale,
    contract_probability: f64,
    deadline_probability: f64,
    max_rate_probability: f64,
    policer_probability: f64,
    aqm_probability: f64,
    queue_limit_probability: f64,
    /// `None` if the discipline does not support channels.
    channel_probability: Option<f64>,
    /// The fraction of a parent's rate that its children reserve.
    reserved_fraction: f64,
}

/// Appends random keys and classes to the TOML in `text`.
struct RandomConfigWriter<'a, R> {
    rng: &'a mut R,
    distribution: PortConfigDistribution,
    text: String,
    class_count: usize,
    link_rate_bps: f64,
}

fn choose_random<T: Copy>(rng: &mut impl Rng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}

fn sample_log_uniform(rng: &mut impl Rng, low: f64, high: f64) -> f64 {
    rng.random_range(low.ln()..=high.ln()).exp()
}

impl<R: Rng> RandomConfigWriter<'_, R> {
    fn write_key(&mut self, key: &str, value: impl std::fmt::Display) {
        writeln!(self.text, "{key} = {value}").unwrap();
    }

    fn write_rate(&mut self, key: &str, bits: f64) {
        self.write_key(key, format!("'{}bit'", bits.max(1.0) as u64));
    }

    /// Writes non-Ethernet overhead and framing keys for a third of the ports. Uses a separate generator, so that the
    /// classes of a seed do not depend on the encapsulation.
    fn write_encapsulation(&mut self) {
        let rng = &mut rand_pcg::Pcg64::seed_from_u64(self.link_rate_bps as u64);
        if self.text.contains("overhead") || !rng.random_ratio(1, 3) {
            return;
        }
        // With an overhead of -12 or 22, a due-date tag takes the shortest or the longest frame into another cell.
        let overhead = choose_random(rng, &[-50, -14, -12, -4, 4, 8, 22, 26]);
        self.write_key("overhead", overhead);
        if let Some(framing) = choose_random(rng, &[None, Some("'atm'"), Some("'atm'"), Some("'ptm'")]) {
            self.write_key("framing", framing);
        }
        if let Some(min_cost) = choose_random(rng, &[None, None, Some(64), Some(100), Some(512)]) {
            self.write_key("min_cost", min_cost);
        }
    }

    /// Writes a `weight` in the port's scale, for a class with the fraction `share` of its parent's rate.
    fn write_weight(&mut self, share: f64) {
        let weight = match self.distribution.weight_scale {
            WeightScale::Unset => return,
            _ if self.rng.random_bool(0.02) => 0.0,
            WeightScale::OneToTen => self.rng.random_range(1..=10).into(),
            WeightScale::Percentages => (100.0 * share).round().max(1.0),
            WeightScale::Fractions => (1e4 * share).round().max(1.0) / 1e4,
            WeightScale::PlanSpeeds => choose_random(self.rng, &[256.0, 2e3, 1e4, 5e4, 5e4, 1e5, 1e5, 1e6]),
        };
        self.write_key("weight", weight);
    }

    /// Writes about `count` leaves below `parent`, whose available rate is about `rate` bit/s, with `depth` levels of
    /// inner classes.
    fn write_subtree(&mut self, parent: Option<&str>, count: usize, rate: f64, depth: u32) {
        let width =
            if depth == 0 { count } else { self.rng.random_range(2..=count.isqrt().max(2)).min(count) };
        let shares: Vec<f64> = (0..width).map(|_| sample_log_uniform(self.rng, 1.0, 20.0)).collect();
        for (index, share) in shares.iter().map(|share| share / shares.iter().sum::<f64>()).enumerate() {
            let name = format!("c{}", self.class_count);
            let class_rate_bps = rate * share;
            self.class_count += 1;
            writeln!(self.text, "[[port.class]]\nname = '{name}'").unwrap();
            if let Some(parent) = parent {
                self.write_key("parent", format!("'{parent}'"));
            }
            self.write_weight(share);
            let priority = choose_random(self.rng, &[0, 0, 0, 1, 2]);
            self.write_key("priority", priority);
            if self.rng.random_bool(self.distribution.max_rate_probability) {
                let factor = sample_log_uniform(self.rng, 1.0, 8.0);
                self.write_rate(
                    "max_rate",
                    class_rate_bps * self.distribution.reserved_fraction.max(0.3) * factor + 1.0,
                );
            }
            if depth > 0 && (index == 0 || self.rng.random_bool(0.8)) {
                let scheduler = choose_random(self.rng, &HIERARCHICAL_SCHEDULERS);
                self.write_key("scheduler", format!("'{scheduler}'"));
                self.write_subtree(Some(&name), count.div_ceil(width), class_rate_bps, depth - 1);
            } else {
                self.write_leaf_keys(class_rate_bps);
            }
        }
    }

    /// Writes the match, contract, AQM, policer and limit keys of a leaf whose share is `class_rate_bps`.
    fn write_leaf_keys(&mut self, class_rate_bps: f64) {
        self.write_key("match.dst_port", self.class_count);
        let has_contract = self.rng.random_bool(self.distribution.contract_probability);
        let reserved = class_rate_bps * self.distribution.reserved_fraction;
        let burst = if has_contract { choose_random(self.rng, &[0.0, 0.0, 3e3, 8e3, 64e3]) } else { 0.0 };
        if has_contract {
            self.write_rate("min_rate", reserved);
        }
        if burst > 0.0 {
            self.write_key("burst", burst);
        }
        if has_contract && self.rng.random_bool(self.distribution.deadline_probability) {
            // A feasible delay bound covers the transmission time of several frames and of the burst.
            let min_delay = (8.0 * (4.0 * burst + 30e3) / self.link_rate_bps).max(2e-4);
            let delay = sample_log_uniform(self.rng, min_delay, (20.0 * min_delay).max(0.05));
            self.write_key("delay", format!("'{:.0}us'", delay * 1e6));
            if self.rng.random_bool(0.4) {
                let jitter = sample_log_uniform(self.rng, min_delay, delay);
                self.write_key("jitter", format!("'{:.0}us'", jitter * 1e6));
            }
        } else if self.rng.random_bool(self.distribution.aqm_probability) {
            let aqm = choose_random(self.rng, &["'codel'", "'fq_codel'"]);
            self.write_key("aqm", aqm);
        }
        if self.rng.random_bool(self.distribution.policer_probability) {
            let factor = sample_log_uniform(self.rng, 1.0, 8.0);
            self.write_rate("police.rate", reserved * factor + 1.0);
        }
        if self.rng.random_bool(self.distribution.queue_limit_probability) {
            let limit = choose_random(self.rng, &["1", "10", "100", "1000", "'2KB'", "'64KB'", "'20ms'"]);
            self.write_key("limit", limit);
        }
        if let Some(probability) = self.distribution.channel_probability {
            self.write_channel_keys(probability);
        }
    }

    /// Writes the channel-related keys and, with `probability`, a channel whose good and bad periods last 1 to 3,000
    /// frame times.
    fn write_channel_keys(&mut self, probability: f64) {
        let frame_time_s = 8.0 * 1538.0 / self.link_rate_bps;
        let time = |rng: &mut R, min_frames, max_frames| {
            format!(
                "'{:.0}ns'",
                (sample_log_uniform(rng, min_frames, max_frames) * frame_time_s * 1e9).max(1e3)
            )
        };
        if self.rng.random_bool(probability) {
            let good = time(self.rng, 1.0, 3000.0);
            let bad = time(self.rng, 1.0, 3000.0);
            self.write_key("channel", format!("{{ good = {good}, bad = {bad} }}"));
        }
        if self.rng.random_bool(0.4) {
            let retry = time(self.rng, 0.1, 100.0);
            self.write_key("retry_period", retry);
        }
        let choices: [(&str, &[&str]); 3] = [
            ("credit_limit", &["0", "3000", "'200KB'"]),
            ("power_factor", &["1", "1.5", "4", "20"]),
            ("lead_share", &["0", "0.1", "0.9", "1"]),
        ];
        for (key, values) in choices {
            if self.rng.random_bool(0.4) {
                let value = choose_random(self.rng, values);
                self.write_key(key, value);
            }
        }
    }
}

/// Returns the TOML of a random one-port configuration under `scheduler`. The port may fail admission.
pub(super) fn generate_port_config(scheduler: Scheduler, rng: &mut impl Rng) -> String {
    use WeightScale::{Fractions, OneToTen, Percentages, PlanSpeeds, Unset};
    let max_class_count = choose_random(rng, &[6.0, 6.0, 30.0, 30.0, 200.0, 2000.0]);
    let count = sample_log_uniform(rng, if max_class_count > 200.0 { 200.0 } else { 2.0 }, max_class_count)
        .round() as usize;
    let needs_contracts = ["min_rate", "delay"].iter().any(|key| scheduler.keys().contains(key));
    let distribution = PortConfigDistribution {
        weight_scale: choose_random(rng, &[Unset, OneToTen, OneToTen, Percentages, Fractions, PlanSpeeds]),
        contract_probability: choose_random(
            rng,
            if needs_contracts { &[0.3, 0.7, 1.0] } else { &[0.0, 0.3, 1.0] },
        ),
        deadline_probability: choose_random(rng, &[0.0, 0.5, 1.0]) * (8.0 / count as f64).min(1.0),
        max_rate_probability: choose_random(rng, &[0.0, 0.0, 0.3, 1.0]),
        policer_probability: choose_random(rng, &[0.0, 0.0, 0.3]),
        aqm_probability: choose_random(rng, &[0.0, 0.0, 0.3, 1.0]),
        queue_limit_probability: choose_random(rng, &[0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.3]),
        channel_probability: scheduler
            .keys()
            .contains(&"retry_period")
            .then(|| choose_random(rng, &[0.0, 0.1, 0.3, 0.6])),
        reserved_fraction: choose_random(rng, &[0.02, 0.1, 0.3, 0.5, 0.8, 0.99]),
    };
    let link_rate_bps = sample_log_uniform(rng, 1e6, 1e11).round();
    let text = format!("[[port]]\nname = 'p'\nrate = '{link_rate_bps}bit'\nscheduler = '{scheduler}'\n");
    let mut writer = RandomConfigWriter { rng, distribution, text, class_count: 0, link_rate_bps };
    let sizes: [(&str, &[&str]); 6] = [
        ("buffer", &["64", "1000", "10000"]),
        ("quantum", &["84", "300", "1538", "9000"]),
        ("mtu", &["576", "9000"]),
        ("overhead", &["0", "44"]),
        ("protection", &["1", "8"]),
        ("due_date_tag", &["true"]),
    ];
    for (key, values) in sizes {
        if writer.rng.random_bool(0.05) {
            let value = choose_random(writer.rng, values);
            writer.write_key(key, value);
        }
    }
    writer.write_encapsulation();
    let depth = if HIERARCHICAL_SCHEDULERS.contains(&scheduler.name()) {
        choose_random(writer.rng, &[0, 0, 1, 1, 2])
    } else {
        0
    };
    writer.write_subtree(None, count, link_rate_bps, depth);
    if writer.rng.random_bool(0.5) {
        writer.text += "[[port.class]]\nname = 'rest'\n";
        let priority = choose_random(writer.rng, &[0, 3, 3]);
        writer.write_key("priority", priority);
        writer.write_weight(1.0 / count as f64);
    }
    if scheduler.check_splitting().is_ok() && writer.rng.random_bool(0.3) {
        let lcores: Vec<u32> = (0..writer.rng.random_range(2..=16)).collect();
        return writer.text.replacen("name = 'p'\n", &format!("name = 'p'\ntx_lcores = {lcores:?}\n"), 1);
    }
    writer.text
}
