//! Scales down the subscribers' minimum rates where their sum exceeds the capacity of a site or port. ISPs commonly
//! overbook; all minimums under the overbooked node are scaled by the same factor.

use fairswitch_units::Rate;

/// The fraction that a site reserves beyond its subscribers' minimums, if capacity allows. A subscriber's rate can then
/// be raised without changing the guarantees of other sites.
const SITE_HEADROOM_RATIO: f64 = 0.25;
/// The share of a parent's rate, in twentieths, that its children may reserve if one of them has no minimum.
const MAX_RESERVED_TWENTIETHS: u64 = 19;

/// Returns how much of a parent's `total` rate its children may reserve: 95% if `has_unreserved_child`, and otherwise
/// all.
pub(crate) fn compute_reservable_rate(total: Rate, has_unreserved_child: bool) -> Rate {
    if has_unreserved_child { Rate(total.0 / 20 * MAX_RESERVED_TWENTIETHS) } else { total }
}

/// Returns the lowest parent rate under which children may reserve `sum`: the inverse of [`compute_reservable_rate`].
pub(crate) fn compute_required_rate(sum: Rate, has_unreserved_child: bool) -> Rate {
    if has_unreserved_child { Rate(sum.0.div_ceil(MAX_RESERVED_TWENTIETHS).saturating_mul(20)) } else { sum }
}

/// A node of the rate tree: the port, a site, or a leaf class.
#[derive(Clone, Copy, Default)]
pub(super) struct RateNode {
    /// The index of the parent, which is lower than this node's. Unused for the port.
    pub(super) parent_index: usize,
    pub(super) max_rate: Rate,
    /// On input, the minimum that a leaf requests. On output, the minimum that the node is granted.
    pub(super) min_rate: Rate,
    /// Whether `min_rate` is set in the configuration file, and must not be scaled.
    pub(super) is_fixed: bool,
}

/// The sums of the minimum rates that the children of a node request.
#[derive(Clone, Copy, Default)]
struct ChildReservations {
    fixed_bps: u64,
    scalable_bps: u64,
    /// The part of `scalable_bps` that child sites request.
    site_bps: u64,
    has_unreserved_child: bool,
    has_children: bool,
}

/// A site or port whose children request more than it can reserve.
pub(super) struct Overbooking {
    pub(super) node_index: usize,
    pub(super) requested_rate: Rate,
    pub(super) reservable_rate: Rate,
}

/// Overwrites the `min_rate` of all `nodes`, of which the first is the port, with the granted rate. Returns the
/// overbooked nodes in index order.
pub(super) fn scale_min_rates(nodes: &mut [RateNode]) -> Vec<Overbooking> {
    let mut reservations = vec![ChildReservations::default(); nodes.len()];
    let mut overbooked = Vec::new();
    for index in (0..nodes.len()).rev() {
        let node = &mut nodes[index];
        let children = reservations[index];
        if children.has_children {
            let sum = children.fixed_bps.saturating_add(children.scalable_bps);
            let reservable = compute_reservable_rate(node.max_rate, children.has_unreserved_child);
            if sum > reservable.0 {
                overbooked.push(Overbooking {
                    node_index: index,
                    requested_rate: Rate(sum),
                    reservable_rate: reservable,
                });
            }
            node.min_rate = compute_required_rate(Rate(sum), children.has_unreserved_child);
        }
        node.min_rate = if index == 0 { node.max_rate } else { node.min_rate.min(node.max_rate) };
        if index > 0 {
            let siblings = &mut reservations[node.parent_index];
            let sum = if node.is_fixed { &mut siblings.fixed_bps } else { &mut siblings.scalable_bps };
            *sum = sum.saturating_add(node.min_rate.0);
            siblings.site_bps =
                siblings.site_bps.saturating_add(if children.has_children { node.min_rate.0 } else { 0 });
            siblings.has_unreserved_child |= node.min_rate.0 == 0;
            siblings.has_children = true;
        }
    }
    for index in 1..nodes.len() {
        let node = nodes[index];
        let siblings = reservations[nodes[index].parent_index];
        let reservable =
            compute_reservable_rate(nodes[node.parent_index].min_rate, siblings.has_unreserved_child)
                .0
                .saturating_sub(siblings.fixed_bps);
        let scale_min_rate = |numerator: u64, total: u64| {
            (u128::from(node.min_rate.0) * u128::from(numerator) / u128::from(total.max(1))) as u64
        };
        nodes[index].min_rate.0 = match reservable.checked_sub(siblings.scalable_bps) {
            _ if node.is_fixed => node.min_rate.0,
            None => scale_min_rate(reservable, siblings.scalable_bps),
            Some(spare) if reservations[index].has_children => {
                let headroom = scale_min_rate(
                    spare.min((siblings.site_bps as f64 * SITE_HEADROOM_RATIO) as u64),
                    siblings.site_bps,
                );
                (node.min_rate.0 + headroom).min(node.max_rate.0)
            }
            Some(_) => node.min_rate.0,
        };
    }
    overbooked.reverse();
    overbooked
}
