//! The example discipline of release 5ac631a, and the calls that its manual shows, still compile and work.

#[rustfmt::skip]
#[allow(unreachable_pub, reason = "the file was the root of a library")]
#[path = "../../../tests/compat/5ac631a/sfq/lib.rs"]
mod released;

use std::process::ExitCode;

use fairswitch_sched::{Decision, Definition};

#[global_allocator]
static ALLOCATOR: fairswitch::Allocator = fairswitch::Allocator;

const _: [fn() -> ExitCode; 2] = [fairswitch::main, fairswitch_lab::main];

/// Names what the manual shows and the example does not use.
#[expect(dead_code, reason = "it only has to compile")]
fn use_documented_items<
    D: fairswitch_sched::ArrivalAware + fairswitch_sched::ChannelAware + fairswitch_sched::Discipline,
>(
    definition: &Definition,
    decision: Decision,
) -> bool {
    let Definition { sets_weights: _, nesting: _, can_be_split: _, .. } = definition;
    let _optional_methods = (D::set_weight, D::turn, D::prefetch, D::predict, D::foresee);
    matches!(decision, Decision::Send { .. } | Decision::Late { .. } | Decision::Wait { .. } | Decision::Idle)
}

#[test]
fn the_released_example_discipline_conforms() {
    let scheduler = released::register();
    assert_eq!("sfq".parse(), Ok(scheduler));
    fairswitch_pipelines::conformance::check(scheduler);
}
