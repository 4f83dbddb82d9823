//! The first planning stage: a port's classes, their hierarchy and their specs.

use fairswitch_datapath::egress::LinkSpec;
use fairswitch_sched::{ClassId, ClassSpec, ClassSpecSource, Family, Level, Scheduler, SharedClassSpecs};
use fairswitch_units::Nanos;

use super::{
    class_list::{ClassList, PlannedClass},
    defaults::{build_class_spec, build_free_class_spec},
    schedulers::PortSchedulers,
    sibling_groups::build_sibling_groups,
    weight_table::WeightTable,
};
use crate::config::{ClassConfig, ConfigError, SharedClass};

/// The class hierarchy of one port, on its link, with every default filled in.
///
/// A *member* is a class of the current configuration, addressed by its index in configuration order. Specs are
/// addressed by class id. The later stages store their per-class results in the specs, which the data path reads.
pub(crate) struct ClassTree {
    link: LinkSpec,
    classes: ClassList,
    schedulers: PortSchedulers,
    weights: WeightTable,
    class_specs: SharedClassSpecs,
    sibling_groups: Vec<Family>,
    max_idle_sleep: Nanos,
    has_contracts: bool,
}

impl ClassTree {
    /// Builds the tree of `classes` on `link`. `idle_sleep` is the switch's `rest` key, and `is_sharded` says whether
    /// several lcores serve the port. Fails if the weights or the parent relations are invalid.
    pub(super) fn new(
        link: LinkSpec,
        classes: ClassList,
        schedulers: PortSchedulers,
        idle_sleep: Nanos,
        is_sharded: bool,
    ) -> Result<Self, ConfigError> {
        let weights = WeightTable::new(classes.members())?;
        let mut class_specs = build_class_specs(&classes, &link, schedulers.get_scheduler(None), &weights);
        let sibling_groups =
            build_sibling_groups(&classes, &schedulers, &link, is_sharded, &mut class_specs)?;
        let has_deadlines = class_specs.iter().any(|spec| spec.timing.is_some());
        let max_idle_sleep = if has_deadlines { idle_sleep.min(link.period) } else { idle_sleep };
        let has_contracts = classes
            .members()
            .iter()
            .any(|member| member.class.min_rate.is_some() || member.class.delay.is_some());
        Ok(Self {
            link,
            classes,
            schedulers,
            weights,
            class_specs,
            sibling_groups,
            max_idle_sleep,
            has_contracts,
        })
    }

    pub(crate) fn link(&self) -> &LinkSpec {
        &self.link
    }

    pub(super) fn classes(&self) -> &ClassList {
        &self.classes
    }

    /// The classes in configuration order, followed by the implicit default class if there is one.
    pub(crate) fn members(&self) -> &[PlannedClass] {
        self.classes.members()
    }

    /// The removed classes whose queues may still hold packets.
    pub(crate) fn draining_members(&self) -> &[PlannedClass] {
        self.classes.draining_members()
    }

    pub(crate) fn weights(&self) -> &WeightTable {
        &self.weights
    }

    /// The specs, indexed by class id.
    pub(crate) fn class_specs(&self) -> &SharedClassSpecs {
        &self.class_specs
    }

    /// The groups of siblings, each after the group that contains its parent. Empty on a port with one lcore, no
    /// parent and no `max_rate`.
    pub(crate) fn sibling_groups(&self) -> &[Family] {
        &self.sibling_groups
    }

    /// The longest time for which a sleeping lcore can leave a packet for this port unnoticed.
    pub(crate) fn max_idle_sleep(&self) -> Nanos {
        self.max_idle_sleep
    }

    /// The discipline among the top-level classes.
    pub(crate) fn scheduler(&self) -> Scheduler {
        self.schedulers.get_scheduler(None)
    }

    /// The exclusive upper bound of the class ids. It counts draining and free ids as well as members.
    pub(crate) fn class_count(&self) -> usize {
        self.classes.id_count()
    }

    /// Whether any member had a `min_rate` or a `delay` when the tree was built.
    pub(crate) fn has_contracts(&self) -> bool {
        self.has_contracts
    }

    pub(crate) fn has_parents(&self) -> bool {
        self.sibling_groups.len() > 1
    }

    /// Returns the spec of `class_id`. Equal specs are shared, so its `rank` is not the member index (see
    /// [`Self::get_member_index`]), and only tells whether the class is live, that is, not removed.
    pub(crate) fn get_spec(&self, class_id: ClassId) -> &ClassSpec {
        &self.class_specs[class_id as usize]
    }

    /// Returns the discipline among the children of `parent`, or among the top-level classes for `None`.
    pub(crate) fn get_scheduler(&self, parent: Option<ClassId>) -> Scheduler {
        self.schedulers.get_scheduler(parent)
    }

    /// Returns the index of the member called `name`.
    pub(crate) fn find_member_index(&self, name: &str) -> Option<usize> {
        self.classes.find_member_index(name)
    }

    /// Returns the member index of `class_id`, or `None` if that id is draining or free.
    pub(crate) fn get_member_index(&self, class_id: ClassId) -> Option<usize> {
        Some(self.class_specs.rank(class_id) as usize).filter(|&rank| rank < self.members().len())
    }

    /// Returns the index of the sibling group below `parent`, or of the top-level group for `None`. Returns 0 if
    /// `parent` has no group.
    pub(super) fn find_group_index(&self, parent: Option<ClassId>) -> usize {
        self.sibling_groups.iter().position(|group| group.parent == parent).unwrap_or(0)
    }

    /// Yields the configuration and the spec of each member.
    pub(crate) fn iter_classes(&self) -> impl Iterator<Item = (&ClassConfig, &ClassSpec)> {
        self.members().iter().map(|member| (&*member.class, self.get_spec(member.class_id)))
    }

    /// Yields the id of each parent with the ids of its children. A parent comes after its descendants.
    pub(crate) fn iter_bottom_up(&self) -> impl Iterator<Item = (ClassId, &[ClassId])> {
        self.sibling_groups.iter().rev().filter_map(|group| Some((group.parent?, group.class_ids.as_slice())))
    }

    /// Returns `specs`, which are classes of a port without parents, as its discipline sees them.
    pub(super) fn build_level<'a>(&self, specs: &'a [ClassSpec]) -> Level<'a> {
        Level::with_weights(self.link.scheduled(), specs, self.weights.scale())
    }

    /// Sets the buffer size to `packets`, and the size that a live change cannot exceed to `max_packets`.
    pub(super) fn set_buffer_size(&mut self, packets: u32, max_packets: u32) {
        self.link.buffer = packets;
        self.link.largest_buffer = max_packets;
    }

    /// Calls `update` with the spec and the configuration of member `index` and with the link. Returns its result.
    pub(super) fn update_spec<T>(
        &mut self,
        index: usize,
        update: impl FnOnce(&mut ClassSpec, &ClassConfig, &LinkSpec) -> T,
    ) -> T {
        let member = &self.classes.members()[index];
        update(&mut self.class_specs[member.class_id as usize], &member.class, &self.link)
    }

    /// Replaces the spec of `class_id`. `spec` must have the same parent.
    pub(super) fn set_spec(&mut self, class_id: ClassId, spec: ClassSpec) {
        self.class_specs.set(class_id, spec);
    }

    /// Makes the classes in `class_ids` that have equal specs share one allocation.
    pub(super) fn deduplicate_specs(&mut self, class_ids: impl Iterator<Item = ClassId>) {
        self.class_specs.deduplicate_specs(class_ids);
    }

    /// Replaces the configuration of member `index` with `class`, but not its spec. Returns the old configuration.
    pub(super) fn replace_class(&mut self, index: usize, class: &SharedClass) -> SharedClass {
        self.classes.replace_class(index, SharedClass::clone(class))
    }

    /// Gives member `index` the configuration `class`, which differs only in its weight. `build_spec` gets the old spec
    /// and the link, and returns the new spec. Returns false and changes nothing if `build_spec` returns `None` or the
    /// weight table rejects the weight.
    pub(super) fn try_change_weight(
        &mut self,
        index: usize,
        class: &SharedClass,
        build_spec: impl FnOnce(&ClassSpec, &LinkSpec) -> Option<ClassSpec>,
    ) -> bool {
        let class_id = self.members()[index].class_id;
        let old = self.class_specs.get_spec(class_id);
        let admit = || build_spec(&old, &self.link);
        let Some(spec) = self.weights.try_change_weight(old.weight, class.weight(), admit) else {
            return false;
        };
        self.replace_class(index, class);
        self.set_spec(class_id, spec);
        true
    }

    /// Keeps only the draining classes for which `predicate` is true.
    pub(super) fn retain_draining(&mut self, predicate: impl FnMut(&PlannedClass) -> bool) {
        self.classes.retain_draining(predicate);
    }
}

/// Builds the spec of each of `classes` from its own keys. `scheduler` is the port's discipline. The result is indexed
/// by class id, and includes draining classes and free ids.
fn build_class_specs(
    classes: &ClassList,
    link: &LinkSpec,
    scheduler: Scheduler,
    weights: &WeightTable,
) -> SharedClassSpecs {
    let mut specs = SharedClassSpecs::new(build_free_class_spec(link), classes.id_count());
    for (rank, member) in classes.members().iter().enumerate() {
        let mut spec = build_class_spec(&member.class, rank as u32, link, scheduler);
        spec.is_parent = member.is_parent;
        specs.set(member.class_id, spec);
    }
    let [min_weight, max_weight] = weights.get_range();
    for member in classes.draining_members() {
        // A removed class releases its reservation, and needs a nonzero weight to drain.
        let mut spec = build_class_spec(&member.class, ClassSpec::REMOVED_RANK, link, scheduler);
        spec.contract = None;
        spec.weight = spec.weight.clamp(min_weight, max_weight);
        specs.set(member.class_id, spec);
    }
    specs
}
