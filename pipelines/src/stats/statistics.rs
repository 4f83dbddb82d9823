//! Combines the counters of all threads and the delay samples into reports.
//!
//! A sweep is one periodic reading of the counters of all of a port's classes. A retired class is one that was removed
//! from the configuration and whose queue has drained.

use std::collections::{HashMap, HashSet};

use fairswitch_datapath::{
    egress::{ClassCounters, ColdCounters, Samples, Shards},
    ingress::IngressCounters,
    packet::{DropCounters, Packet, PortId},
};
use fairswitch_sched::ClassId;
use fairswitch_units::Time;

use super::{
    delay_buckets::DelayBuckets,
    delays::DelayHistograms,
    history::PortHistory,
    parent_offsets::ParentCounterOffsets,
    query::{ClassQuery, QueryMatches},
    report::{ChannelReport, ChannelState, ClassReport, DropCounts, PortReport, Report},
    report_options::ReportOptions,
};
use crate::{
    config::{ClassConfig, ConfigError},
    plan::{Plan, PlannedClass, PortPlan},
};

/// The maximum number of prefixes that a query result lists for each class.
const MAX_LISTED_PREFIXES: usize = 8;

/// The part of a switch's statistics that is kept off the data path.
pub struct Statistics {
    ports: Vec<PortStatistics>,
}

/// The statistics of one port that the control thread keeps.
#[derive(Default)]
struct PortStatistics {
    delays: DelayHistograms,
    /// The summed counters of removed classes.
    retired_counters: ClassCounters,
    parent_offsets: ParentCounterOffsets,
    history: PortHistory,
}

fn collect_drop_counts<const N: usize>(drops: &DropCounters<N>) -> DropCounts {
    drops.iter_nonzero().map(|(reason, count)| (reason.into(), count)).collect()
}

/// Returns the channel state of `class` at `now`, or `None` if it has no emulated channel and none was reported bad.
fn build_channel_report(class: &ClassConfig, counters: &ClassCounters, now: Time) -> Option<ChannelReport> {
    let ColdCounters { failed_tries, is_reported_bad, .. } = counters.cold;
    let emulated = crate::plan::build_emulated_channel(class).map(|mut channel| channel.is_bad(now));
    let state =
        if is_reported_bad || emulated == Some(true) { ChannelState::Bad } else { ChannelState::Good };
    (emulated.is_some() || is_reported_bad || failed_tries > 0).then_some(ChannelReport {
        state,
        failed_tries,
        credit_bytes: counters.credit,
    })
}

/// Returns the summed counters of each parent of `port`. `leaves` is indexed by class id.
fn sum_parent_counters(port: &PortPlan, leaves: &[ClassCounters]) -> HashMap<ClassId, ClassCounters> {
    let mut sums = HashMap::new();
    for (parent, children) in port.tree().iter_bottom_up() {
        let mut sum = ClassCounters::none();
        for child in children.iter() {
            sum.absorb(sums.get(child).unwrap_or(&leaves[*child as usize]));
        }
        sums.insert(parent, sum);
    }
    sums
}

impl Statistics {
    /// Empty statistics for the ports of `plan`.
    pub fn new(plan: &Plan) -> Self {
        let port = |port| {
            let mut statistics = PortStatistics::default();
            statistics.parent_offsets.sync_parents(port);
            statistics
        };
        Self { ports: plan.ports().iter().map(port).collect() }
    }

    /// Drains `samples`, taken on `port`, into the delay histograms.
    pub fn record_samples(&mut self, plan: &Plan, port: PortId, samples: &mut Samples) {
        self.ports[port].delays.record_samples(samples, plan.ports()[port].tree().class_count());
    }

    /// Adds the final counters of the `retired` classes to their parents and to `port`, and frees their ids. The
    /// port's samples must have been recorded since [`fairswitch_datapath::egress::Egress::retire`] returned these
    /// counters.
    pub fn retire_classes(&mut self, plan: &mut Plan, port: PortId, retired: &[(u32, ClassCounters)]) {
        let statistics = &mut self.ports[port];
        for (class_id, counters) in retired {
            statistics.retired_counters.absorb(counters);
            statistics.parent_offsets.record_removal(
                &plan.ports()[port],
                *class_id,
                counters,
                &statistics.delays.get_buckets(*class_id),
            );
            statistics.delays.remove_class(*class_id);
            statistics.history.remove_class(*class_id);
        }
        let class_ids: HashSet<u32> = retired.iter().map(|&(class_id, _)| class_id).collect();
        plan.release_drained_classes(port, |class_id| class_ids.contains(&class_id));
    }

    /// Records the hierarchy of `port` after a rebuild, so that moving a class decreases no parent's counters.
    /// `read_counters` returns the counters of the given class ids.
    pub fn sync_hierarchy(
        &mut self,
        plan: &Plan,
        port: PortId,
        read_counters: impl FnOnce(&[u32]) -> Vec<ClassCounters>,
    ) {
        let statistics = &mut self.ports[port];
        let port = &plan.ports()[port];
        let moved = statistics.parent_offsets.find_moved_leaves(port);
        for (&class_id, counters) in moved.iter().zip(read_counters(&moved)) {
            statistics.parent_offsets.record_move(
                port,
                class_id,
                counters,
                &statistics.delays.get_buckets(class_id),
            );
        }
        statistics.parent_offsets.sync_parents(port);
    }

    /// Returns the number of history points for each class of `port`, or `None` if there is no status page to show
    /// them.
    fn get_history_length(plan: &Plan, port: PortId) -> Option<usize> {
        plan.config().switch.metrics.map(|_| PortHistory::compute_history_length(&plan.ports()[port]))
    }

    /// Records one chunk of a sweep over `port`: the `counters` of the class ids from `first_class_id` on, read at
    /// `now`. Sweeps produce the `recent` values of reports. Returns the port's number of class ids; the chunk that
    /// reaches it ends the sweep.
    pub fn record_sweep_chunk(
        &mut self,
        plan: &Plan,
        port: PortId,
        first_class_id: usize,
        counters: &[ClassCounters],
        now: Time,
    ) -> usize {
        let history_length = Self::get_history_length(plan, port);
        let statistics = &mut self.ports[port];
        let port = &plan.ports()[port];
        for (counters, class_id) in
            counters.iter().zip(first_class_id as ClassId..).filter(|(counters, _)| counters.offered() > 0)
        {
            statistics.history.record_leaf(
                port,
                class_id,
                counters,
                statistics.delays.take_window(class_id),
                history_length,
                now,
            );
        }
        if first_class_id + counters.len() >= port.tree().class_count() {
            statistics.history.finish_sweep(port, history_length, now);
        }
        port.tree().class_count()
    }

    /// Builds the report at `now` with the content that `options` selects. `ingresses` holds each ingress's counters
    /// by port, and `egresses` each port's counters by class id.
    pub fn build_report(
        &self,
        options: ReportOptions,
        plan: &Plan,
        now: Time,
        ingresses: &[Vec<IngressCounters>],
        egresses: &[Vec<ClassCounters>],
    ) -> Report {
        let ports = (0..plan.ports().len())
            .map(|port| self.build_port_report(options, plan, port, now, ingresses, &egresses[port]))
            .collect();
        Report { elapsed_s: (now - Time::ZERO).as_secs_f64(), ports, ..Report::default() }
    }

    /// Builds a report of the classes that match `query`, each with its guarantee and addresses. `egresses` holds each
    /// port's counters by class id, and may be empty for a port that `query` excludes.
    pub fn query_classes(
        &self,
        plan: &Plan,
        query: &ClassQuery,
        now: Time,
        ingresses: &[Vec<IngressCounters>],
        egresses: &[Vec<ClassCounters>],
    ) -> Result<Report, ConfigError> {
        let selected_port = query.port.as_deref().map(|name| plan.config().find_port_id(name)).transpose()?;
        let port = |id: PortId| {
            let statistics = &self.ports[id];
            let port = &plan.ports()[id];
            let QueryMatches { member_indices, exact_match_indices, total_count } =
                query.select_classes(port, &statistics.history, now);
            let has_parent = member_indices.iter().any(|&index| port.tree().members()[index].is_parent);
            let parent_delays = if has_parent {
                statistics.delays.aggregate_parents(port)
            } else {
                DelayHistograms::default()
            };
            let get_guarantee = plan.ports()[id].build_guarantee_lookup();
            let sums = if has_parent { sum_parent_counters(port, &egresses[id]) } else { HashMap::new() };
            let class = |&index: &usize| {
                let member = &port.tree().members()[index];
                let counters = sums.get(&member.class_id).unwrap_or(&egresses[id][member.class_id as usize]);
                let has_history = query.history && exact_match_indices.contains(&index);
                ClassReport {
                    guaranteed: Some(get_guarantee(index)),
                    addresses: member
                        .class
                        .iter_prefixes()
                        .take(MAX_LISTED_PREFIXES)
                        .map(ToString::to_string)
                        .collect(),
                    is_found: exact_match_indices.contains(&index),
                    history: if has_history {
                        statistics.history.get_class_history(member.class_id)
                    } else {
                        Vec::new()
                    },
                    ..statistics.build_class_report(port, member, counters, &parent_delays, now)
                }
            };
            PortReport {
                classes: member_indices.iter().map(class).collect(),
                matched: Some(total_count as u64),
                history: if query.history { statistics.history.get_port_history() } else { Vec::new() },
                ..statistics.build_port_summary(plan, id, ingresses, &egresses[id])
            }
        };
        let ports = (0..plan.ports().len())
            .filter(|&id| selected_port.is_none_or(|selected_port| selected_port == id))
            .map(port)
            .collect();
        Ok(Report { elapsed_s: (now - Time::ZERO).as_secs_f64(), ports, ..Report::default() })
    }

    /// Builds the reports of all classes of `port`, reading the counters directly from `egress`.
    pub fn build_class_reports<P: Packet>(
        &self,
        plan: &Plan,
        port: PortId,
        now: Time,
        egress: &Shards<P>,
    ) -> Vec<ClassReport> {
        self.build_port_report(ReportOptions::default(), plan, port, now, &[], &egress.counters()).classes
    }

    /// Builds the report of port `id` with the classes that `options` selects, including removed ones that are still
    /// draining. `egress` holds the port's counters by class id.
    fn build_port_report(
        &self,
        options: ReportOptions,
        plan: &Plan,
        id: PortId,
        now: Time,
        ingresses: &[Vec<IngressCounters>],
        egress: &[ClassCounters],
    ) -> PortReport {
        let statistics = &self.ports[id];
        let port = &plan.ports()[id];
        let sums = sum_parent_counters(port, egress);
        let parent_delays = statistics.delays.aggregate_parents(port);
        let is_listed = options.build_class_filter(port, &statistics.history, egress, now);
        let members = port.tree().members().iter().chain(port.tree().draining_members()).enumerate();
        let classes = members.filter(|(_, member)| is_listed(member.class_id)).map(|(index, member)| {
            let counters = sums.get(&member.class_id).unwrap_or(&egress[member.class_id as usize]);
            ClassReport {
                removed: index >= port.tree().members().len(),
                histogram: options.histograms.then(|| statistics.get_delay_buckets(member, &parent_delays)),
                ..statistics.build_class_report(port, member, counters, &parent_delays, now)
            }
        });
        PortReport {
            classes: classes.collect(),
            ..statistics.build_port_summary(plan, id, ingresses, egress)
        }
    }
}

impl PortStatistics {
    /// Returns the delay buckets of `member`. `parent_delays` holds the aggregated delays of all parents.
    fn get_delay_buckets(&self, member: &PlannedClass, parent_delays: &DelayHistograms) -> Box<DelayBuckets> {
        Box::new(if member.is_parent {
            self.parent_offsets.adjust_delays(member.class_id, parent_delays.get_buckets(member.class_id))
        } else {
            self.delays.get_buckets(member.class_id)
        })
    }

    /// Builds the report of `member`. For a parent, `counters` are the sums of its children's, and `parent_delays` has
    /// its delays.
    fn build_class_report(
        &self,
        port: &PortPlan,
        member: &PlannedClass,
        counters: &ClassCounters,
        parent_delays: &DelayHistograms,
        now: Time,
    ) -> ClassReport {
        let class_id = member.class_id;
        let spec = &port.tree().class_specs()[member.class_id as usize];
        let (counters, delays) = if member.is_parent {
            (&self.parent_offsets.adjust_counters(class_id, *counters), parent_delays)
        } else {
            (counters, &self.delays)
        };
        let marked = counters.cold.marked;
        let last_sample = self.history.get_last_sample(class_id);
        ClassReport {
            name: member.class.name.to_string(),
            parent: spec.parent.and(member.class.parent.as_deref()).map(String::from),
            is_parent: member.is_parent,
            max_rate_bps: spec.max_rate.map(|rate| rate.0),
            marked_packets: (member.class.aqm.is_some() || marked > 0).then_some(marked),
            offered_packets: counters.offered(),
            tx_packets: counters.tx_packets,
            tx_bytes: counters.tx_bytes,
            tx_cost_bytes: counters.tx_cost(port.tree().link().encapsulation.overhead),
            queued_packets: counters.queued.into(),
            drops: collect_drop_counts(&counters.cold.drops),
            delay_ns: delays.summarize_class(class_id, counters),
            delay_digits: (counters.tx_packets > 0).then(|| delays.get_significant_digits(class_id)),
            broken_promises: Some(counters.cold.broken).filter(|broken| broken.total() > 0),
            last_broken_s: last_sample
                .and_then(|last_sample| last_sample.last_violation_at)
                .map(|at| (at - Time::ZERO).as_secs_f64()),
            recent: last_sample.map(|last_sample| last_sample.recent),
            channel: build_channel_report(&member.class, counters, now),
            ..ClassReport::default()
        }
    }

    /// Builds the report of port `id` with an empty class list. `egress` holds the counters of its classes.
    fn build_port_summary(
        &self,
        plan: &Plan,
        id: PortId,
        ingresses: &[Vec<IngressCounters>],
        egress: &[ClassCounters],
    ) -> PortReport {
        let mut received = IngressCounters::default();
        for counters in ingresses.iter().map(|ingress| &ingress[id]) {
            received.packets += counters.packets;
            received.bytes += counters.bytes;
            received.drops.add_counters(&counters.drops);
        }
        received.drops.add_counters(&self.retired_counters.cold.drops);
        let mut totals = self.retired_counters;
        for counters in egress {
            totals.absorb(counters);
        }
        let port = &plan.ports()[id];
        PortReport {
            name: plan.config().ports[id].name.clone(),
            scheduler: port.tree().scheduler().name().into(),
            rate_bps: port.tree().link().is_known.then_some(port.tree().link().rate.0),
            rx_packets: received.packets,
            rx_bytes: received.bytes,
            tx_packets: totals.tx_packets,
            tx_bytes: totals.tx_bytes,
            drops: collect_drop_counts(&received.drops),
            broken_promises: totals.cold.broken,
            recent: self.history.port_recent(),
            ..PortReport::default()
        }
    }
}
