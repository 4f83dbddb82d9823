//! Generates random class trees, and computes their weighted max-min fair rates in a fluid model.

use rand::{Rng, seq::IndexedRandom};

pub(super) const LINK_RATE_BPS: f64 = 100e6;
pub(super) const HIERARCHICAL_SCHEDULERS: [&str; 6] = ["priority", "drr", "ewrr", "wf2q+", "scfq", "gfq"];

/// A class in a random tree. The class at index 0 is the port. Rates are in bit/s.
#[derive(Clone, Debug, Default)]
pub(super) struct FluidClass {
    pub(super) parent: usize,
    pub(super) children: Vec<usize>,
    pub(super) scheduler: &'static str,
    pub(super) weight: f64,
    pub(super) priority: u32,
    pub(super) min_rate: f64,
    pub(super) max_rate: Option<f64>,
    /// The offered load of a leaf.
    pub(super) demand_bps: f64,
}

/// Appends to `tree` a random subtree under `parent`, with 2 to `max_children` children at `depth`. The children's
/// minimum rates sum to less than `reservable`.
pub(super) fn generate_subtree(
    tree: &mut Vec<FluidClass>,
    parent: usize,
    depth: usize,
    mut reservable: f64,
    max_children: usize,
    rng: &mut impl Rng,
) {
    tree[parent].scheduler = HIERARCHICAL_SCHEDULERS.choose(rng).unwrap();
    for sibling in 0..rng.random_range(2..=max_children) {
        let min_rate =
            if rng.random_bool(0.5) { (reservable * rng.random_range(0.1..0.5)).floor() } else { 0.0 };
        reservable -= min_rate;
        let scale = LINK_RATE_BPS / f64::from(1 << depth);
        let max_rate = rng.random_bool(0.4).then(|| (min_rate + scale * rng.random_range(0.1..1.2)).floor());
        let weight = rng.random_range(1..=5).into();
        let priority = rng.random_range(0..2);
        let index = tree.len();
        tree.push(FluidClass { parent, weight, priority, min_rate, max_rate, ..FluidClass::default() });
        tree[parent].children.push(index);
        if depth < 4 && (sibling == 0 || rng.random_bool(0.3)) {
            generate_subtree(tree, index, depth + 1, min_rate, 3, rng);
        } else {
            tree[index].demand_bps =
                if rng.random_bool(0.7) { LINK_RATE_BPS } else { scale * rng.random_range(0.05..0.5) };
        }
    }
}

/// Returns the rate that the class at `index` would send if only its own subtree's maximum rates limited it.
fn compute_max_demand(tree: &[FluidClass], index: usize) -> f64 {
    let class = &tree[index];
    let child_demand: f64 = class.children.iter().map(|&child| compute_max_demand(tree, child)).sum();
    (class.demand_bps + child_demand).min(class.max_rate.unwrap_or(f64::MAX))
}

/// Distributes `rate` among the classes in `group` in proportion to `get_weight`, up to their demands, and adds the
/// results to `rates`. Returns the unused rate.
fn distribute_by_water_filling(
    tree: &[FluidClass],
    group: &[usize],
    rate: f64,
    get_weight: fn(&FluidClass) -> f64,
    rates: &mut [f64],
) -> f64 {
    let compute_increment = |level: f64, index: usize| {
        (level * get_weight(&tree[index])).min(compute_max_demand(tree, index) - rates[index])
    };
    let mut low = 0.0;
    let mut high = LINK_RATE_BPS;
    for _ in 0..80 {
        let level = (low + high) / 2.0;
        if group.iter().map(|&index| compute_increment(level, index)).sum::<f64>() > rate {
            high = level;
        } else {
            low = level;
        }
    }
    let increments: Vec<f64> = group.iter().map(|&index| compute_increment(low, index)).collect();
    for (&index, increment) in group.iter().zip(&increments) {
        rates[index] += increment;
    }
    rate - increments.iter().sum::<f64>()
}

/// Distributes `rates[parent]` among the descendants of `parent`, and stores their rates in `rates`.
pub(super) fn compute_fluid_rates(tree: &[FluidClass], parent: usize, rates: &mut [f64]) {
    let children = &tree[parent].children;
    let mut remaining_rate = rates[parent];
    if tree[parent].scheduler == "gfq" {
        // Reservations that exceed the parent's rate are scaled down proportionally.
        let mut low = 0.0;
        let mut high = 1.0;
        let reserved =
            |scale: f64, child: usize| (scale * tree[child].min_rate).min(compute_max_demand(tree, child));
        for _ in 0..60 {
            let scale = (low + high) / 2.0;
            let total: f64 = children.iter().map(|&child| reserved(scale, child)).sum();
            if total > remaining_rate {
                high = scale;
            } else {
                low = scale;
            }
        }
        children.iter().for_each(|&child| rates[child] = reserved(low, child));
        remaining_rate -= children.iter().map(|&child| rates[child]).sum::<f64>();
    }
    for priority in 0..2 {
        let tier =
            |&child: &usize| if tree[parent].scheduler == "priority" { tree[child].priority } else { 0 };
        let group: Vec<usize> = children.iter().copied().filter(|child| tier(child) == priority).collect();
        remaining_rate =
            distribute_by_water_filling(tree, &group, remaining_rate.max(0.0), |class| class.weight, rates);
    }
    children.iter().for_each(|&child| compute_fluid_rates(tree, child, rates));
}

/// Returns the TOML keys of `class`.
pub(super) fn format_class_keys(class: &FluidClass) -> String {
    let mut keys = format!(
        "weight = {}\npriority = {}\nmin_rate = '{}bit'\n",
        class.weight, class.priority, class.min_rate
    );
    if let Some(rate) = class.max_rate {
        keys += &format!("max_rate = '{rate}bit'\n");
    }
    if class.parent > 0 {
        keys += &format!("parent = 'c{}'\n", class.parent - 1);
    }
    keys + &if class.children.is_empty() {
        "limit = 200".into()
    } else {
        format!("scheduler = '{}'", class.scheduler)
    }
}
