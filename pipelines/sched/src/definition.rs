//! The descriptor of a discipline: its name, configuration keys, constructor, guarantees and capabilities.

use crate::{AnyDiscipline, Guarantee, Level};

macro_rules! define_keys {
    ($($variant:ident = $name:literal,)*) => {
        /// A configuration key that a discipline can read. The keys that it reads decide which admission tests and
        /// warnings apply, and which parts of a [`crate::ClassSpec`] are filled in.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Key { $(#[doc = concat!("The key `", $name, "`.")] $variant,)* }

        const KEY_NAMES: &[&str] = &[$($name,)*];
    };
}

define_keys! {
    Weight = "weight",
    Quantum = "quantum",
    Priority = "priority",
    MinRate = "min_rate",
    Burst = "burst",
    Delay = "delay",
    Jitter = "jitter",
    Period = "period",
    Protection = "protection",
    Frames = "frames",
    Channel = "channel",
    CreditLimit = "credit_limit",
    RetryPeriod = "retry_period",
    PowerFactor = "power_factor",
    LeadShare = "lead_share",
}

/// A set of configuration keys, in display order.
#[derive(Clone, Copy, Debug)]
pub struct Keys {
    names: [&'static str; KEY_NAMES.len()],
    count: usize,
    key_mask: u32,
}

impl Keys {
    /// Creates a set from `keys`, which must not contain duplicates.
    pub const fn of(keys: &[Key]) -> Keys {
        let mut set = Keys { names: [""; KEY_NAMES.len()], count: 0, key_mask: 0 };
        while set.count < keys.len() {
            let key = keys[set.count] as usize;
            set.names[set.count] = KEY_NAMES[key];
            set.count += 1;
            set.key_mask |= 1 << key;
        }
        set
    }

    /// Returns the keys' names in display order.
    pub(crate) fn names(&self) -> &[&'static str] {
        &self.names[..self.count]
    }

    pub(crate) fn contains(&self, key: Key) -> bool {
        self.key_mask >> key as u32 & 1 == 1
    }
}

/// Whether a discipline can be part of a class tree.
#[derive(Clone, Copy, Debug)]
pub enum Nesting {
    /// The discipline needs only the cost of each head packet, and selects a class whenever one is backlogged.
    Allowed,
    /// The discipline cannot be nested. The string is the reason, shown after "NAME cannot be in a tree: ".
    Refused(&'static str),
}

impl Nesting {
    pub(crate) const NEEDS_DEADLINES: Nesting =
        Nesting::Refused("it needs each packet's deadline, and a parent has none");
    pub(crate) const NEEDS_CHANNELS: Nesting =
        Nesting::Refused("it tracks each class's channel, and a parent has none");
    pub(crate) const NEEDS_ARRIVALS: Nesting = Nesting::Refused(
        "it orders packets by arrival time, and a parent's next packet is not known in advance",
    );
}

/// A discipline's entry in the registry. End the struct literal with `..Definition::PLAIN`, so that fields added in
/// later releases take their defaults.
#[derive(Clone, Copy)]
pub struct Definition {
    /// The name in configurations and flags.
    pub name: &'static str,
    /// One sentence on what the discipline guarantees, printed by `fairswitch schedulers`.
    pub summary: &'static str,
    /// The configuration keys that the discipline reads.
    pub reads: Keys,
    /// Creates an instance with no class backlogged. Runs on the control thread, and must allocate all the memory
    /// that the instance will need.
    pub build: fn(&Level) -> AnyDiscipline,
    /// Computes each class's guarantee, indexed by class id. `check` prints the result, and queues are sized from
    /// it.
    pub guarantees: fn(&Level) -> Vec<Guarantee>,
    /// Computes the maximum bytes that each class may send consecutively, indexed by class id. A class with a
    /// ceiling may accumulate credit for twice that amount.
    pub turns: fn(&Level) -> Vec<f64>,
    /// Whether `turns` is `quantum` times the ratio of a class's weight to the minimum weight.
    pub has_rounds: bool,
    /// Whether [`crate::Discipline::set_weight`] is implemented. If not, a weight change rebuilds the discipline.
    pub sets_weights: bool,
    /// Whether the discipline sends whenever a class without `jitter` is backlogged. An idle port may then bypass
    /// it.
    pub is_work_conserving: bool,
    /// For a discipline that reads `period`, the number of periods by which rounding can shorten a `delay`.
    /// Admission control allows for them.
    pub periods_lost: u32,
    /// Whether the discipline can be part of a class tree.
    pub nesting: Nesting,
    /// Whether several lcores can share a port. The discipline must allow nesting, and keep any two backlogged
    /// classes within twice `turns` plus one packet of their weighted shares.
    pub can_be_split: bool,
}

impl Definition {
    /// The defaults: no keys, no guarantees and no capabilities. `build` panics, so it must be overridden.
    pub const PLAIN: Definition = Definition {
        name: "",
        summary: "",
        reads: Keys::of(&[]),
        build: |_| panic!("a discipline's definition must give `build`"),
        guarantees: |level| vec![Guarantee::default(); level.class_count()],
        turns: |level| vec![0.0; level.class_count()],
        has_rounds: false,
        sets_weights: false,
        is_work_conserving: false,
        periods_lost: 1,
        nesting: Nesting::Refused("its definition does not allow that"),
        can_be_split: false,
    };

    /// The defaults for this crate's disciplines.
    pub(crate) const BUILT_IN: Definition = Definition {
        sets_weights: true,
        is_work_conserving: true,
        nesting: Nesting::NEEDS_ARRIVALS,
        ..Definition::PLAIN
    };
}
