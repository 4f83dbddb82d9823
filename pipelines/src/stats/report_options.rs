//! Which classes a report lists, and in what detail.

use fairswitch_datapath::egress::ClassCounters;
use fairswitch_sched::ClassId;
use fairswitch_units::Time;

use super::history::PortHistory;
use crate::plan::PortPlan;

/// Selects the content of a report. The default is every class, without histograms.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ReportOptions {
    /// List only the classes that have had a packet in the last five minutes, and their parents. Sums still cover all
    /// classes.
    pub active_only: bool,
    /// Include each class's delay histogram, which [`super::PrometheusMetrics`] exports.
    pub histograms: bool,
}

impl ReportOptions {
    /// Returns a predicate on class ids that is true for the classes of `port` to list at `now`. `counters` is indexed
    /// by class id.
    pub(super) fn build_class_filter(
        self,
        port: &PortPlan,
        history: &PortHistory,
        counters: &[ClassCounters],
        now: Time,
    ) -> impl Fn(ClassId) -> bool {
        let active = self.active_only.then(|| {
            let mut active: Vec<bool> =
                counters.iter().zip(0..).map(|(counters, id)| history.is_active(id, counters, now)).collect();
            active.resize(port.tree().class_count(), false);
            for (parent, children) in port.tree().iter_bottom_up() {
                active[parent as usize] = children.iter().any(|&child| active[child as usize]);
            }
            active
        });
        move |class_id| active.as_ref().is_none_or(|active| active[class_id as usize])
    }
}
