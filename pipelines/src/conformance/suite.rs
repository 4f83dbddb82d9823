//! The list of conformance tests, from which [`check`] and one unit test for each are generated.

use fairswitch_sched::Scheduler;

use super::{guarantees, service};

macro_rules! suite {
    ($($module:ident::$test:ident,)*) => {
        /// Runs all conformance tests on `scheduler`, a built-in or registered discipline. Its definition selects the
        /// checks: weighted shares if it reads `weight`, no idle link if it is work-conserving, and every delay bound
        /// that it guarantees.
        ///
        /// # Panics
        ///
        /// At the first failing test, with the parameters of the failing case.
        pub fn check(scheduler: Scheduler) {
            $($module::$test(scheduler);)*
        }

        $(#[test]
        fn $test() {
            Scheduler::all().for_each($module::$test);
        })*
    };
}

suite! {
    service::packets_are_conserved_in_order_and_link_never_idles,
    service::backlogged_classes_share_by_weight,
    service::low_weight_classes_share_fairly_while_high_weight_class_is_idle,
    service::zero_weight_class_gets_only_unused_capacity,
    service::excess_over_reservations_is_shared_by_weight,
    service::live_weight_change_updates_shares,
    service::reconfiguration_under_load_causes_no_loss_or_reordering,
    service::shares_hold_across_clock_wrap_and_long_idle_periods,
    guarantees::delay_bounds_hold_on_random_ports,
    guarantees::delay_bounds_hold_with_3000_small_backlogged_classes,
}
