//! The suite that the built-in disciplines pass.

use fairswitch_pipelines::conformance;
use fairswitch_sched::{Definition, Scheduler};

#[test]
fn sfq_passes_conformance_suite() {
    conformance::check(fairswitch_sfq::register());
}

#[test]
#[should_panic(expected = "is not within")]
fn discipline_ignoring_declared_weights_fails_conformance() {
    let [fifo, drr] = ["fifo", "drr"].map(|name| *name.parse::<Scheduler>().unwrap().definition());
    let false_claim = Box::leak(Box::new(Definition { name: "unfair", reads: drr.reads, ..fifo }));
    conformance::check(Scheduler::register(false_claim).unwrap());
}
