//! Selects the discipline of a port or parent that sets no `scheduler`, from the keys that its classes set.

use std::collections::HashMap;

use fairswitch_sched::{ClassId, Key, Scheduler};

use super::class_list::PlannedClass;
use crate::config::{ClassConfig, ConfigError, PortConfig};

/// A class key that has no effect unless the discipline reads it.
struct SchedulingKey {
    key: Key,
    name: &'static str,
    is_set: fn(&ClassConfig) -> bool,
}

static MIN_RATE_KEY: SchedulingKey = SchedulingKey {
    key: Key::MinRate,
    name: "min_rate",
    is_set: |class| class.min_rate.is_some_and(|rate| rate.0 > 0),
};

static PRIORITY_KEY: SchedulingKey = SchedulingKey {
    key: Key::Priority,
    name: "priority",
    is_set: |class| class.priority.is_some_and(|priority| priority > 0),
};

/// The keys that only disciplines of ports without parents read.
static FLAT_PORT_KEYS: [SchedulingKey; 7] = [
    SchedulingKey { key: Key::Delay, name: "delay", is_set: |class| class.delay.is_some() },
    SchedulingKey { key: Key::Jitter, name: "jitter", is_set: |class| class.jitter.is_some() },
    SchedulingKey { key: Key::Frames, name: "frames", is_set: |class| class.frames.is_some() },
    SchedulingKey {
        key: Key::CreditLimit,
        name: "credit_limit",
        is_set: |class| class.credit_limit.is_some(),
    },
    SchedulingKey {
        key: Key::RetryPeriod,
        name: "retry_period",
        is_set: |class| class.retry_period.is_some(),
    },
    SchedulingKey {
        key: Key::PowerFactor,
        name: "power_factor",
        is_set: |class| class.power_factor.is_some(),
    },
    SchedulingKey { key: Key::LeadShare, name: "lead_share", is_set: |class| class.lead_share.is_some() },
];

/// A key that is set among siblings, and the index of the first class that sets it.
type KeyUsage = (&'static SchedulingKey, usize);

/// The disciplines of a port and of its parent classes.
pub(super) struct PortSchedulers {
    top_level: Scheduler,
    by_parent: HashMap<ClassId, Scheduler>,
}

impl PortSchedulers {
    /// Selects the discipline of `port` and of each parent among its `members`.
    pub(super) fn select(port: &PortConfig, members: &[PlannedClass]) -> Result<Self, ConfigError> {
        let selector = SchedulerSelector::new(port);
        let top_level = selector.select_scheduler(None)?;
        if port.shard_count() > 1 {
            top_level.check_splitting().map_err(|message| ConfigError::for_key("tx_lcores", message))?;
        }
        let mut by_parent = HashMap::new();
        for parent in members.iter().filter(|member| member.is_parent) {
            by_parent.insert(parent.class_id, selector.select_scheduler(Some(&parent.class))?);
        }
        Ok(Self { top_level, by_parent })
    }

    /// Returns the discipline among the children of `parent`, or among the top-level classes for `None`.
    pub(super) fn get_scheduler(&self, parent: Option<ClassId>) -> Scheduler {
        parent.map_or(self.top_level, |parent| self.by_parent[&parent])
    }
}

/// Selects disciplines from the scheduling keys that each group of siblings sets.
struct SchedulerSelector<'a> {
    port: &'a PortConfig,
    /// By the name of the siblings' parent; `None` stands for the port.
    usages: HashMap<Option<&'a str>, Vec<KeyUsage>>,
    is_tree: bool,
}

impl<'a> SchedulerSelector<'a> {
    /// Collects the keys that `port`'s classes set.
    fn new(port: &'a PortConfig) -> Self {
        let parent_names = port.collect_parent_names();
        let parents = port.classes.iter().filter(|class| parent_names.contains(&*class.name));
        let grandparents: HashMap<&str, Option<&str>> =
            parents.map(|class| (&*class.name, class.parent.as_deref())).collect();
        let mut selector =
            SchedulerSelector { port, usages: HashMap::new(), is_tree: !parent_names.is_empty() };
        for (index, class) in port.classes.iter().enumerate() {
            let mut parent = class.parent.as_deref();
            if (PRIORITY_KEY.is_set)(class) {
                selector.record_usage(parent, (&PRIORITY_KEY, index));
            }
            for key in FLAT_PORT_KEYS.iter().filter(|key| (key.is_set)(class)) {
                selector.record_usage(None, (key, index));
            }
            // A reservation holds only if every level above it keeps reservations too.
            while (MIN_RATE_KEY.is_set)(class)
                && selector.record_usage(parent, (&MIN_RATE_KEY, index))
                && let Some(name) = parent
            {
                parent = grandparents.get(name).copied().flatten();
            }
        }
        selector
    }

    /// Records `usage` among the children of `parent`. Returns false if its key was already recorded there.
    fn record_usage(&mut self, parent: Option<&'a str>, usage: KeyUsage) -> bool {
        let usages = self.usages.entry(parent).or_default();
        let is_new = usages.iter().all(|(known, _)| known.key != usage.0.key);
        if is_new {
            usages.push(usage);
        }
        is_new
    }

    /// Selects the discipline among the children of `parent`, or among the top-level classes for `None`. An explicit
    /// `scheduler` wins. Otherwise it is the first of the port's and the automatic disciplines that reads every key in
    /// use there; it fails if there is none.
    fn select_scheduler(&self, parent: Option<&ClassConfig>) -> Result<Scheduler, ConfigError> {
        if let Some(named) = parent.map_or(self.port.scheduler, |parent| parent.scheduler) {
            return Ok(named);
        }
        let parent_name = parent.map(|parent| &*parent.name);
        let mut candidates: Vec<Scheduler> =
            self.port.scheduler.into_iter().chain(Scheduler::AUTOMATIC).collect();
        let usages = self.usages.get(&parent_name).map_or(&[][..], Vec::as_slice);
        for (position, &(key, index)) in usages.iter().enumerate() {
            candidates.retain(|candidate| {
                candidate.reads_key(key.key) && (!self.is_tree || candidate.check_nesting().is_ok())
            });
            if candidates.is_empty() {
                let message = self.describe_conflict(key, &usages[..position], parent_name);
                return Err(ConfigError::for_key(key.name, message).with_list_entry(
                    "class",
                    index,
                    &self.port.classes[index].name,
                ));
            }
        }
        Ok(candidates[0])
    }

    /// Explains why no discipline reads `key` together with the `earlier` keys among the children of `parent`.
    fn describe_conflict(&self, key: &SchedulingKey, earlier: &[KeyUsage], parent: Option<&str>) -> String {
        let name = key.name;
        let owner = parent.map_or("the port".into(), |parent| format!("parent {parent:?}"));
        if self.is_tree && FLAT_PORT_KEYS.iter().any(|flat| flat.key == key.key) {
            return format!(
                "no discipline reads `{name}` on a port with parent classes: remove the key, or set `scheduler` on {owner} to ignore it"
            );
        }
        let describe =
            |&(key, index): &KeyUsage| format!("`{}` of {:?}", key.name, self.port.classes[index].name);
        let others: Vec<String> = earlier.iter().map(describe).collect();
        format!(
            "`{name}` conflicts with {}, since no default discipline reads them together: remove one, or set `scheduler` on {owner}",
            others.join(" and ")
        )
    }
}
