//! Runs all trials of one port in parallel, and merges each class's worst-case observations.
//!
//! A trial is one simulation of adversarial traffic. A class's contract is the token bucket (rate, burst) that its
//! traffic must conform to for its delay bound to hold.

use anyhow::Result;
use fairswitch_pipelines::text::format_table;
use fairswitch_units::Nanos;
use rand::{SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64Mcg;

use super::{
    adversarial::{AdversarialTraffic, PacketBudget, TestedGuarantee},
    port::PortUnderTest,
    reproducer,
    trial::{self, ClassObservation},
};

/// The maximum number of classes that get trials of their own. On a larger port, a sample does.
const MAX_INDIVIDUALLY_TESTED_CLASSES: usize = 24;
/// The number of trials that test several classes at once.
const GROUP_TRIAL_COUNT: usize = 24;
/// The maximum number of classes that one group trial tests.
const MAX_GROUP_CLASSES: usize = 10_000;
/// On a port with more classes, the table shows those closest to a violation.
const MAX_TABLE_ROWS: usize = 40;

/// A guarantee violation, with the traffic and seed that caused it.
pub(crate) struct GuaranteeViolation {
    pub(crate) message: String,
    traffic: AdversarialTraffic,
    seed: u64,
}

impl GuaranteeViolation {
    /// Returns the text of a scenario file that reproduces the violation on `tested_port`.
    pub(crate) fn format_scenario(&self, tested_port: &PortUnderTest) -> Result<String> {
        reproducer::format_scenario(tested_port, &self.traffic, self.seed, &self.message)
    }
}

/// The classes whose guarantees a trial tests.
#[derive(Clone, Copy)]
pub(crate) enum ClassSelection {
    /// The class with this index. The trial's seed selects the rate guarantee or the contract.
    Single(usize),
    /// A random sample of one in N of the classes that have a guarantee.
    SampleOneIn(usize),
}

/// The outcome of one trial, or the merged outcome of several.
pub(crate) struct VerificationResult {
    /// By class index.
    pub(crate) observations: Vec<ClassObservation>,
    /// The violation found by the trial with the lowest seed.
    pub(crate) violation: Option<GuaranteeViolation>,
}

/// Runs the trial that `seed` determines on the classes in `selection`, within `budget`. `tested_port` must have a
/// class with a guarantee.
pub(crate) fn run_seeded_trial(
    tested_port: &PortUnderTest,
    selection: ClassSelection,
    budget: PacketBudget,
    seed: u64,
) -> Result<VerificationResult> {
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    let guaranteed = tested_port.list_guaranteed_classes();
    let selected_classes = match selection {
        ClassSelection::Single(class) => vec![class],
        ClassSelection::SampleOneIn(step) => {
            let count = guaranteed.len().div_ceil(step).min(MAX_GROUP_CLASSES);
            guaranteed.choose_multiple(&mut rng, count).copied().collect()
        }
    };
    let tested_guarantee =
        if seed.is_multiple_of(2) { TestedGuarantee::Rate } else { TestedGuarantee::Contract };
    let traffic = AdversarialTraffic::new(tested_port, &selected_classes, tested_guarantee, budget, &mut rng);
    let observations = trial::run_trial(tested_port, &traffic, seed)?;
    let message = tested_port.classes.iter().zip(&observations).find_map(|(class, observed)| {
        Some(format!(
            "port {:?}: class {:?} {}",
            tested_port.name,
            class.name,
            observed.describe_violation(&class.guarantee)?
        ))
    });
    Ok(VerificationResult {
        observations,
        violation: message.map(|message| GuaranteeViolation { message, traffic, seed }),
    })
}

/// Returns the indices of the classes that get trials of their own: all guaranteed classes or, above
/// `MAX_INDIVIDUALLY_TESTED_CLASSES`, those with extreme guarantees and an evenly spaced sample.
fn select_individually_tested_classes(tested_port: &PortUnderTest) -> Vec<usize> {
    let guaranteed_classes = tested_port.list_guaranteed_classes();
    let guarantee = |class: &&usize| &tested_port.classes[**class].guarantee;
    let extremes = [
        guaranteed_classes.iter().min_by_key(|class| guarantee(class).rate),
        guaranteed_classes.iter().max_by_key(|class| guarantee(class).rate),
        guaranteed_classes.iter().min_by_key(|class| guarantee(class).delay.unwrap_or(Nanos(u64::MAX))),
        guaranteed_classes.iter().max_by_key(|class| guarantee(class).contract),
    ];
    let step = if guaranteed_classes.len() <= MAX_INDIVIDUALLY_TESTED_CLASSES {
        1
    } else {
        guaranteed_classes.len().div_ceil(MAX_INDIVIDUALLY_TESTED_CLASSES / 4)
    };
    let mut selected: Vec<usize> =
        guaranteed_classes.iter().step_by(step).chain(extremes.into_iter().flatten()).copied().collect();
    selected.sort_unstable();
    selected.dedup();
    selected
}

/// Runs all trials of `tested_port`, each within `budget` and with a seed derived from `seed`. The result does not
/// depend on the number of cores.
pub(crate) fn run_trial_set(
    tested_port: &PortUnderTest,
    budget: PacketBudget,
    seed: u64,
) -> Result<VerificationResult> {
    let single_classes = select_individually_tested_classes(tested_port);
    let trials_per_class =
        (2 * MAX_INDIVIDUALLY_TESTED_CLASSES / single_classes.len().max(1)).clamp(2, 8) & !1;
    let group_trials = (0..if single_classes.is_empty() { 0 } else { GROUP_TRIAL_COUNT })
        .map(|trial| ClassSelection::SampleOneIn([1, 2, 2, 10][trial / 2 % 4]));
    let single_trials = single_classes
        .iter()
        .flat_map(|&class| std::iter::repeat_n(ClassSelection::Single(class), trials_per_class));
    let trials: Vec<ClassSelection> = single_trials.chain(group_trials).collect();

    let mut merged = VerificationResult {
        observations: vec![ClassObservation::default(); tested_port.classes.len()],
        violation: None,
    };

    let run_one_trial = |trial_index: usize| {
        run_seeded_trial(
            tested_port,
            trials[trial_index],
            budget,
            ((seed % (1 << 48)) << 10) + trial_index as u64,
        )
    };
    let label = format!("verifying port {:?}", tested_port.name);
    crate::parallel::run_jobs(label, trials.len(), run_one_trial, |_, result| {
        for (worst, observation) in merged.observations.iter_mut().zip(result.observations) {
            worst.merge(observation);
        }
        merged.violation = merged
            .violation
            .take()
            .into_iter()
            .chain(result.violation)
            .min_by_key(|violation| violation.seed);
    })?;
    Ok(merged)
}

impl VerificationResult {
    /// Formats each class's guarantee next to its worst observed values.
    pub(super) fn format_table(&self, tested_port: &PortUnderTest) -> String {
        let guaranteed = tested_port.list_guaranteed_classes();
        let tested = guaranteed.iter().filter(|&&class| self.observations[class].is_tested()).count();
        let scheduler = tested_port.plan.get_scheduler(tested_port.port);
        let heading = format!("port {:?}: {:#}, {scheduler}", tested_port.name, tested_port.rate);
        if guaranteed.is_empty() {
            return format!("{heading}: no class is guaranteed anything\n");
        }
        let mut shown = guaranteed.clone();
        shown.sort_by(|&a, &b| {
            self.compute_bound_ratio(tested_port, b).total_cmp(&self.compute_bound_ratio(tested_port, a))
        });
        shown.truncate(MAX_TABLE_ROWS);
        shown.sort_unstable();
        let cell =
            |value: Option<&dyn std::fmt::Display>| value.map_or("-".into(), |value| format!("{value:#}"));
        let row = |&class: &usize| {
            let class_under_test = &tested_port.classes[class];
            let observed = &self.observations[class];
            let mut row = vec![class_under_test.name.clone()];
            row.extend(
                [&class_under_test.guarantee.rate, &observed.min_rate]
                    .map(|rate| cell(rate.as_ref().map(|value| value as _))),
            );
            row.push(
                observed
                    .lost_and_offered_packets
                    .map_or("-".into(), |(lost, offered)| format!("{lost} of {offered}")),
            );
            let spans = [
                &class_under_test.guarantee.delay,
                &observed.max_delay,
                &class_under_test.guarantee.jitter,
                &observed.max_jitter,
            ];
            row.extend(spans.map(|span| cell(span.as_ref().map(|value| value as _))));
            let status = if observed.is_tested() { "kept" } else { "not tested" };
            row.push(
                observed.describe_violation(&class_under_test.guarantee).map_or(status, |_| "BROKEN").into(),
            );
            row
        };
        let headings =
            ["class", "rate", "least seen", "lost", "delay", "worst seen", "jitter", "worst seen", ""];
        let mut text =
            format!("{heading}: {tested} of {} classes with a guarantee tested\n", guaranteed.len());
        text += &format_table(&headings, 1, shown.iter().map(row));
        if guaranteed.len() > shown.len() {
            text += &format!(
                "... and {} more classes, all further from a violation\n",
                guaranteed.len() - shown.len()
            );
        }
        text
    }

    /// Returns the larger of guaranteed / observed rate and observed / guaranteed delay for `class`, so 1 is at the
    /// bound. Returns 0 if neither was measured, and infinity if a guarantee was violated.
    fn compute_bound_ratio(&self, tested_port: &PortUnderTest, class: usize) -> f64 {
        let guarantee = &tested_port.classes[class].guarantee;
        let observed = &self.observations[class];
        let rate = guarantee
            .rate
            .zip(observed.min_rate)
            .map_or(0.0, |(min_rate, observed)| min_rate.0 as f64 / observed.0 as f64);
        let delay = observed
            .max_delay
            .zip(guarantee.delay)
            .map_or(0.0, |(observed, max_delay)| observed.as_secs_f64() / max_delay.as_secs_f64());
        if observed.describe_violation(guarantee).is_some() { f64::INFINITY } else { rate.max(delay) }
    }
}
