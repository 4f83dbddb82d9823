//! Validates the keys of one port, and the relations between its classes.

use std::collections::HashSet;

use fairswitch_datapath::egress::MIN_FRAME;
use fairswitch_units::{Nanos, Size, text::format_suggestion};

use super::checks::{ValidationResult, check_positive_rate, check_range, check_unique_name};
use crate::config::{
    ConfigError, PortConfig, ensure_valid,
    error_list::ErrorList,
    limits::{MAX_CLASSES, MAX_TOTAL_CLASSES},
    link::Overhead,
};

/// The maximum of `min_cost`, and of the magnitude of `overhead`.
const MAX_OVERHEAD_BYTES: i64 = 1024;
const MAX_BUFFER_PACKETS: u32 = 1 << 24;
const MAX_SHARDS: usize = 64;

impl PortConfig {
    /// Rejects `ports` if together they exceed the limit on classes.
    pub fn check_total_classes(ports: &[PortConfig]) -> Result<(), ConfigError> {
        let class_count: usize = ports.iter().map(|port| port.classes.len()).sum();
        ensure_valid(class_count <= MAX_TOTAL_CLASSES, "", || {
            format!("the ports have {class_count} classes together; the limit is {MAX_TOTAL_CLASSES}")
        })
    }

    /// Checks the ranges of `overhead` and `min_cost`, and that a minimum-size frame is charged at least one byte.
    fn validate_link(&self) -> Result<(), ConfigError> {
        check_range("overhead", self.overhead, Overhead(-MAX_OVERHEAD_BYTES), Overhead(MAX_OVERHEAD_BYTES))?;
        check_range("min_cost", self.min_cost, Size(0), Size(MAX_OVERHEAD_BYTES as u64))?;
        let Some(overhead) = self.overhead else { return Ok(()) };
        let has_minimum = self.min_cost.is_some_and(|min_cost| min_cost.0 > 0);
        ensure_valid(has_minimum || i64::from(MIN_FRAME) + overhead.0 > 0, "overhead", || {
            format!(
                "`overhead` is {overhead}, so a frame of {MIN_FRAME} bytes would cost nothing: \
                 set `min_cost` to the least that the link sends for a frame"
            )
        })
    }

    /// Checks the VLAN and multicast keys, and their compatibility with `forward_to`.
    fn validate_bridging(&self) -> ValidationResult {
        check_range("vlan", self.vlan, 1, 4094)?;
        ensure_valid(
            self.forward_to.is_none() || (self.vlan.is_none() && self.trunk.is_empty()),
            "forward_to",
            || "a cross-connect passes every frame unchanged, so it has no `vlan` or `trunk`".into(),
        )?;
        for (key, value) in [("qinq", self.qinq), ("multicast_router", self.multicast_router)] {
            ensure_valid(value != Some(true) || self.forward_to.is_none(), key, || {
                format!("`{key}` is for the bridge, not a cross-connect: remove it or `forward_to`")
            })?;
        }
        if self.qinq != Some(true) {
            return Ok(());
        }
        ensure_valid(self.vlan.is_some(), "qinq", || {
            "`qinq` carries a customer's tags inside the port's VLAN: give it a `vlan`".into()
        })?;
        ensure_valid(self.trunk.is_empty(), "qinq", || {
            "with `qinq` every tag on the port is the customer's: remove `trunk`".into()
        })
    }

    /// Checks that several `tx_lcores` are distinct and at most `MAX_SHARDS`, and that the port then has a `rate`.
    fn validate_shards(&self) -> ValidationResult {
        if self.shard_count() == 1 {
            return Ok(());
        }
        let key = "tx_lcores";
        let distinct_count = self.tx_lcores.iter().collect::<HashSet<_>>().len();
        ensure_valid(distinct_count == self.shard_count() && distinct_count <= MAX_SHARDS, key, || {
            format!("`tx_lcores` lists up to {MAX_SHARDS} CPUs, each of them once")
        })?;
        ensure_valid(self.rate.is_some(), key, || {
            "`tx_lcores` needs a `rate`: without one the device decides among its TX queues, and knows no weights".into()
        })
    }

    /// Checks the keys of the port and of its classes, and returns all errors merged into one.
    pub(crate) fn validate(&self) -> ValidationResult {
        ensure_valid(self.classes.len() <= MAX_CLASSES, "", || {
            format!("there are more than {MAX_CLASSES} classes")
        })?;
        let mut errors = ErrorList::default();
        for result in [
            check_positive_rate("rate", self.rate),
            self.validate_link(),
            check_range("mtu", self.mtu, Size(68), Size(9216)),
            check_range("buffer", self.buffer, 1, MAX_BUFFER_PACKETS),
            check_range("period", self.period, Nanos(1_000), Nanos(3600 * Nanos::SECOND.0)),
            check_range("protection", self.protection, 1, 1_000_000),
            self.validate_bridging(),
            ensure_valid(
                self.rx_lcores.len() <= if self.interface.is_some() { 1 } else { 128 },
                "rx_lcores",
                || "a `device` has up to 128 receive queues, and an `interface` one".into(),
            ),
            self.validate_shards(),
            check_range("quantum", self.quantum, Size(1), Size(100_000_000)),
        ] {
            errors.add_result(result);
        }
        self.validate_classes(&mut errors);
        errors.into_result()
    }

    /// Adds to `errors` each invalid class, duplicate name, second default class and unknown parent.
    fn validate_classes(&self, errors: &mut ErrorList) {
        let mut names = HashSet::with_capacity(self.classes.len());
        let mut default = None;
        let parents = self.collect_parent_names();
        for (index, class) in self.classes.iter().enumerate() {
            let is_parent = parents.contains(&*class.name);
            let is_default = class.rules.is_empty() && !is_parent && class.each.is_none();
            let role_result = match default {
                Some(first) if is_default => Err(ConfigError::new(format!(
                    "the class has no `match`, but {first:?} is already the default class: give one of them a `match`, or `is_parent = true` if it is a parent"
                ))),
                _ if is_parent => class.validate_as_parent(),
                _ => Ok(()),
            };
            if is_default && default.is_none() {
                default = Some(&class.name);
            }
            for result in [check_unique_name(&mut names, &class.name), class.validate(), role_result] {
                errors.add_result(result.map_err(|error| error.with_list_entry("class", index, &class.name)));
            }
        }
        errors.add_result(ensure_valid(default.is_some() || !names.contains("default"), "", || {
            "the class \"default\" has a `match` or children, so the port needs another class with neither"
                .into()
        }));
        if parents.is_subset(&names) {
            return;
        }
        for (index, class) in self.classes.iter().enumerate() {
            let Some(parent) = class.parent.as_deref().filter(|parent| !names.contains(parent)) else {
                continue;
            };
            errors.add_error("parent", || {
                let without_rules = self.classes.iter().filter(|other| other.rules.is_empty());
                let suggestion = format_suggestion(parent, without_rules.map(|other| &*other.name));
                ConfigError::for_key("parent", format!("unknown class {parent:?}: {suggestion}"))
                    .with_list_entry("class", index, &class.name)
            });
        }
    }
}
