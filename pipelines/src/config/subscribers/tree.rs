//! Builds the class tree of one direction from the sites and subscribers.
//!
//! A *direction* is download or upload. A *site* is a parent class, such as a tower or an access point. The two
//! built-in classes are the *link class*, for control and routing protocols, and the *unlisted class*, for all other
//! traffic. A *rate node* holds one class's minimum and maximum rate while the minimums are scaled to fit.

use std::{collections::HashMap, sync::Arc};

use fairswitch_sched::Scheduler;
use fairswitch_units::Rate;

use super::{
    DIRECTIONS, Subscribers,
    class_names::{LINK_CLASS_NAME, SITE_NAME_PREFIX, UNLISTED_CLASS_NAME},
    list::{ServicePlan, SqmMode, Subscriber},
    min_rates::{self, RateNode},
    sites::Site,
};
use crate::config::{
    AqmKind, ClassConfig, FairHosts, MatchOrder, PortConfig, SharedClass, Weight,
    provenance::{CsvFiles, CsvWarning, Provenance},
    rule::{Field, FieldValue, Rule},
};

/// The default maximum rate of the link class and of the unlisted class.
const DEFAULT_BUILTIN_MAX_RATE: Rate = Rate(10_000_000);
/// If any subscriber has a minimum rate, the link class reserves its maximum rate divided by this.
const LINK_RESERVATION_DIVISOR: u64 = 10;
/// The value for no maximum rate.
const UNLIMITED_RATE: Rate = Rate(u64::MAX);

/// Address resolution, link control, spanning tree and IS-IS; multicast and routing; DHCP, LDP, BFD and BGP.
const LINK_RULES: &str = r#"match = [
    { ethertype = ["arp", "lacp", "lldp", "eapol", "pppoe-discovery"] },
    { dst_mac = ["01:80:c2:00:00:00", "01:80:c2:00:00:14", "01:80:c2:00:00:15", "09:00:2b:00:00:05"] },
    { proto = ["igmp", "icmpv6", "ospf", "pim", "vrrp"] },
    { proto = "udp", dst_port = [67, 68, 546, 547, 646, 3784, 4784] },
    { proto = "tcp", dst_port = [179, 646] },
    { proto = "tcp", src_port = [179, 646] },
]"#;

/// Returns the weight of a class with `max_rate`: that rate in Mbit/s, so that classes share a congested site or port
/// in proportion to their maximum rates.
pub(crate) fn compute_weight(max_rate: Rate) -> Weight {
    Weight(max_rate.0.max(1_000) as f64 / 1e6)
}

/// The inputs from which the classes of one direction are built.
pub(super) struct ClassTreeBuilder<'a> {
    pub(super) table: &'a Subscribers,
    pub(super) sites: &'a [Site],
    pub(super) subscribers: &'a [Subscriber],
    /// The index into [`DIRECTIONS`].
    pub(super) direction: usize,
}

/// Returns the index of the rate node of `site`, or that of the port if `site` is `None`.
fn get_node_index(site: Option<usize>) -> usize {
    site.map_or(0, |site| site + 1)
}

impl ClassTreeBuilder<'_> {
    /// Appends the site, subscriber and built-in classes to `port`, and registers the `csv_files` that they were read
    /// from. Scales overbooked minimum rates down, with a warning. Sets an unset `match_order` to longest prefix, and
    /// an unset `scheduler` if minimums need one. Omits the unlisted class if `port` has a default class.
    pub(super) fn build_classes(&self, port: &mut PortConfig, csv_files: &CsvFiles) {
        let mut nodes = self.build_rate_nodes(port);
        let overbooked = min_rates::scale_min_rates(&mut nodes);
        let port_files = Arc::make_mut(&mut port.csv_files);
        let file_offset = port_files.append(csv_files);
        for min_rates::Overbooking { node_index: node, requested_rate, reservable_rate } in overbooked {
            let summary = format!(
                "{} minimums of {requested_rate:#} are scaled down to the {reservable_rate:#}",
                DIRECTIONS[self.direction]
            );
            match node.checked_sub(1).map(|site| &self.sites[site]) {
                Some(site) => {
                    let text = format!("{summary} that site {:?} can reserve", site.name);
                    port_files.add_warning("overbooked sites", site.row.with_file_offset(file_offset), &text);
                }
                None => port_files.warnings.push(CsvWarning {
                    kind: "overbooked ports",
                    text: format!("{summary} that the port can reserve"),
                }),
            }
        }
        // With a `priority` among the port's own classes, planning selects the disciplines or rejects the conflict.
        if self.has_min_rates() && port.classes.iter().all(|class| class.priority.unwrap_or(0) == 0) {
            port.scheduler.get_or_insert(Scheduler::FOR_RATES);
        }
        port.match_order.get_or_insert(MatchOrder::LongestPrefix);
        let parents = port.collect_parent_names();
        let has_default =
            port.classes.iter().any(|class| class.rules.is_empty() && !parents.contains(&*class.name));
        let mut classes = self.build_site_classes(&nodes);
        let (subscribers, builtin_nodes) = nodes[1 + self.sites.len()..].split_at(self.subscribers.len());
        self.add_subscribers(subscribers, &mut classes);
        let link: ClassConfig = toml::from_str(&format!("name = '{LINK_CLASS_NAME}'\n{LINK_RULES}"))
            .expect("the rules are well formed");
        let builtin_classes =
            [link, ClassConfig::with_name(UNLISTED_CLASS_NAME)].into_iter().zip(builtin_nodes);
        classes.extend(builtin_classes.take(if has_default { 1 } else { 2 }).map(|(mut class, node)| {
            set_rates(&mut class, node, compute_weight(node.max_rate));
            class.aqm = Some(AqmKind::FqCodel);
            class
        }));
        port.classes.extend(classes.into_iter().map(|mut class| {
            class.provenance = class
                .provenance
                .with_rows(class.provenance.rows().iter().map(|row| row.with_file_offset(file_offset)));
            SharedClass::new(class)
        }));
    }

    /// Returns the rates and the queue management mode of `subscriber` in this direction.
    fn get_service_plan(&self, subscriber: &Subscriber) -> ServicePlan {
        subscriber.plan[self.direction]
    }

    /// Whether any subscriber has a minimum rate in this direction.
    fn has_min_rates(&self) -> bool {
        self.subscribers.iter().any(|subscriber| self.get_service_plan(subscriber).min_rate.0 > 0)
    }

    /// Returns the rate nodes in this order: `port`, the sites, the subscribers, the link class, the unlisted class,
    /// and the configured classes that are siblings of any of those. Each maximum rate is capped at its parent's.
    fn build_rate_nodes(&self, port: &PortConfig) -> Vec<RateNode> {
        let mut nodes =
            vec![RateNode { max_rate: port.rate.unwrap_or(UNLIMITED_RATE), ..RateNode::default() }];
        let mut add = |parent: usize, min: Rate, max: Rate, is_fixed: bool| {
            nodes.push(RateNode {
                parent_index: parent,
                min_rate: min,
                max_rate: max.min(nodes[parent].max_rate),
                is_fixed,
            });
        };
        for site in self.sites {
            add(
                get_node_index(site.parent_index),
                Rate(0),
                site.max_rates[self.direction].unwrap_or(UNLIMITED_RATE),
                false,
            );
        }
        for subscriber in self.subscribers {
            let service = self.get_service_plan(subscriber);
            add(get_node_index(subscriber.site_index), service.min_rate, service.max_rate, false);
        }
        let link = self.table.link_rate.unwrap_or(DEFAULT_BUILTIN_MAX_RATE);
        add(0, Rate(if self.has_min_rates() { link.0 / LINK_RESERVATION_DIVISOR } else { 0 }), link, false);
        add(0, Rate(0), self.table.unlisted_rate.unwrap_or(DEFAULT_BUILTIN_MAX_RATE), false);
        let sites: HashMap<&str, usize> = self.sites.iter().map(|site| &*site.name).zip(1..).collect();
        for class in &port.classes {
            let parent = class
                .parent
                .as_ref()
                .map_or(Some(0), |name| sites.get(name.strip_prefix(SITE_NAME_PREFIX)?).copied());
            if let Some(parent) = parent {
                add(parent, class.min_rate.unwrap_or_default(), UNLIMITED_RATE, true);
            }
        }
        nodes
    }

    /// Returns the class name of the site at index `site`, or `None` if `site` is `None`, which stands for the port.
    fn format_site_class_name(&self, site: Option<usize>) -> Option<Box<str>> {
        site.map(|site| format!("{SITE_NAME_PREFIX}{}", self.sites[site].name).into())
    }

    /// Returns a class for each site, with the rates in `nodes`. A site's weight is the sum of its children's, capped
    /// at its own maximum rate. An empty site gets `is_parent`.
    fn build_site_classes(&self, nodes: &[RateNode]) -> Vec<ClassConfig> {
        let mut demands = vec![0u64; nodes.len()];
        for (index, node) in nodes.iter().enumerate().skip(1).rev().filter(|(_, node)| !node.is_fixed) {
            let demand =
                if index <= self.sites.len() { demands[index].min(node.max_rate.0) } else { node.max_rate.0 };
            demands[node.parent_index] = demands[node.parent_index].saturating_add(demand);
        }
        let class = |(index, site): (usize, &Site)| {
            let node = &nodes[get_node_index(Some(index))];
            let demand = Rate(demands[get_node_index(Some(index))]);
            let mut class =
                ClassConfig::with_name(&self.format_site_class_name(Some(index)).unwrap_or_default());
            set_rates(
                &mut class,
                node,
                compute_weight(
                    if demand.0 > 0 { demand } else { DEFAULT_BUILTIN_MAX_RATE }.min(node.max_rate),
                ),
            );
            class.max_rate = site.max_rates[self.direction].and(class.max_rate);
            class.parent = self.format_site_class_name(site.parent_index);
            class.provenance = Provenance::new(None, &[site.row]);
            class.is_parent = (demand.0 == 0).then_some(true);
            class
        };
        self.sites.iter().enumerate().map(class).collect()
    }

    /// Appends to `classes` one class for each subscriber, with the rates at the same index of `nodes`.
    fn add_subscribers(&self, nodes: &[RateNode], classes: &mut Vec<ClassConfig>) {
        let (field, hosts) = [(Field::DstIp, FairHosts::Dst), (Field::SrcIp, FairHosts::Src)][self.direction];
        // The subscribers of one site on one plan share their keys.
        let mut plans = HashMap::new();
        classes.reserve(nodes.len() + 2);
        for (subscriber, node) in self.subscribers.iter().zip(nodes) {
            let sqm_mode = self.get_service_plan(subscriber).sqm_mode;
            let plan = plans
                .entry((subscriber.site_index, node.min_rate, node.max_rate, sqm_mode))
                .or_insert_with(|| {
                    let mut plan = ClassConfig::default();
                    set_rates(&mut plan, node, compute_weight(node.max_rate));
                    plan.parent = self.format_site_class_name(subscriber.site_index);
                    if sqm_mode != SqmMode::TailDrop {
                        let by_default = sqm_mode == SqmMode::Default && self.table.fair_hosts == Some(true);
                        plan.fair_hosts =
                            (by_default || sqm_mode == SqmMode::HostFairFqCodel).then_some(hosts);
                        plan.aqm = Some(AqmKind::FqCodel);
                        plan.ce_threshold = self.table.ce_threshold;
                        plan.target = self.table.target;
                        plan.interval = self.table.interval;
                    }
                    plan
                });
            let rows = subscriber.prefixes.chunk_by(|a, b| a.1 == b.1);
            let rule = |row: &[(_, _)]| {
                Rule(row.iter().map(|&(prefix, _)| (field, FieldValue::Prefix(prefix))).collect())
            };
            classes.push(ClassConfig {
                name: (*subscriber.name).into(),
                rules: rows.clone().map(rule).collect(),
                provenance: plan.provenance.with_rows(rows.map(|row| row[0].1)),
                ..plan.clone()
            });
        }
    }
}

/// Sets the minimum and maximum rate of `class` from `node`, and its `weight`.
fn set_rates(class: &mut ClassConfig, node: &RateNode, weight: Weight) {
    class.min_rate = Some(node.min_rate).filter(|rate| rate.0 > 0);
    class.max_rate = Some(node.max_rate);
    class.weight = Some(weight);
}
