//! Translates a live change of a subscriber's rates into edits of one port's classes.

use fairswitch_sched::ClassId;
use fairswitch_units::{Rate, text::format_suggestion};

use super::class_tree::ClassTree;
use crate::config::{
    ClassConfig, ConfigError, KeyUpdates, SharedClass, ensure_valid,
    subscribers::{compute_required_rate, compute_reservable_rate, compute_weight, parse_rate_cell},
};

/// The keys of a subscriber's rates: each direction's maximum, then each direction's minimum.
const RATE_KEYS: [&str; 4] = ["download", "upload", "download_min", "upload_min"];

/// The indexes of the members to change, each with its new configuration.
pub(super) type ClassEdits = Vec<(usize, SharedClass)>;

/// Returns the rates that `settings` give, in the order of [`RATE_KEYS`]. A minimum that is being unset becomes 0. A
/// key that is not in `settings` gives `None`. Fails for an unknown key, a maximum of 0, or empty `settings`.
pub(super) fn parse_rates(settings: &KeyUpdates) -> Result<[Option<Rate>; 4], ConfigError> {
    let mut rates = [None; 4];
    for (key, value) in &settings.0 {
        let index = RATE_KEYS.iter().position(|known| known == key).ok_or_else(|| {
            ConfigError::new(format!("unknown key {key:?}: {}", format_suggestion(key, RATE_KEYS)))
        })?;
        let text = value.as_ref().map(|value| value.as_str().map_or_else(|| value.to_string(), String::from));
        let rate = parse_rate_cell(text.unwrap_or_default().trim())
            .map_err(|cause| ConfigError::new(format!("`{key}`: {cause}")))?;
        ensure_valid(index >= 2 || rate > Some(Rate(0)), "", || format!("`{key}` must be a rate above 0"))?;
        rates[index] = Some(rate.unwrap_or_default());
    }
    ensure_valid(!settings.0.is_empty(), "", || format!("give one or more of {}", RATE_KEYS.join(", ")))?;
    Ok(rates)
}

/// Returns the total reservation of the siblings of `class_id`, and whether any of them has no reservation.
fn sum_sibling_reservations(tree: &ClassTree, class_id: ClassId) -> (Rate, bool) {
    let group = tree.sibling_groups().get(tree.find_group_index(tree.get_spec(class_id).parent));
    let class_ids = group.into_iter().flat_map(|group| &group.class_ids);
    let siblings =
        class_ids.filter(|&&id| id != class_id).map(|&id| tree.get_spec(id)).filter(|spec| spec.is_live());
    siblings.fold((Rate(0), false), |(sum, has_unreserved), spec| {
        (Rate(sum.0 + spec.min_rate().0), has_unreserved || spec.contract.is_none())
    })
}

/// Returns the highest rate that `class_id` could reserve if each of its ancestors reserved its own maximum. The result
/// is at least its current `min_rate`.
fn compute_max_reservation(tree: &ClassTree, class_id: ClassId) -> Rate {
    let spec = tree.get_spec(class_id);
    let parent_rate = spec.parent.map_or(tree.link().rate, |parent| {
        compute_max_reservation(tree, parent).min(tree.get_spec(parent).effective_max_rate)
    });
    let (sibling_rate, has_unreserved) = sum_sibling_reservations(tree, class_id);
    Rate(compute_reservable_rate(parent_rate, has_unreserved).0.saturating_sub(sibling_rate.0))
        .max(spec.min_rate())
}

/// Appends to `edits` each ancestor of `class_id` whose `min_rate` must rise for that class to reserve `rate`.
fn raise_parent_reservations(
    tree: &ClassTree,
    mut class_id: ClassId,
    mut rate: Rate,
    edits: &mut ClassEdits,
) {
    while let Some(parent) = tree.get_spec(class_id).parent
        && rate > tree.get_spec(class_id).min_rate()
    {
        let (sibling_rate, has_unreserved) = sum_sibling_reservations(tree, class_id);
        class_id = parent;
        rate = compute_required_rate(Rate(sibling_rate.0 + rate.0), has_unreserved);
        if let Some(index) = tree.get_member_index(parent)
            && rate > tree.get_spec(parent).min_rate()
        {
            let mut class = ClassConfig::clone(&tree.members()[index].class);
            class.min_rate = Some(rate);
            edits.push((index, SharedClass::new(class)));
        }
    }
}

/// Returns the edits that give the subscriber at member `index` the rates `min_rate` and `max_rate`; `None` keeps the
/// current rate. The subscriber's own edit is first. A rate that does not fit is reduced and reported to `warn`; no
/// other subscriber's minimum is lowered. A new `max_rate` also sets the weight, and a higher `min_rate` may raise
/// those of its ancestors.
pub(super) fn compute_rate_edits(
    tree: &ClassTree,
    index: usize,
    min_rate: Option<Rate>,
    max_rate: Option<Rate>,
    mut warn: impl FnMut(String),
) -> Result<ClassEdits, ConfigError> {
    let member = &tree.members()[index];
    let link = tree.link();
    let spec = tree.get_spec(member.class_id);
    let mut class = ClassConfig::clone(&member.class);
    let ceiling = max_rate.or(class.max_rate);
    ensure_valid(ceiling.is_none() || min_rate <= ceiling, "", || {
        "its minimum would be above its maximum".into()
    })?;
    if let Some(requested) = max_rate {
        let parent_limit = spec.parent.map(|parent| tree.get_spec(parent).effective_max_rate);
        let granted = parent_limit
            .filter(|&limit| link.shaped || limit < link.rate)
            .or(link.shaped.then_some(link.rate))
            .unwrap_or(requested)
            .min(requested);
        if granted < requested {
            warn(format!(
                "maximum of {requested:#} exceeds the limit of its parent or port; using {granted:#}"
            ));
        }
        class.max_rate = Some(granted);
        class.weight = Some(compute_weight(granted));
    }
    let requested = min_rate.unwrap_or(spec.min_rate()).min(class.max_rate.unwrap_or(link.rate));
    let granted = if requested > spec.min_rate() {
        requested.min(compute_max_reservation(tree, member.class_id))
    } else {
        requested
    };
    if granted < requested {
        warn(format!(
            "minimum of {requested:#} exceeds the unreserved rate; using {granted:#} (a reload scales all minimums equally)"
        ));
    }
    class.min_rate = Some(granted).filter(|rate| rate.0 > 0);
    let mut edits = vec![(index, SharedClass::new(class))];
    raise_parent_reservations(tree, member.class_id, granted, &mut edits);
    Ok(edits)
}
