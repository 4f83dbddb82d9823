//! Admission control for deadlines, which the thesis leaves open. Each error suggests a value that would be admitted.
//!
//! A *contract* is a class's token bucket (`min_rate` and `burst`). Its *demand bound* is the most bytes that can fall
//! due within an interval. Its *window* is the time in which a packet may be sent: `delay`, or `jitter` if less.

use fairswitch_sched::{ClassSpec, Contract, DemandBound, Key, Link, Timing, find_overloads};
use fairswitch_units::{Nanos, Size};

use super::class_tree::ClassTree;
use crate::config::{ConfigError, ensure_valid};

/// Returns the shortest interval in which `demands` can exceed what `link` sends, and the demand in that interval.
fn find_first_overload(link: &Link, demands: Vec<DemandBound>) -> Option<(Nanos, Size)> {
    find_overloads(link, 0, demands).next().map(|overload| (overload.min_interval, overload.demand))
}

/// Returns the smallest value in `low..=high` that satisfies `predicate`, which must hold for all greater values too.
/// Returns `None` if `high` does not satisfy it.
fn bisect_min(mut low: u64, mut high: u64, predicate: impl Fn(u64) -> bool) -> Option<u64> {
    predicate(high).then(|| {
        while low < high {
            let middle = low.midpoint(high);
            if predicate(middle) { high = middle } else { low = middle + 1 }
        }
        low
    })
}

/// Returns the period of the discipline of `tree`, if it works in periods.
fn get_period(tree: &ClassTree) -> Option<Nanos> {
    tree.scheduler().reads_key(Key::Period).then_some(tree.link().period)
}

/// Returns the demand bound of `spec` on `link`, allowing for idle sleep and for the discipline's rounding to periods.
/// Returns `None` for a class without a contract and a deadline.
fn compute_demand(tree: &ClassTree, spec: &ClassSpec, link: &Link) -> Option<DemandBound> {
    let rounding_loss = get_period(tree)
        .map(|period| Nanos(period.0 * u64::from(tree.scheduler().definition().periods_lost)));
    Some(DemandBound::from_class(spec, link, rounding_loss)?.with_latency(tree.max_idle_sleep()))
}

/// Whether the discipline of `tree` enforces a `delay` for any class.
pub(crate) fn has_deadlines(tree: &ClassTree) -> bool {
    tree.class_specs().iter().any(|spec| spec.timing.is_some())
}

/// Rejects a class of `tree` whose window is shorter than two periods, and so might contain no whole period. It applies
/// only to a discipline that works in periods.
pub(super) fn check_windows(tree: &ClassTree) -> Result<(), ConfigError> {
    let Some(period) = get_period(tree) else { return Ok(()) };
    let scheduler = tree.scheduler();
    for (index, (class, spec)) in tree.iter_classes().enumerate() {
        let Some(window) = spec.timing.map(Timing::window_length) else { continue };
        let key = if class.jitter == Some(window) { "jitter" } else { "delay" };
        let max_period = Nanos(window.0 / 2);
        ensure_valid(window.0 >= 2 * period.0, key, || {
            format!(
                "{scheduler} needs a window of two periods, but {window} is less with a `period` of {period}: \
                 set it to {max_period} or less"
            )
        })
        .map_err(|error| error.with_list_entry("class", index, &class.name))?;
    }
    Ok(())
}

/// Whether the contracts of `tree` can demand more bytes within some interval than the link sends in that interval.
pub(super) fn has_deadline_overload(tree: &ClassTree) -> bool {
    let link = &tree.link().scheduled();
    let demands = tree.class_specs().iter().filter_map(|spec| compute_demand(tree, spec, link));
    find_first_overload(link, demands.collect()).is_some()
}

/// Fails for the first class of `tree` whose deadlines cannot be guaranteed together with those of the earlier classes.
pub(super) fn check_deadlines(tree: &ClassTree) -> Result<(), ConfigError> {
    let classes: Vec<_> = tree.iter_classes().collect();
    if let Some(index) = classes.iter().position(|(_, spec)| spec.timing.is_some() && spec.contract.is_none())
    {
        let message = "it has a `delay` but no `min_rate`, so nothing bounds what it sends";
        return Err(ConfigError::for_key("delay", message).with_list_entry(
            "class",
            index,
            &classes[index].0.name,
        ));
    }
    let link = &tree.link().scheduled();
    // Tests the classes before `index` together with `candidate`.
    let find_overload = |index: usize, candidate: &ClassSpec| {
        let specs = classes[..index].iter().map(|&(_, spec)| spec).chain([candidate]);
        find_first_overload(link, specs.filter_map(|spec| compute_demand(tree, spec, link)).collect())
    };
    let is_overloaded = |index: u64| find_overload(index as usize, classes[index as usize].1).is_some();
    let Some(index) = bisect_min(0, classes.len() as u64 - 1, is_overloaded) else { return Ok(()) };
    let index = index as usize;
    let (class, spec) = classes[index];
    let Some(((interval, demand), (timing, contract))) =
        find_overload(index, spec).zip(spec.timing.zip(spec.contract))
    else {
        return Ok(());
    };

    let key = if timing.jitter == Some(timing.window_length()) { "jitter" } else { "delay" };
    let is_admitted = |timing, contract| {
        let mut candidate = spec.clone();
        candidate.timing = Some(timing);
        candidate.contract = Some(contract);
        find_overload(index, &candidate).is_none()
    };
    let suggestion = suggest_admissible_values(key, timing, contract, link, is_admitted);
    let capacity = link.rate.compute_size_in(interval);
    let idle_sleep = tree.max_idle_sleep();
    let sleep_note =
        if idle_sleep.0 > 0 { format!(" after a `rest` of {idle_sleep}") } else { String::new() };
    let message = format!(
        "its deadlines cannot be met{sleep_note}: {demand} can fall due within {interval}, in which the link sends {capacity}; {suggestion} would fit"
    );
    Err(ConfigError::for_key(key, message).with_list_entry("class", index, &class.name))
}

/// Describes the smallest value of `key` and the largest `burst` for which `is_admitted` accepts a class that was
/// rejected with `timing` and `contract`. `key` is `delay` or `jitter`. If neither change is enough, suggests a higher
/// port `rate`.
fn suggest_admissible_values(
    key: &str,
    timing: Timing,
    contract: Contract,
    link: &Link,
    is_admitted: impl Fn(Timing, Contract) -> bool,
) -> String {
    let widen_window = |window: Nanos| Timing {
        delay: timing.delay.max(window),
        jitter: timing.jitter.map(|jitter| jitter.max(window)),
        ..timing
    };
    let mut suggestions = Vec::new();
    let min_window_us = bisect_min(timing.window_length().0.div_ceil(1000), 3_600_000_000, |window_us| {
        is_admitted(widen_window(Nanos(1000 * window_us)), contract)
    });
    if let Some(window) = min_window_us.map(|window_us| Nanos(1000 * window_us)) {
        suggestions.push(if key == "jitter" && window > timing.delay {
            format!("a `delay` and a `jitter` of {window}")
        } else {
            format!("a `{key}` of {window}")
        });
    }
    let min_rejected_burst = bisect_min(1, contract.bucket_depth(link), |burst| {
        !is_admitted(timing, Contract { burst, ..contract })
    });
    if let Some(max_burst) = min_rejected_burst.map(|burst| burst - 1)
        && max_burst >= u64::from(link.min_cost)
    {
        suggestions.push(format!("a `burst` of {}", Size(max_burst)));
    }
    if suggestions.is_empty() { "a higher `rate`".into() } else { suggestions.join(" or ") }
}
