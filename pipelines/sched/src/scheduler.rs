//! The registry of disciplines, with lookup by name.

use std::{
    fmt,
    str::FromStr,
    sync::{PoisonError, RwLock},
};

use fairswitch_units::{serde_as_text, text::format_suggestion};

use crate::{
    AnyDiscipline, Definition, Guarantee, Key, Level, Nesting,
    disciplines::built_in::{self, BUILT_IN, RECOMMENDED},
};

/// The disciplines that other crates have added.
static REGISTERED_SCHEDULERS: RwLock<Vec<Scheduler>> = RwLock::new(Vec::new());

/// A handle to a built-in or registered discipline's [`Definition`]. It is parsed from the discipline's name.
#[derive(Clone, Copy)]
pub struct Scheduler(&'static Definition);

impl Scheduler {
    /// The discipline of a port that specifies none, unless its classes set a key that requires another.
    pub const DEFAULT: Scheduler = Scheduler(&built_in::DRR);

    /// The candidates for a port or parent that names no discipline, in order of preference.
    pub const AUTOMATIC: [Scheduler; 7] = [
        Scheduler::DEFAULT,
        Scheduler(&built_in::PRIORITY),
        Scheduler::FOR_RATES,
        Scheduler::FOR_DEADLINES,
        Scheduler(&built_in::GWDFQ),
        Scheduler(&built_in::ELF),
        Scheduler(&built_in::CIF_Q),
    ];

    /// The discipline that messages suggest when the configured one cannot guarantee a `min_rate`.
    pub const FOR_RATES: Scheduler = Scheduler(&built_in::GFQ);

    /// The discipline that messages suggest when the configured one cannot guarantee a `delay` or a `jitter`.
    pub const FOR_DEADLINES: Scheduler = Scheduler(&built_in::DMGFQ);

    /// Returns the built-in disciplines, followed by the registered ones.
    pub fn all() -> impl Iterator<Item = Scheduler> {
        let registered = REGISTERED_SCHEDULERS.read().unwrap_or_else(PoisonError::into_inner).clone();
        BUILT_IN.iter().map(|&definition| Scheduler(definition)).chain(registered)
    }

    /// Registers `definition` for the lifetime of the process, so that configurations and flags can name it. Returns
    /// an error if its name is empty or already in use.
    pub fn register(definition: &'static Definition) -> Result<Scheduler, String> {
        let mut registered = REGISTERED_SCHEDULERS.write().unwrap_or_else(PoisonError::into_inner);
        let mut others = BUILT_IN.iter().copied().chain(registered.iter().map(|other| other.0));
        if definition.name.is_empty() || others.any(|other| other.name.eq_ignore_ascii_case(definition.name))
        {
            return Err(format!("discipline name {:?} is empty or already registered", definition.name));
        }
        registered.push(Scheduler(definition));
        Ok(Scheduler(definition))
    }

    /// Returns the name that configurations and flags use.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// Returns one sentence on what the discipline guarantees.
    pub fn summary(self) -> &'static str {
        self.0.summary
    }

    /// Returns whether the discipline is recommended for common use. The others mainly exist for comparison.
    pub fn is_recommended(self) -> bool {
        RECOMMENDED.iter().any(|definition| definition.name == self.name())
    }

    /// Returns whether the discipline is defined in this crate.
    pub fn is_built_in(self) -> bool {
        BUILT_IN.iter().any(|definition| definition.name == self.name())
    }

    /// Returns the names of the configuration keys that the discipline reads.
    pub fn keys(self) -> &'static [&'static str] {
        self.0.reads.names()
    }

    /// Returns whether the discipline reads `key`.
    pub fn reads_key(self, key: Key) -> bool {
        self.0.reads.contains(key)
    }

    /// Returns the discipline's descriptor.
    pub fn definition(self) -> &'static Definition {
        self.0
    }

    /// Checks that the discipline can be part of a tree. The error gives the reason and lists the alternatives.
    pub fn check_nesting(self) -> Result<(), String> {
        let Nesting::Refused(reason) = self.0.nesting else { return Ok(()) };
        let choices: Vec<_> =
            Scheduler::all().filter(|other| other.can_nest()).map(Scheduler::name).collect();
        Err(format!("{self} cannot be in a tree: {reason}. These can: {}", choices.join(", ")))
    }

    /// Checks that several lcores can share a port under the discipline. The error gives the reason and lists the
    /// alternatives.
    pub fn check_splitting(self) -> Result<(), String> {
        let can_be_split = |scheduler: &Scheduler| scheduler.0.can_be_split && scheduler.can_nest();
        if can_be_split(&self) {
            return Ok(());
        }
        let reason = if self.reads_key(Key::Delay) {
            "it orders all classes' packets by deadline"
        } else if self.reads_key(Key::Priority) {
            "a packet must wait for those of a better priority on every other lcore"
        } else {
            "its order depends on the packets of all classes"
        };
        let choices: Vec<_> = Scheduler::all().filter(can_be_split).map(Scheduler::name).collect();
        Err(format!("{self} cannot be split among lcores: {reason}. These can: {}", choices.join(", ")))
    }

    pub(crate) fn can_nest(self) -> bool {
        matches!(self.0.nesting, Nesting::Allowed)
    }

    /// Returns the guarantee of each class of `level`, indexed by class id.
    pub fn compute_guarantees(self, level: &Level) -> Vec<Guarantee> {
        (self.0.guarantees)(level)
    }

    /// Creates an instance for `level`, with no class backlogged.
    pub fn build(self, level: &Level) -> AnyDiscipline {
        (self.0.build)(level)
    }
}

impl PartialEq for Scheduler {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl FromStr for Scheduler {
    type Err = String;

    fn from_str(name: &str) -> Result<Scheduler, String> {
        Scheduler::all().find(|scheduler| scheduler.name().eq_ignore_ascii_case(name.trim())).ok_or_else(
            || {
                format!(
                    "unknown scheduler {name:?}: {}",
                    format_suggestion(name, Scheduler::all().map(Scheduler::name))
                )
            },
        )
    }
}

impl fmt::Display for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Debug for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

serde_as_text!(Scheduler, "the name of a scheduler");
