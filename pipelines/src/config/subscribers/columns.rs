//! The columns of a list of subscribers.

use super::rates::{RateColumn, fold_title};
use crate::config::{
    csv::{CellType, Column, ColumnPresence, CsvHeader, CsvLayout, split_values},
    rule::Prefix,
};

/// The columns other than addresses. Their cells come first, in this order.
#[rustfmt::skip]
const COLUMNS: [(ColumnPresence, CellType, &[&str]); 9] = [
    (ColumnPresence::Optional, CellType::Text, &["circuitid"]),
    (ColumnPresence::Optional, CellType::Text, &["name", "circuitname", "subscriber"]),
    (ColumnPresence::Optional, CellType::Text, &["devicename"]),
    (ColumnPresence::Optional, CellType::Text, &["site", "parentnode", "parent", "sitename", "sites"]),
    (ColumnPresence::Trailing, CellType::Text, &["sqm"]),
    (ColumnPresence::Required, CellType::Number, &["download", "downloadmax", "maxdownload", "down", "downmax", "maxdown"]),
    (ColumnPresence::Required, CellType::Number, &["upload", "uploadmax", "maxupload", "up", "upmax", "maxup"]),
    (ColumnPresence::Trailing, CellType::Number, &["downloadmin", "downmin", "mindownload", "mindown", "downloadminimum", "minimumdownload"]),
    (ColumnPresence::Trailing, CellType::Number, &["uploadmin", "upmin", "minupload", "minup", "uploadminimum", "minimumupload"]),
];
pub(super) const ID_COLUMN: usize = 0;
pub(super) const NAME_COLUMN: usize = 1;
pub(super) const DEVICE_COLUMN: usize = 2;
pub(super) const SITE_COLUMN: usize = 3;
pub(super) const SQM_COLUMN: usize = 4;
/// The download column; the upload column follows it.
pub(super) const MAX_RATE_COLUMN: usize = 5;
pub(super) const MIN_RATE_COLUMN: usize = 7;

/// A title such as `Download Speed` gives the ceiling if no other column does. Beside `Download` it may be a measurement.
const MAX_RATE_NOUNS: [&str; 4] = ["speed", "rate", "bandwidth", "limit"];

/// The name of a column of IP addresses is an optional qualifier, a protocol, an optional noun and an optional number.
const IP_TITLE_QUALIFIERS: [&str; 9] =
    ["secondary", "second", "2nd", "additional", "extra", "static", "routed", "delegated", "framed"];
const IP_TITLE_PROTOCOLS: [&str; 7] = ["ipv4", "ipv6", "ip4", "ip6", "ip", "v4", "v6"];
const IP_TITLE_NOUNS: [&str; 8] = ["", "s", "address", "addresses", "addr", "prefix", "prefixes", "pd"];

/// Qualifiers of addresses that several subscribers may have in common, such as that of a NAT.
const SHAREABLE_QUALIFIERS: [&str; 3] = ["public", "wan", "circuit"];
/// What may follow the name of a rate in a title that still means that rate.
#[rustfmt::skip]
const RATE_SUFFIXES: [&str; 15] = [
    "", "s", "imum", "rate", "speed", "bandwidth", "bw", "limit", "guaranteed", "bps", "k", "kb", "m", "mb", "in",
];

/// What the cells of a column of addresses contain.
#[derive(Clone, Copy, PartialEq)]
enum AddressKind {
    /// Only addresses, as under `IPv4`.
    Plain,
    /// Addresses, or a flag or a count, as under `Static IP`.
    Qualified,
    /// A prefix that a gateway and a metric may follow (RFC 2865, 5.22).
    Route,
    /// Addresses that may belong to a pool or a NAT, or a netmask, as under `Subnet`.
    Shareable,
    /// IP or postal addresses.
    MaybePostal,
}

/// Whether the normalized title `name` is a protocol with an optional noun and number, such as `ipv4address2`.
fn is_ip_column(name: &str) -> bool {
    let mut nouns = IP_TITLE_PROTOCOLS.iter().filter_map(|protocol| name.strip_prefix(protocol));
    nouns.any(|noun| IP_TITLE_NOUNS.contains(&strip_trailing_digits(noun)))
}

/// Returns `name` without the first of `prefixes` that it starts with.
fn strip_any_prefix<'a>(name: &'a str, prefixes: &[&str]) -> Option<&'a str> {
    prefixes.iter().find_map(|prefix| name.strip_prefix(prefix))
}

/// Returns the kind of the column with the folded `name`, or `None` if it has no subscribers' addresses.
fn classify_column(name: &str) -> Option<AddressKind> {
    if is_ip_column(name) {
        return Some(AddressKind::Plain);
    }
    if matches!(strip_trailing_digits(name), "address" | "addresses") {
        return Some(AddressKind::MaybePostal);
    }
    // The protocol may precede or follow the qualifier.
    let strip_protocol = |name| strip_any_prefix(name, &IP_TITLE_PROTOCOLS).unwrap_or(name);
    let is_network = |name| {
        matches!(strip_trailing_digits(strip_protocol(name)), "prefix" | "prefixes" | "subnet" | "subnets")
    };
    let remainder = strip_protocol(name);
    if let Some(noun) = strip_any_prefix(remainder, &IP_TITLE_QUALIFIERS) {
        if matches!(strip_trailing_digits(strip_protocol(noun)), "route" | "routes") {
            return Some(AddressKind::Route);
        }
        return (is_ip_column(noun) || is_network(noun)).then_some(AddressKind::Qualified);
    }
    let is_shareable = match strip_any_prefix(remainder, &SHAREABLE_QUALIFIERS) {
        Some(noun) => is_ip_column(noun) || is_network(noun),
        None => is_network(name),
    };
    is_shareable.then_some(AddressKind::Shareable)
}

/// Whether `cell` is an IPv4 address whose first octet is 255.
fn is_netmask(cell: &str) -> bool {
    cell.parse::<std::net::Ipv4Addr>().is_ok_and(|mask| mask.octets()[0] == 255)
}

fn strip_trailing_digits(name: &str) -> &str {
    name.trim_end_matches(|c: char| c.is_ascii_digit())
}

/// Whether `cell` has an IP address, or a mistyped one such as `100.64.0.l`, rather than a postal address.
fn is_ip_address_like(cell: &str) -> bool {
    split_values(cell).any(|word| {
        let number_count = word.split(['.', '/']).filter(|part| part.parse::<u8>().is_ok()).count();
        let dot_count = word.matches('.').count();
        word.parse::<Prefix>().is_ok()
            || dot_count >= 2 && number_count >= 3
            || dot_count >= 3 && number_count >= 2
            || word.matches(':').count() >= 2
    })
}

/// The columns that one file has.
pub(super) struct SubscriberColumns {
    header: CsvHeader,
    layout: CsvLayout,
    /// The kind of each column of `layout` after `COLUMNS`.
    address_kinds: Vec<AddressKind>,
    rate_columns: Vec<RateColumn>,
}

impl SubscriberColumns {
    /// Finds the columns in `text`, the content of `file`. `requires_site` says whether there is a list of sites.
    pub(super) fn find_in_text(file: &str, text: &str, requires_site: bool) -> Result<Self, String> {
        let columns = COLUMNS.iter().map(|&(presence, kind, names)| Column {
            names: names.iter().map(|&name| name.into()).collect(),
            presence,
            kind,
        });
        let layout = CsvLayout { columns: columns.collect(), fold_title };
        let header = CsvHeader::find_in_text(file, text, &layout)?;
        let line = header.line();
        let mut columns = Self { header, layout, address_kinds: Vec::new(), rate_columns: Vec::new() };
        columns.resolve_columns(requires_site).map_err(|cause| format!("{file}:{line}: {cause}"))?;
        Ok(columns)
    }

    /// Reads the rate columns' units and adds the address columns to the layout. Rejects a header without an address
    /// column, with a misspelt optional column, or without a site column if `requires_site`.
    fn resolve_columns(&mut self, requires_site: bool) -> Result<(), String> {
        for column in &mut self.layout.columns[MAX_RATE_COLUMN..MIN_RATE_COLUMN] {
            if !self.header.has_column(column) {
                let direction = column.names[0].clone();
                column.names.extend(MAX_RATE_NOUNS.map(|noun| format!("{direction}{noun}")));
            }
        }
        let rates =
            self.layout.columns[MAX_RATE_COLUMN..].iter().map(|column| RateColumn::new(&self.header, column));
        self.rate_columns = rates.collect::<Result<_, _>>()?;
        if !self.has_column(ID_COLUMN) {
            self.layout.columns[NAME_COLUMN].presence = ColumnPresence::Required;
        }
        self.add_columns();
        if self.address_kinds.is_empty() {
            return Err("there is no column of addresses: name it IPv4, IPv6, IP or Address".into());
        }
        if requires_site && !self.has_column(SITE_COLUMN) {
            return Err(
                "there is a list of sites, but no column \"site\", so no site's ceiling would apply: \
                        rename the subscribers' column of sites to Site, or remove the list of sites"
                    .into(),
            );
        }
        [ID_COLUMN, MIN_RATE_COLUMN, MIN_RATE_COLUMN + 1]
            .into_iter()
            .try_for_each(|index| self.check_spelling(index))
    }

    /// Adds a column for each name in the header that has addresses.
    fn add_columns(&mut self) {
        for name in self.header.names() {
            let Some(kind) = classify_column(name) else { continue };
            self.address_kinds.push(kind);
            self.layout.columns.push(Column {
                names: vec![name.clone()],
                presence: ColumnPresence::Optional,
                kind: CellType::Text,
            });
        }
        // Without an alternative column, a cell that is not an address is an error.
        if let [first, others @ ..] = &mut self.address_kinds[..]
            && *first != AddressKind::Route
            && others.iter().all(|&kind| kind == AddressKind::MaybePostal && *first == kind)
        {
            *first = AddressKind::Plain;
        }
    }

    /// Rejects a title that nearly names the optional column at `index`, if that column is absent.
    fn check_spelling(&self, index: usize) -> Result<(), String> {
        if self.has_column(index) {
            return Ok(());
        }
        let column = &self.layout.columns[index];
        for (name, title) in self.header.names().iter().zip(self.header.titles()) {
            let is_similar = |expected: &String| {
                let suffix = name.strip_prefix(expected.as_str());
                let is_extended =
                    suffix.is_some_and(|suffix| RATE_SUFFIXES.contains(&strip_trailing_digits(suffix)));
                column.kind == CellType::Number && is_extended
                    || expected.len() > 6 && strsim::osa_distance(name, expected) == 1
            };
            // `Download MiB` is a volume, although it is one letter from `Download Min`.
            if !self.layout.has_name(name) && !name.ends_with("mib") && column.names.iter().any(is_similar) {
                return Err(format!(
                    "the column {title:?} resembles {:?}: name it that to have it read, or something else to have it ignored",
                    column.names[0]
                ));
            }
        }
        Ok(())
    }

    pub(super) fn header(&self) -> &CsvHeader {
        &self.header
    }

    pub(super) fn layout(&self) -> &CsvLayout {
        &self.layout
    }

    /// Whether the file has the column at `index`, such as [`ID_COLUMN`].
    pub(super) fn has_column(&self, index: usize) -> bool {
        self.header.has_column(&self.layout.columns[index])
    }

    /// Returns the rate column at `index`, which must be at least [`MAX_RATE_COLUMN`].
    pub(super) fn get_rate_column(&self, index: usize) -> RateColumn {
        self.rate_columns[index - MAX_RATE_COLUMN]
    }

    /// Returns the `cells` of a row that have addresses, each with the kind of its column.
    fn iter_address_cells<'a>(&self, cells: &'a [&'a str]) -> impl Iterator<Item = (AddressKind, &'a str)> {
        let address_cells = self.address_kinds.iter().copied().zip(cells[COLUMNS.len()..].iter().copied());
        address_cells.filter(|&(kind, cell)| kind == AddressKind::Plain || is_ip_address_like(cell))
    }

    /// Returns the addresses and prefixes among the `cells` of a row that only its subscriber may have, as text.
    pub(super) fn iter_addresses<'a>(&self, cells: &'a [&'a str]) -> impl Iterator<Item = &'a str> {
        let exclusive_cells =
            self.iter_address_cells(cells).filter(|&(kind, _)| kind != AddressKind::Shareable);
        exclusive_cells.flat_map(|(kind, cell)| {
            let is_destination = move |&(index, value): &(usize, &str)| {
                kind != AddressKind::Route || index == 0 || value.contains('/')
            };
            split_values(cell).enumerate().filter(is_destination).map(|(_, value)| value)
        })
    }

    /// Returns the addresses and prefixes among the `cells` of a row that other subscribers may share, as text.
    pub(super) fn iter_shareable_addresses<'a>(&self, cells: &'a [&'a str]) -> impl Iterator<Item = &'a str> {
        self.iter_address_cells(cells)
            .filter(|&(kind, cell)| kind == AddressKind::Shareable && !is_netmask(cell))
            .flat_map(|(_, cell)| split_values(cell))
    }
}
