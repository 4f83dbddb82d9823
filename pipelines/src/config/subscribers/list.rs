//! Reads the list of subscribers: a fairswitch CSV file, or LibreQoS's ShapedDevices.csv. A Circuit ID is LibreQoS's
//! unique key of a subscriber. A folded name ignores letter case, spacing and Unicode form.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use fairswitch_units::Rate;

use super::{
    DIRECTIONS, PerDirection,
    class_names::is_reserved_name,
    columns::{
        DEVICE_COLUMN, ID_COLUMN, MAX_RATE_COLUMN, MIN_RATE_COLUMN, NAME_COLUMN, SITE_COLUMN, SQM_COLUMN,
        SubscriberColumns,
    },
    sites::SiteTable,
};
use crate::config::{
    csv::{PrefixAssignment, RowReader, check_host_bits, find_overlaps, fold_name},
    error_list::ErrorList,
    numbers::compute_plausible_rate,
    provenance::{CsvFiles, CsvRow},
    rule::Prefix,
};

/// The maximum length of a subscriber's name.
const MAX_NAME_BYTES: usize = 240;

/// A subscriber's queue management, from the column `sqm`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum SqmMode {
    /// FQ-CoDel with the settings in `[subscribers]`.
    Default,
    FqCodel,
    HostFairFqCodel,
    TailDrop,
}

/// A subscriber's rates and queue management in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ServicePlan {
    pub(super) min_rate: Rate,
    pub(super) max_rate: Rate,
    pub(super) sqm_mode: SqmMode,
}

/// A subscriber, merged from all its rows.
pub(super) struct Subscriber {
    pub(super) name: Box<str>,
    /// The cell of the name column if `name` is a Circuit ID, and otherwise empty.
    customer_name: Box<str>,
    pub(super) site_index: Option<usize>,
    pub(super) plan: PerDirection<ServicePlan>,
    /// Its first row.
    pub(super) row: CsvRow,
    /// Its IP prefixes, each with the row that lists it.
    pub(super) prefixes: Vec<(Prefix, CsvRow)>,
}

/// Parses `text` as an IP prefix. Rejects a netmask, and host bits beyond the prefix length.
fn parse_prefix(text: &str) -> Result<Prefix, String> {
    match text.parse::<Prefix>()? {
        Prefix { address: IpAddr::V4(mask), length: 32 } if mask.octets()[0] == 255 => Err(format!(
            "{text} is a netmask: write /{} after the address instead",
            mask.to_bits().leading_ones()
        )),
        prefix => check_host_bits(prefix).map(|()| prefix),
    }
}

/// Parses the cell `sqm` for `direction`. It has one word, or one for each direction with a slash between. `direction`
/// is 0 for download and 1 for upload.
fn parse_sqm_mode(sqm: &str, direction: usize) -> Result<SqmMode, String> {
    let word = sqm.split_once('/').map_or(sqm, |(down, up)| [down, up][direction]);
    match word.trim().to_ascii_lowercase().as_str() {
        "" => Ok(SqmMode::Default),
        "fq_codel" | "fq-codel" => Ok(SqmMode::FqCodel),
        "cake" => Ok(SqmMode::HostFairFqCodel),
        "none" => Ok(SqmMode::TailDrop),
        _ => Err(format!("the `sqm` {word:?} is none of cake, fq_codel and none")),
    }
}

/// Collects rows into subscribers.
struct SubscriberListBuilder<'a> {
    columns: &'a SubscriberColumns,
    has_ids: bool,
    plausible_rates: PerDirection<Rate>,
    sites: &'a mut SiteTable,
    subscribers: Vec<Subscriber>,
    /// The index of each subscriber, by its folded name.
    index_by_name: HashMap<Box<str>, usize>,
    /// The index of each subscriber by exact Circuit ID, for spellings other than the one in `index_by_name`.
    index_by_exact_id: HashMap<Box<str>, usize>,
    /// The index of each subscriber that is not in `index_by_name`, by folded Circuit ID and folded customer name.
    index_by_id_and_customer: HashMap<(String, String), usize>,
    /// The prefixes from columns such as `Public IP`, each with the index of its subscriber.
    shareable_prefixes: Vec<(usize, Prefix, CsvRow)>,
    /// The names that rows without a Circuit ID have been given.
    names_without_id: HashSet<Box<str>>,
}

impl SubscriberListBuilder<'_> {
    /// Parses the service plan for `direction` (0 is download, 1 is upload) from the `cells` of a row.
    fn parse_service(&self, cells: &[&str], direction: usize) -> Result<ServicePlan, String> {
        let label = DIRECTIONS[direction];
        let add_label = |cause| format!("{label}: {cause}");
        let max_column = self.columns.get_rate_column(MAX_RATE_COLUMN + direction);
        let max =
            max_column.parse_ceiling(cells[MAX_RATE_COLUMN + direction], self.plausible_rates[direction]);
        let max = max.map_err(add_label)?.unwrap_or_default();
        if max.0 == 0 {
            return Err(format!("the {label} rate is empty or 0: enter the plan, or delete the row"));
        }
        let min = self
            .columns
            .get_rate_column(MIN_RATE_COLUMN + direction)
            .parse_rate(cells[MIN_RATE_COLUMN + direction]);
        let min = min.map_err(add_label)?.unwrap_or_default();
        if min > max {
            return Err(format!(
                "the {label} minimum of {min} is above the maximum of {max}: correct one of them"
            ));
        }
        Ok(ServicePlan {
            min_rate: min,
            max_rate: max,
            sqm_mode: parse_sqm_mode(cells[SQM_COLUMN], direction)?,
        })
    }

    /// Returns the name of the subscriber that has a row with `cells`. Where there is a column for Circuit IDs, a row
    /// without one is a subscriber by itself, whatever it is called. Such a row's name is recorded in
    /// `names_without_id`, with its first address appended if the name is taken.
    fn assign_name(&mut self, cells: &[&str]) -> Result<Box<str>, String> {
        let name = [cells[ID_COLUMN], cells[NAME_COLUMN], cells[DEVICE_COLUMN]]
            .into_iter()
            .find(|name| !name.is_empty());
        let name = name.ok_or("the row has neither a name nor a Circuit ID")?;
        if name.len() > MAX_NAME_BYTES {
            return Err(format!(
                "the subscriber name {name:.40?} has {} bytes; the maximum is {MAX_NAME_BYTES}",
                name.len()
            ));
        }
        if is_reserved_name(name) {
            return Err(format!(
                "the subscriber name {name:.40?} is reserved for a site or a built-in class: rename it"
            ));
        }
        if !cells[ID_COLUMN].is_empty()
            && !self.names_without_id.is_empty()
            && self.names_without_id.contains(&*fold_name(name))
        {
            return Err(format!("the Circuit ID {name:?} is the name of an earlier row that has none"));
        }
        if !self.has_ids || !cells[ID_COLUMN].is_empty() {
            return Ok(name.into());
        }
        let mut addresses =
            self.columns.iter_addresses(cells).chain(self.columns.iter_shareable_addresses(cells));
        let address = addresses.next().unwrap_or("-");
        let unused_name = [name.into(), format!("{name} ({address})")]
            .into_iter()
            .find(|name| !self.index_by_name.contains_key(&*fold_name(name)))
            .ok_or("the row repeats an earlier one")?;
        self.names_without_id.insert(fold_name(&unused_name).into());
        Ok(unused_name.into())
    }

    /// Adds the subscriber with `cells` from `row`, or merges the row into an existing subscriber.
    fn add_row(&mut self, row: CsvRow, cells: &[&str]) -> Result<(), String> {
        let name = self.assign_name(cells)?;
        let prefixes = self.columns.iter_addresses(cells).map(|text| Ok((parse_prefix(text)?, row)));
        let prefixes: Vec<_> = prefixes.collect::<Result<_, String>>()?;
        let customer = if cells[ID_COLUMN].is_empty() { "" } else { cells[NAME_COLUMN] };
        let key = fold_name(&name);
        let existing_index = self.find_subscriber(&name, &key, !cells[ID_COLUMN].is_empty(), customer);
        let index = existing_index.unwrap_or(self.subscribers.len());
        let shareable_prefixes =
            self.columns.iter_shareable_addresses(cells).map(|text| Ok((index, parse_prefix(text)?, row)));
        let shareable_prefixes: Vec<_> = shareable_prefixes.collect::<Result<_, String>>()?;
        if existing_index.is_some() {
            self.merge_row(index, row, cells, customer)?;
            self.subscribers[index].prefixes.extend(prefixes);
            if self.subscribers[index].name != name {
                self.index_by_exact_id.insert(name, index);
            }
        } else {
            let plan = [self.parse_service(cells, 0)?, self.parse_service(cells, 1)?];
            let site = self.sites.find_site(cells[SITE_COLUMN], row)?;
            if self.index_by_name.contains_key(&*key) {
                self.index_by_exact_id.insert(name.clone(), index);
                self.index_by_id_and_customer.insert((key, fold_name(customer)), index);
            } else {
                self.index_by_name.insert(key.into(), index);
            }
            self.subscribers.push(Subscriber {
                name,
                customer_name: customer.into(),
                site_index: site,
                plan,
                row,
                prefixes,
            });
        }
        self.shareable_prefixes.extend(shareable_prefixes);
        Ok(())
    }

    /// Returns the index of the subscriber called `name`, whose folded form is `key`. If `is_id`, another spelling
    /// matches only if its customer name agrees with `customer`.
    fn find_subscriber(&self, name: &str, key: &str, is_id: bool, customer: &str) -> Option<usize> {
        let index = *self.index_by_name.get(key)?;
        if !is_id || *self.subscribers[index].name == *name {
            return Some(index);
        }
        if let Some(&exact_index) = self.index_by_exact_id.get(name) {
            return Some(exact_index);
        }
        if customer.is_empty() {
            return None;
        }
        let customer_key = fold_name(customer);
        if fold_name(&self.subscribers[index].customer_name) == customer_key {
            return Some(index);
        }
        self.index_by_id_and_customer.get(&(key.into(), customer_key)).copied()
    }

    /// Returns the subscribers, each with the shareable prefixes that no other has. A list without other prefixes
    /// keeps them all, so that its duplicates are rejected.
    fn into_subscribers(mut self) -> Vec<Subscriber> {
        if self.shareable_prefixes.is_empty() {
            return self.subscribers;
        }
        // The index of the only subscriber with each prefix, or `None` if the prefix is not to be added.
        let mut owners = HashMap::new();
        for &(index, prefix, _) in &self.shareable_prefixes {
            let owner = owners.entry((prefix.address, prefix.length)).or_insert(Some(index));
            if *owner != Some(index) {
                *owner = None;
            }
        }
        let mut has_other_prefixes = false;
        for (prefix, _) in self.subscribers.iter().flat_map(|subscriber| &subscriber.prefixes) {
            has_other_prefixes = true;
            owners.remove(&(prefix.address, prefix.length));
        }
        for (index, prefix, row) in self.shareable_prefixes {
            if !has_other_prefixes || owners.remove(&(prefix.address, prefix.length)) == Some(Some(index)) {
                self.subscribers[index].prefixes.push((prefix, row));
            }
        }
        for subscriber in &mut self.subscribers {
            subscriber.prefixes.sort_by_key(|(_, row)| row.line);
        }
        self.subscribers
    }

    /// Merges a further `row` into the subscriber at `index`. Each of its `cells`, and its `customer` name, must be
    /// empty or agree with the earlier rows.
    fn merge_row(&mut self, index: usize, row: CsvRow, cells: &[&str], customer: &str) -> Result<(), String> {
        let site = self.sites.find_site(cells[SITE_COLUMN], row)?;
        let first = &mut self.subscribers[index];
        if is_other_customer(first, customer) {
            return Err(format!(
                "{customer:?} has the Circuit ID of {:?} in line {}: give each its own ID, or both one name",
                first.customer_name, first.row.line
            ));
        }
        let describe_conflict = |property: &str| {
            format!(
                "{:?} has {property} in line {}: make the rows agree, or give each its own name or Circuit ID",
                first.name, first.row.line
            )
        };
        if site.is_some() && first.site_index.is_some() && site != first.site_index {
            return Err(describe_conflict("another site"));
        }
        let mut plan = first.plan;
        for (direction, service) in plan.iter_mut().enumerate() {
            for (column, expected) in [
                (MAX_RATE_COLUMN + direction, service.max_rate),
                (MIN_RATE_COLUMN + direction, service.min_rate),
            ] {
                if self
                    .columns
                    .get_rate_column(column)
                    .parse_rate(cells[column])?
                    .is_some_and(|rate| rate != expected)
                {
                    return Err(describe_conflict("other rates"));
                }
            }
            let sqm_mode = parse_sqm_mode(cells[SQM_COLUMN], direction)?;
            if service.sqm_mode == SqmMode::Default {
                service.sqm_mode = sqm_mode;
            } else if sqm_mode != SqmMode::Default && sqm_mode != service.sqm_mode {
                return Err(describe_conflict("another `sqm`"));
            }
        }
        first.plan = plan;
        first.site_index = first.site_index.or(site);
        if first.customer_name.is_empty() {
            first.customer_name = customer.into();
        }
        Ok(())
    }
}

/// Whether `customer` and the customer name of `subscriber` are both set, and differ after folding.
fn is_other_customer(subscriber: &Subscriber, customer: &str) -> bool {
    !subscriber.customer_name.is_empty()
        && !customer.is_empty()
        && fold_name(&subscriber.customer_name) != fold_name(customer)
}

/// Adds to `errors` each prefix that two of the `subscribers` in `file` have. Nested prefixes are valid.
fn check_duplicate_prefixes(file: &str, subscribers: &[Subscriber], errors: &mut ErrorList) {
    let assignments = subscribers.iter().enumerate().flat_map(|(class_index, subscriber)| {
        subscriber.prefixes.iter().map(move |&(prefix, row)| PrefixAssignment {
            scope: 0,
            prefix,
            class_index,
            row,
        })
    });
    find_overlaps(assignments.collect(), |inner, outer| {
        if inner.prefix == outer.prefix {
            errors.add_message(format!(
                "{file}:{}: {} of {:?} is also given to {:?} in line {}: correct one of the rows",
                inner.row.line,
                inner.prefix,
                subscribers[inner.class_index].name,
                subscribers[outer.class_index].name,
                outer.row.line
            ));
        }
    });
}

/// Reads the subscribers in `text`, the content of `file`, for ports with `port_rates`. Rows of one Circuit ID, or
/// else of one name, are one subscriber. Their sites are looked up in `sites`. Warnings go to `csv_files`, and errors
/// to `errors`.
pub(super) fn read_subscribers(
    file: &str,
    text: &str,
    port_rates: PerDirection<Option<Rate>>,
    sites: &mut SiteTable,
    csv_files: &mut CsvFiles,
    errors: &mut ErrorList,
) -> Vec<Subscriber> {
    let result = SubscriberColumns::find_in_text(file, text, sites.has_listed_sites()).and_then(|columns| {
        let mut list = SubscriberListBuilder {
            columns: &columns,
            has_ids: columns.has_column(ID_COLUMN),
            plausible_rates: port_rates.map(compute_plausible_rate),
            sites,
            subscribers: Vec::new(),
            index_by_name: HashMap::new(),
            index_by_exact_id: HashMap::new(),
            index_by_id_and_customer: HashMap::new(),
            shareable_prefixes: Vec::new(),
            names_without_id: HashSet::new(),
        };
        let reader = RowReader::new(file, columns.layout(), columns.header())?;
        reader.read_rows(text, csv_files, errors, |row, cells| list.add_row(row, cells));
        Ok(list.into_subscribers())
    });
    let mut subscribers = result.unwrap_or_else(|cause| {
        errors.add_message(cause);
        Vec::new()
    });
    check_duplicate_prefixes(file, &subscribers, errors);
    if let Some(first) = subscribers.first()
        && subscribers.iter().all(|subscriber| subscriber.prefixes.is_empty())
    {
        errors.add_message(format!(
            "{file}:{}: no row has an IP address: name the column that has them IPv4, IPv6 or IP",
            first.row.line
        ));
    }
    subscribers.retain(|subscriber| {
        if subscriber.prefixes.is_empty() {
            let text = format!("{:?} has no IP address, and is left out", subscriber.name);
            csv_files.add_warning("subscribers without an address", subscriber.row, &text);
        }
        !subscriber.prefixes.is_empty()
    });
    if subscribers.is_empty() {
        let row = CsvRow { file_index: csv_files.register_file(file), line: 1 };
        csv_files.add_warning("empty lists", row, "there is no subscriber, so every address is unlisted");
    }
    subscribers
}
