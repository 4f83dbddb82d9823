//! Generates the class trees of both directions from one list of subscribers and one list of sites.

mod class_names;
mod columns;
mod expand;
mod list;
mod min_rates;
mod network_json;
mod rates;
mod site_list;
mod sites;
mod table;
#[cfg(test)]
mod tests;
mod tree;

pub use self::table::Subscribers;
pub(crate) use self::{
    class_names::{LINK_CLASS_NAME, UNLISTED_CLASS_NAME},
    min_rates::{compute_required_rate, compute_reservable_rate},
    rates::parse_rate_cell,
    table::{DIRECTIONS, PerDirection},
    tree::compute_weight,
};
