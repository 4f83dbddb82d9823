//! A validated scenario, with its switches planned and its port names resolved.
//!
//! A node is one switch, and its plan is its validated configuration. A phase is a time range of the run that is
//! measured separately. Its first `settle` time is excluded.

use std::collections::HashMap;

use fairswitch_cli::scenario::{ScenarioConfig, SourceConfig, SourceKind};
use fairswitch_datapath::packet::PortId;
use fairswitch_pipelines::{
    ConfigError, EffectiveGuarantee, Plan, check_name, ensure_valid, text::format_suggestion,
};
use fairswitch_sched::Scheduler;
use fairswitch_units::{Nanos, Time};

use super::loaded::Scenario;

/// `PacketStamp::stream_id` has 16 bits.
const MAX_STREAMS: usize = 65_536;
const MAX_PHASES: usize = 1_000;

/// Identifies port `port` of the switch with index `node`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PortAddress {
    pub(crate) node: usize,
    pub(crate) port: PortId,
}

/// A `[[link]]` table with its names resolved.
#[derive(Clone, Debug)]
struct ResolvedLink {
    destination: PortAddress,
    delay: Nanos,
    /// Whether the link carries a source's packets, by source index.
    carries_source: Vec<bool>,
}

/// The topology and measurement phases of one run. Immutable after `new`.
pub(crate) struct Network<'a> {
    pub(crate) scenario: &'a ScenarioConfig,
    /// The plan of each switch, by node index.
    pub(crate) plans: Vec<Plan>,
    /// The ingress port of each source, by source index.
    pub(crate) ingress_ports: Vec<PortAddress>,
    /// The measured `(start, end)` interval of each phase, without its `settle` time.
    pub(crate) phases: Vec<(Time, Time)>,
    /// The link that starts at each port, by node index and port index.
    links: Vec<Vec<Option<ResolvedLink>>>,
}

impl<'a> Network<'a> {
    /// Validates `scenario` and plans its switches. `scheduler`, if given, overrides the discipline of every port.
    pub(crate) fn new(scenario: &'a Scenario, scheduler: Option<Scheduler>) -> Result<Self, ConfigError> {
        let plans = scenario.build_plans(scheduler)?;
        let scenario = scenario.config();
        let mut addresses = HashMap::new();
        for (node, plan) in plans.iter().enumerate() {
            for (port, config) in plan.config().ports.iter().enumerate() {
                if addresses.insert(config.name.as_str(), PortAddress { node, port }).is_some() {
                    let error = ConfigError::for_key("name", "another node has a port of this name")
                        .with_list_entry("port", port, &config.name);
                    return Err(error.with_list_entry("node", node, &scenario.nodes[node].name));
                }
            }
        }
        let find_port = |key, name: &str| {
            let names = plans.iter().flat_map(|plan| &plan.config().ports).map(|port| port.name.as_str());
            addresses.get(name).copied().ok_or_else(|| {
                ConfigError::for_key(
                    key,
                    format!("unknown port {name:?}: {}", format_suggestion(name, names)),
                )
            })
        };

        let sources = &scenario.sources;
        ensure_valid(!sources.is_empty(), "", || "there is no traffic: add a [[source]] table".into())?;
        ensure_valid(
            sources.iter().map(|source| usize::from(source.copy_count())).sum::<usize>() <= MAX_STREAMS,
            "",
            || format!("the sources have more than {MAX_STREAMS} copies in all"),
        )?;
        let mut ingress_ports = Vec::new();
        for (index, source) in sources.iter().enumerate() {
            // Results are reported by the names of TCP sources.
            let is_duplicate =
                |other: &SourceConfig| other.kind == SourceKind::Tcp && other.name == source.name;
            let is_unique = source.kind != SourceKind::Tcp || !sources[..index].iter().any(is_duplicate);
            let ingress = ensure_valid(is_unique, "name", || "another TCP source has this name".into())
                .and_then(|()| {
                    check_name(&source.name).map_err(|message| ConfigError::for_key("name", message))
                })
                .and_then(|()| source.validate())
                .and_then(|()| find_port("port", &source.port));
            ingress_ports
                .push(ingress.map_err(|error| error.with_list_entry("source", index, &source.name))?);
        }

        let mut links: Vec<Vec<Option<ResolvedLink>>> =
            plans.iter().map(|plan| vec![None; plan.config().ports.len()]).collect();
        for (index, link) in scenario.links.iter().enumerate() {
            let mut connect = || {
                let from = find_port("from", &link.from)?;
                let to = find_port("to", &link.to)?;
                let names = || sources.iter().map(|source| source.name.as_str());
                for name in link.carries.iter().flatten() {
                    ensure_valid(names().any(|known| known == name), "carries", || {
                        format!("unknown source {name:?}: {}", format_suggestion(name, names()))
                    })?;
                }
                let carries = names()
                    .map(|name| link.carries.as_ref().is_none_or(|list| list.iter().any(|n| n == name)))
                    .collect();
                let previous_link = links[from.node][from.port].replace(ResolvedLink {
                    destination: to,
                    delay: link.delay,
                    carries_source: carries,
                });
                ensure_valid(previous_link.is_none(), "from", || "another link starts at this port".into())
            };
            connect().map_err(|error| error.with_list_entry("link", index, &link.from))?;
        }
        let network =
            Network { scenario, plans, ingress_ports, phases: compute_phase_intervals(scenario)?, links };
        let mut visited = Vec::new();
        (0..sources.len()).try_for_each(|source| {
            visited.clear();
            network.check_no_loops(source, network.ingress_ports[source], &mut Vec::new(), &mut visited)
        })?;
        Ok(network)
    }

    /// Checks by depth-first search that packets of `source` that arrive at `ingress` cannot loop. `path` holds the
    /// ingress ports on the current branch, and `visited` those already found loop-free.
    fn check_no_loops(
        &self,
        source: usize,
        ingress: PortAddress,
        path: &mut Vec<PortAddress>,
        visited: &mut Vec<PortAddress>,
    ) -> Result<(), ConfigError> {
        ensure_valid(!path.contains(&ingress), "", || {
            format!("the links form a loop through port {:?}", self.get_port_name(ingress))
        })?;
        if visited.contains(&ingress) {
            return Ok(());
        }
        path.push(ingress);
        for port in self.plans[ingress.node].get_egress_ports(ingress.port) {
            if let Some((next, _)) = self.find_next_hop(PortAddress { port, ..ingress }, source) {
                self.check_no_loops(source, next, path, visited)?;
            }
        }
        visited.extend(path.pop());
        Ok(())
    }

    /// Returns the next ingress port and the link delay for a packet of `source` that leaves by `egress`, or `None`
    /// if `egress` is its last port.
    pub(crate) fn find_next_hop(&self, egress: PortAddress, source: usize) -> Option<(PortAddress, Nanos)> {
        self.links[egress.node][egress.port]
            .as_ref()
            .filter(|link| link.carries_source[source])
            .map(|link| (link.destination, link.delay))
    }

    pub(crate) fn get_port_name(&self, address: PortAddress) -> &str {
        &self.plans[address.node].config().ports[address.port].name
    }

    /// Returns the end-to-end guarantee of each class, keyed by port name and class name. The map is empty if the
    /// scenario has links, because guarantees cover one switch only.
    pub(crate) fn collect_guarantees(&self) -> HashMap<(String, String), EffectiveGuarantee> {
        let mut guarantees = HashMap::new();
        if !self.scenario.links.is_empty() {
            return guarantees;
        }
        for plan in &self.plans {
            for (port, config) in plan.config().ports.iter().enumerate() {
                let names = (0..)
                    .map(|class| (config.name.clone(), plan.get_class_info(port, class).name.to_owned()));
                guarantees.extend(
                    plan.compute_effective_guarantees(port)
                        .into_iter()
                        .zip(names)
                        .map(|(guarantee, name)| (name, guarantee)),
                );
            }
        }
        guarantees
    }

    /// Returns the time at which the sources stop.
    pub(crate) fn end_time(&self) -> Time {
        Time::ZERO + self.scenario.settings.duration
    }

    /// Returns the distinct discipline names of the shaped ports, or of all ports if none is shaped, joined by `/`.
    pub(crate) fn format_scheduler_names(&self) -> String {
        let ports = || {
            self.plans.iter().flat_map(|plan| (0..plan.config().ports.len()).map(move |port| (plan, port)))
        };
        let any_shaped = ports().any(|(plan, port)| plan.get_shaped_rate(port).is_some());
        let mut names: Vec<&str> = Vec::new();
        for (plan, port) in ports().filter(|(plan, port)| plan.get_shaped_rate(*port).is_some() == any_shaped)
        {
            let name = plan.get_scheduler(port).name();
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names.join("/")
    }
}

/// Returns the measured `(start, end)` interval of each phase of `scenario`. Phases no longer than `settle` are
/// omitted.
fn compute_phase_intervals(scenario: &ScenarioConfig) -> Result<Vec<(Time, Time)>, ConfigError> {
    let settings = &scenario.settings;
    let end = Time::ZERO + settings.duration;
    ensure_valid(end > Time::ZERO, "scenario", || "`duration` must be above 0".into())?;
    let mut boundaries: Vec<Time> = match &settings.phases {
        Some(starts) => starts.iter().map(|&start| Time::ZERO + start).collect(),
        None => scenario
            .sources
            .iter()
            .flat_map(|source| source.compute_active_intervals(settings.duration))
            .flat_map(<[Time; 2]>::from)
            .collect(),
    };
    boundaries.extend([Time::ZERO, end]);
    boundaries.retain(|&boundary| boundary <= end);
    boundaries.sort_unstable();
    boundaries.dedup();
    ensure_valid(boundaries.len() <= MAX_PHASES + 1, "scenario", || {
        format!("there are more than {MAX_PHASES} phases: list fewer in `phases`")
    })?;
    let phases: Vec<(Time, Time)> = boundaries
        .windows(2)
        .map(|pair| (pair[0] + settings.settle, pair[1]))
        .filter(|(from, to)| from < to)
        .collect();
    ensure_valid(!phases.is_empty(), "scenario", || "`settle` is longer than every phase".into())?;
    Ok(phases)
}
