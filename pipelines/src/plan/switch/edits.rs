//! Live changes of a [`Plan`]. Each is validated and built here, off the data path, and leaves the plan unmodified if
//! it is rejected. The resulting [`PlanChange`] cannot fail to apply.

use std::sync::Arc;

use fairswitch_datapath::{egress::Update, ingress::ForwardingUpdate, packet::PortId};
use fairswitch_sched::{ClassId, Scheduler};
use fairswitch_units::Rate;

use super::{Plan, build_forwarding_tables};
use crate::{
    config::{
        ClassConfig, Config, ConfigError, KeyUpdates, SharedClass, ensure_valid,
        subscribers::{DIRECTIONS, LINK_CLASS_NAME, PerDirection, UNLISTED_CLASS_NAME},
    },
    plan::{
        change::PlanChange,
        checks::check_port,
        forwarding::{build_snooping_spec, build_vlans},
        patterns::check_total_patterns,
        port::PortPlan,
        restart_keys::check_restart_only_keys,
        subscriber_rates::{ClassEdits, compute_rate_edits, parse_rates},
    },
};

impl Plan {
    /// Records that the link of `port` runs at `speed`. An unshaped port is replanned and must pass admission again.
    pub fn set_speed(&mut self, port: PortId, speed: Rate) -> Result<PlanChange, ConfigError> {
        if self.ports[port].link_speed() == Some(speed) || self.get_shaped_rate(port).is_some() {
            self.ports[port].set_link_speed(speed);
            return Ok(PlanChange::default());
        }
        let plan = PortPlan::new(&self.config, port, Some(speed), Some(&self.ports[port]))?;
        Ok(self.commit_port_plans(vec![(port, plan)]))
    }

    /// Lowers the default buffer of `port` to `packets`, before the port starts. No live change can raise it again.
    pub fn shrink_buffer(&mut self, port: PortId, packets: u32) -> Result<(), ConfigError> {
        self.ports[port].set_max_buffer(packets);
        let previous = &self.ports[port];
        let plan = PortPlan::new(&self.config, port, previous.link_speed(), Some(previous))?;
        drop(self.commit_port_plans(vec![(port, plan)]));
        Ok(())
    }

    /// Frees the ids of the removed classes of `port` for which `is_drained` is true.
    pub(crate) fn release_drained_classes(&mut self, port: PortId, is_drained: impl Fn(ClassId) -> bool) {
        self.ports[port].release_drained_classes(is_drained);
    }

    /// Applies `settings` to the class called `class` on the port called `port`, or to the port itself for `None`.
    pub fn set_keys(
        &mut self,
        port: &str,
        class: Option<&str>,
        settings: &KeyUpdates,
    ) -> Result<PlanChange, ConfigError> {
        let port_id = self.config.find_port_id(port)?;
        let add_location = |error: ConfigError| error.with_list_entry("port", port_id, port);
        let Some(class) = class else {
            let mut config = self.config.clone();
            let port_config = &mut config.ports[port_id];
            let classes = std::mem::take(&mut port_config.classes);
            *port_config = settings.apply_to(&*port_config).map_err(add_location)?;
            port_config.classes = classes;
            port_config.csv_files = Arc::clone(&self.config.ports[port_id].csv_files);
            return self.replace_config(config);
        };
        let index = self.get_tree(port_id).classes().resolve_member_index(class).map_err(add_location)?;
        let old = &self.get_tree(port_id).members()[index].class;
        let mut new = settings
            .apply_to(&**old)
            .map_err(|error| add_location(error.with_list_entry("class", index, class)))?;
        let mut old_with_new_weight = ClassConfig::clone(old);
        old_with_new_weight.weight = new.weight;
        new.provenance =
            if new.rules == old.rules { old.provenance.clone() } else { old.provenance.with_rows([]) };
        let is_weight_only = new == old_with_new_weight;
        let new = SharedClass::new(new);
        // An implicit default class is the member after the last configured class.
        let store_class = |config: &mut Config| match config.ports[port_id].classes.get_mut(index) {
            Some(class) => *class = SharedClass::clone(&new),
            None => config.ports[port_id].classes.push(SharedClass::clone(&new)),
        };
        let configured_count = self.config.ports[port_id].classes.len();
        if is_weight_only
            && let Some(update) = self.ports[port_id].update_weight(index, &new, configured_count)
        {
            store_class(&mut self.config);
            return Ok(PlanChange { updates: vec![(port_id, update)], rerouting: None });
        }
        let mut config = self.config.clone();
        store_class(&mut config);
        self.preserve_childless_parent(&mut config, port_id, index);
        self.replace_config(config)
    }

    /// Appends a class called `class`, with the keys in `settings`, to the port called `port`.
    pub fn add_class(
        &mut self,
        port: &str,
        class: &str,
        settings: &KeyUpdates,
    ) -> Result<PlanChange, ConfigError> {
        let port_id = self.config.find_port_id(port)?;
        let mut config = self.config.clone();
        let classes = &mut config.ports[port_id].classes;
        let new = settings.apply_to(&ClassConfig::with_name(class)).map_err(|error| {
            error.with_list_entry("class", classes.len(), class).with_list_entry("port", port_id, port)
        })?;
        classes.push(SharedClass::new(new));
        self.replace_config(config)
    }

    /// Removes the class called `class` from the port called `port`. Its queued packets are still sent.
    pub fn remove_class(&mut self, port: &str, class: &str) -> Result<PlanChange, ConfigError> {
        let port_id = self.config.find_port_id(port)?;
        let mut config = self.config.clone();
        let add_location = |error: ConfigError| error.with_list_entry("port", port_id, port);
        let index = self.get_tree(port_id).classes().resolve_member_index(class).map_err(add_location)?;
        let classes = &mut config.ports[port_id].classes;
        ensure_valid(index < classes.len(), "", || "a port cannot be without a default class".into())
            .map_err(add_location)?;
        if let Some(child) = classes.iter().find(|other| other.parent.as_deref() == Some(class)) {
            let message = format!("class {class:?} still has children, such as {:?}", child.name);
            return Err(add_location(ConfigError::new(message)));
        }
        classes.remove(index);
        self.preserve_childless_parent(&mut config, port_id, index);
        self.replace_config(config)
    }

    /// Sets `is_parent` on the parent of member `index` of port `port_id` if the edited `config` leaves that parent
    /// without children. It would otherwise become the default class.
    fn preserve_childless_parent(&self, config: &mut Config, port_id: PortId, index: usize) {
        let port = &mut config.ports[port_id];
        let Some(name) = self.get_tree(port_id).members()[index].class.parent.as_deref() else { return };
        let has_children = port.collect_parent_names().contains(name);
        if !has_children && let Some(parent) = port.classes.iter_mut().find(|class| *class.name == *name) {
            SharedClass::make_mut(parent).is_parent = Some(true);
        }
    }

    /// Returns the change that tells the data path whether the channel (such as a radio link) of `class` on `port` is
    /// unusable. The class may be removed and still draining. The channel is bad while `is_bad` or the class's
    /// `channel` key says so. The plan is not modified.
    pub fn set_channel_state(
        &self,
        port: &str,
        class: &str,
        is_bad: bool,
    ) -> Result<PlanChange, ConfigError> {
        let port_id = self.config.find_port_id(port)?;
        let plan = &self.ports[port_id];
        let classes = plan.tree().classes();
        let member =
            classes.resolve_member_index(class).map(|index| &classes.members()[index]).or_else(|error| {
                let removed = classes.draining_members().iter().find(|member| *member.class.name == *class);
                removed.ok_or_else(|| error.with_list_entry("port", port_id, port))
            })?;
        let update =
            Update::channel(member.class_id, is_bad, plan.shards().shard_count(), plan.class_capacity());
        Ok(PlanChange { updates: vec![(port_id, update)], rerouting: None })
    }

    /// Returns the ports' configuration with no class but the one called `class`, in a time that does not grow with the
    /// number of classes. A diff of two such extracts shows what an edit of that class, or of a port, has changed. For
    /// `None` it has no class at all. `self` is mutable only to avoid cloning the classes, and is left unchanged.
    pub fn extract_class_config(&mut self, class: Option<&str>) -> Config {
        let ports = self.config.ports.iter_mut().zip(&self.ports).map(|(config, plan)| {
            let classes = std::mem::take(&mut config.classes);
            let mut extract = config.clone();
            config.classes = classes;
            if let Some(index) = class.and_then(|name| plan.tree().find_member_index(name)) {
                extract.classes.push(SharedClass::clone(&plan.tree().members()[index].class));
            }
            extract
        });
        Config::with_ports(ports.collect())
    }

    /// Replaces the configuration with `config`. Unchanged ports are not replanned.
    pub fn replace_config(&mut self, config: Config) -> Result<PlanChange, ConfigError> {
        let plans = self.plan_changed_ports(&config)?;
        self.config = config;
        Ok(self.commit_port_plans(plans))
    }

    /// Validates `config` as a replacement, and returns the new plan of each port that it changes.
    pub(crate) fn plan_changed_ports(&self, config: &Config) -> Result<Vec<(PortId, PortPlan)>, ConfigError> {
        config.validate()?;
        check_restart_only_keys(&self.config, config, &self.ports)?;
        check_total_patterns(config)?;
        let has_new_idle_sleep = config.switch.rest != self.config.switch.rest;
        let mut plans = Vec::new();
        for (port_id, previous) in self.ports.iter().enumerate() {
            if has_new_idle_sleep || config.ports[port_id] != self.config.ports[port_id] {
                let plan = PortPlan::new(config, port_id, previous.link_speed(), Some(previous))?;
                check_port(config, port_id, &plan)?;
                plans.push((port_id, plan));
            }
        }
        Ok(plans)
    }

    /// Installs `plans`, which were built from the current configuration, and returns the change for the data path.
    /// Rebuilds the forwarding tables if necessary, and resets the multicast queriers if snooping has been enabled.
    fn commit_port_plans(&mut self, plans: Vec<(PortId, PortPlan)>) -> PlanChange {
        let mut change = PlanChange::default();
        let bridge = &self.forwarding_tables.bridge;
        let snooping = build_snooping_spec(&self.config);
        if snooping.is_enabled && !bridge.snooping.is_enabled {
            // Hosts may have joined groups while snooping was off.
            bridge.learned.snooping_tables.reset_queriers();
        }
        let mut needs_rerouting =
            build_vlans(&self.config.ports) != *bridge.vlans || snooping != bridge.snooping;
        for (port_id, plan) in plans {
            let previous = &self.ports[port_id];
            needs_rerouting |= !Arc::ptr_eq(plan.rules().classifier(), previous.rules().classifier())
                || plan.shards().shard_by_class() != previous.shards().shard_by_class()
                || plan.has_flow_queues() != self.forwarding_tables.flow_seeds[port_id].is_some();
            let max_packets = plan.tree().link().largest_buffer;
            let reassignment =
                plan.shards().compute_reassignment(previous.shards(), previous.tree(), max_packets);
            let update =
                Update::rebuild(plan.build_shard_specs(self.seed), previous.class_capacity(), reassignment);
            change.updates.push((port_id, update));
            self.ports[port_id] = plan;
        }
        if needs_rerouting {
            let learned = Arc::clone(&bridge.learned);
            self.forwarding_tables = build_forwarding_tables(&self.config, &self.ports, learned, self.seed);
            change.rerouting = Some(ForwardingUpdate(Arc::clone(&self.forwarding_tables)));
        }
        change
    }

    /// Returns, for each direction, the port and the member index of the subscriber called `name`.
    fn find_subscriber(&self, name: &str) -> Result<PerDirection<(PortId, usize)>, ConfigError> {
        let table = self
            .config
            .subscribers
            .as_ref()
            .ok_or_else(|| ConfigError::new("the configuration has no [subscribers]"))?;
        let find_member = |port_id: PortId| {
            let classes = self.get_tree(port_id).classes();
            let index = classes
                .resolve_member_index(name)
                .map_err(|error| error.with_list_entry("port", port_id, &self.config.ports[port_id].name))?;
            let is_subscriber = !classes.members()[index].class.rules.is_empty()
                && name != LINK_CLASS_NAME
                && name != UNLISTED_CLASS_NAME;
            ensure_valid(is_subscriber, "", || {
                format!("{name:?} is not a subscriber: `set` and `remove` take any class")
            })?;
            Ok::<_, ConfigError>((port_id, index))
        };
        let [download, upload] = table.find_port_ids(&self.config)?;
        Ok([find_member(download)?, find_member(upload)?])
    }

    /// Changes the rates of the subscriber called `name`. The keys of `settings` are `download`, `upload`,
    /// `download_min` and `upload_min`. Returns the change, and a warning for each rate that was reduced to fit.
    pub fn set_subscriber(
        &mut self,
        name: &str,
        settings: &KeyUpdates,
    ) -> Result<(PlanChange, Vec<String>), ConfigError> {
        let members = self.find_subscriber(name)?;
        let rates = parse_rates(settings)?;
        let mut port_edits = Vec::new();
        let mut warnings = Vec::new();
        for (direction, (port_id, index)) in members.into_iter().enumerate() {
            let max_rate = rates[direction];
            let min_rate = rates[2 + direction];
            let add_context =
                |message| format!("subscriber {name:?}: the {} {message}", DIRECTIONS[direction]);
            if min_rate.is_some() || max_rate.is_some() {
                let warn = |message| warnings.push(add_context(message));
                let edits = compute_rate_edits(self.get_tree(port_id), index, min_rate, max_rate, warn)
                    .map_err(|error| ConfigError::new(add_context(format!("plan: {error}"))))?;
                port_edits.push((port_id, edits));
            }
        }
        // A port's first minimum selects the discipline that guarantees minimums, as it does in a subscriber list.
        let needs_scheduler = |(port_id, edits): &&(PortId, ClassEdits)| {
            let port = &self.config.ports[*port_id];
            port.scheduler.is_none()
                && edits[0].1.min_rate.is_some()
                && port.classes.iter().all(|class| class.priority.unwrap_or(0) == 0)
        };
        let rescheduled_ports: Vec<PortId> =
            port_edits.iter().filter(needs_scheduler).map(|&(id, _)| id).collect();
        let store_edits = |config: &mut Config| {
            for &port_id in &rescheduled_ports {
                config.ports[port_id].scheduler = Some(Scheduler::FOR_RATES);
            }
            for (port_id, edits) in &port_edits {
                for (index, class) in edits {
                    config.ports[*port_id].classes[*index] = SharedClass::clone(class);
                }
            }
        };
        if rescheduled_ports.is_empty()
            && let Some(change) = self.replan_branches(&port_edits)
        {
            store_edits(&mut self.config);
            return Ok((change, warnings));
        }
        let mut config = self.config.clone();
        store_edits(&mut config);
        Ok((self.replace_config(config)?, warnings))
    }

    /// Applies all of `port_edits` incrementally, each within its branch. If one cannot be, applies none and returns `None`.
    fn replan_branches(&mut self, port_edits: &[(PortId, ClassEdits)]) -> Option<PlanChange> {
        let mut change = PlanChange::default();
        let mut snapshots = Vec::new();
        for (port_id, edits) in port_edits {
            if let [(index, class)] = &edits[..]
                && let Some((update, snapshot)) = self.ports[*port_id].replan_branch(*index, class)
            {
                change.updates.push((*port_id, update));
                snapshots.push((*port_id, snapshot));
            } else {
                for (port_id, snapshot) in snapshots {
                    self.ports[port_id].restore_snapshot(snapshot);
                }
                return None;
            }
        }
        Some(change)
    }

    /// Removes the subscriber called `name` from the ports of both directions. Its queued packets are still sent.
    pub fn remove_subscriber(&mut self, name: &str) -> Result<PlanChange, ConfigError> {
        let members = self.find_subscriber(name)?;
        let mut config = self.config.clone();
        for (port_id, index) in members {
            config.ports[port_id].classes.remove(index);
            self.preserve_childless_parent(&mut config, port_id, index);
        }
        self.replace_config(config)
    }
}
