//! The table of sites, and the lookup of the site that a subscriber names.

use std::collections::HashMap;

use fairswitch_units::{Rate, text::format_suggestion};

use super::PerDirection;
use crate::config::{csv::fold_name, provenance::CsvRow};

/// A suggestion compares with every site, so only this many unknown names get one.
const MAX_SUGGESTIONS: usize = 20;

/// A shared link, such as an access point, that limits the total rate of its subscribers and child sites.
pub(super) struct Site {
    pub(super) name: Box<str>,
    /// The index of the parent site, which is lower than this site's.
    pub(super) parent_index: Option<usize>,
    pub(super) max_rates: PerDirection<Option<Rate>>,
    pub(super) row: CsvRow,
}

/// The site that a name resolves to, and the line that defines the name.
#[derive(Clone, Copy)]
struct SiteRef {
    /// For a virtual node, this is the index of its parent.
    site_index: Option<usize>,
    line: u32,
    /// The line of another node with the same name, which makes the name ambiguous.
    duplicate_line: Option<u32>,
}

/// All sites, each parent before its children, with indexes by name.
#[derive(Default)]
pub(super) struct SiteTable {
    sites: Vec<Site>,
    by_name: HashMap<Box<str>, SiteRef>,
    by_folded_name: HashMap<Box<str>, SiteRef>,
    /// Whether a site is created when a subscriber names it.
    creates_sites_on_demand: bool,
    /// Whether the sites that subscribers name are ignored.
    is_flat: bool,
    unknown_count: usize,
}

impl SiteTable {
    /// Creates the table for a configuration without a site list. Sites are created on first use, with no maximum rate.
    pub(super) fn new_on_demand() -> SiteTable {
        SiteTable { creates_sites_on_demand: true, ..SiteTable::default() }
    }

    /// Creates a table that ignores all site names: for a flat LibreQoS network, or after the site list was rejected.
    pub(super) fn new_flat() -> SiteTable {
        SiteTable { is_flat: true, ..SiteTable::default() }
    }

    pub(super) fn as_slice(&self) -> &[Site] {
        &self.sites
    }

    /// Whether a list defines sites for subscribers to name.
    pub(super) fn has_listed_sites(&self) -> bool {
        !self.creates_sites_on_demand && !self.sites.is_empty()
    }

    /// Adds `site`, and returns its index. A repeated name gets that index as a suffix.
    pub(super) fn add_site(&mut self, mut site: Site) -> usize {
        let index = self.sites.len();
        let is_repeated = self.by_name.contains_key(&site.name);
        self.add_name(&site.name, Some(index), site.row.line);
        if is_repeated {
            site.name = format!("{} ({index})", site.name).into();
        }
        self.sites.push(site);
        index
    }

    /// Makes `name`, which is defined in `line`, refer to the site at index `site`, or to the port if that is `None`.
    /// If `name` already refers to another site, it is marked as ambiguous instead.
    pub(super) fn add_name(&mut self, name: &str, site: Option<usize>, line: u32) {
        for (targets, key) in [(&mut self.by_name, name), (&mut self.by_folded_name, &fold_name(name))] {
            let target =
                targets.entry(key.into()).or_insert(SiteRef { site_index: site, line, duplicate_line: None });
            if target.site_index != site {
                target.duplicate_line = Some(line);
            }
        }
    }

    /// Returns the index of the site that a subscriber's `row` calls `name`. An exact match is preferred to one that
    /// ignores letter case, spacing and Unicode form. An unknown name adds a site if `creates_sites_on_demand`, and is
    /// otherwise an error. `None` means directly under the port: `name` is empty, `none` or a top-level virtual node,
    /// or the table is flat.
    pub(super) fn find_site(&mut self, name: &str, row: CsvRow) -> Result<Option<usize>, String> {
        if name.is_empty() || self.is_flat {
            return Ok(None);
        }
        match self.by_name.get(name).or_else(|| self.by_folded_name.get(&*fold_name(name))) {
            Some(SiteRef { line, duplicate_line: Some(duplicate_line), .. }) => Err(format!(
                "the site {name:?} could be the node in line {line} or in line {duplicate_line} of the list of sites: rename one"
            )),
            Some(target) => Ok(target.site_index),
            // LibreQoS writes "none" for no site.
            None if name.eq_ignore_ascii_case("none") => Ok(None),
            None if self.creates_sites_on_demand => Ok(Some(self.add_site(Site {
                name: name.into(),
                parent_index: None,
                max_rates: [None; 2],
                row,
            }))),
            None => {
                self.unknown_count += 1;
                let mut message =
                    format!("there is no site {name:?}: add it to the list of sites, or correct the cell");
                if self.unknown_count <= MAX_SUGGESTIONS && !self.sites.is_empty() {
                    message +=
                        &format!("; {}", format_suggestion(name, self.sites.iter().map(|site| &*site.name)));
                }
                Err(message)
            }
        }
    }
}
