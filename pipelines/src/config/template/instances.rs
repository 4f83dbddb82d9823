//! Collects the classes that a port's templates generate, and merges instances with the same name.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use compact_str::CompactString;
use fairswitch_units::Rate;

use super::overlaps::resolve_overlaps;
use crate::config::{
    ClassConfig, MatchOrder, SharedClass,
    class::ClassTable,
    csv::{check_host_bits, fold_name},
    error_list::ErrorList,
    numbers::compute_plausible_rate,
    provenance::{CsvFiles, CsvRow, Provenance},
    rule::Rule,
};

/// The maximum rate of a row without rules, such as a site, is assumed to have the wrong unit if it exceeds both this
/// and four times the port's rate.
const MAX_PLAUSIBLE_RATE: Rate = Rate(10_000_000_000);

/// The classes of a port during expansion: plain classes and template instances, in file order.
#[derive(Default)]
pub(in crate::config) struct TemplateInstances {
    port_rate: Option<Rate>,
    is_file_order: bool,
    classes: Vec<ClassConfig>,
    /// The index of each class of the current template, by its folded name.
    index_by_name: HashMap<CompactString, usize>,
    /// By class index, the rules of later instances with the same name, each with its CSV row if it has one.
    additional_rules: HashMap<usize, Vec<(Rule, Option<CsvRow>)>>,
    /// The distinct key sets of earlier instances, by their `Debug` text, so that equal sets share one allocation.
    interned_keys: HashMap<String, Arc<ClassTable>>,
}

impl TemplateInstances {
    /// Creates an empty collection for a port with `port_rate` and `match_order`.
    pub(in crate::config) fn new(port_rate: Option<Rate>, match_order: Option<MatchOrder>) -> Self {
        let is_file_order = match_order != Some(MatchOrder::LongestPrefix);
        Self { port_rate, is_file_order, ..Self::default() }
    }

    /// Adds a `class` that is not a template, from the table at `table_index`.
    pub(super) fn add_plain_class(&mut self, mut class: ClassConfig, table_index: usize) {
        class.provenance = Provenance::new(Some(table_index as u32), class.provenance.rows());
        self.classes.push(class);
    }

    /// Adds a `class` that the template at `table_index` has made, from `row` if it reads a file. Instances of one name
    /// are one class, with all their rules. Rejects an invalid class, or one whose other keys differ from an earlier
    /// instance of that name.
    pub(super) fn add_instance(
        &mut self,
        mut class: ClassConfig,
        table_index: usize,
        row: Option<CsvRow>,
    ) -> Result<(), String> {
        let rows = row.map(|row| vec![row; class.rules.len().max(1)]).unwrap_or_default();
        class.provenance = Provenance::new(Some(table_index as u32), &rows);
        class.validate().map_err(|error| error.to_string())?;
        if row.is_some() {
            class.iter_prefixes().try_for_each(|&prefix| check_host_bits(prefix))?;
            self.check_ceiling(&class)?;
        }
        let key = CompactString::from(fold_name(&class.name).as_str());
        let Some(&index) = self.index_by_name.get(&key) else {
            class.shared_keys = Arc::clone(
                self.interned_keys.entry(format!("{:?}", class.shared_keys)).or_insert(class.shared_keys),
            );
            self.index_by_name.insert(key, self.classes.len());
            self.classes.push(class);
            return Ok(());
        };
        let first = &self.classes[index];
        if first.parent != class.parent
            && first.parent.as_deref().map(fold_name) == class.parent.as_deref().map(fold_name)
        {
            class.parent = first.parent.clone();
        }
        if first.shared_keys != class.shared_keys {
            let location =
                first.get_csv_row(0).map_or("an earlier instance".into(), |row| format!("line {}", row.line));
            return Err(format!(
                "{:?} has other settings in {location}: make them agree, or give each its own name",
                class.name
            ));
        }
        self.additional_rules
            .entry(index)
            .or_default()
            .extend(class.rules.iter().map(|rule| (rule.clone(), row)));
        Ok(())
    }

    /// Rejects a `class` whose `max_rate` or `police.rate` is implausibly high for the port.
    fn check_ceiling(&self, class: &ClassConfig) -> Result<(), String> {
        let Some(port_rate) = self.port_rate else { return Ok(()) };
        let plausible_rate = if class.rules.is_empty() {
            MAX_PLAUSIBLE_RATE.max(Rate(port_rate.0.saturating_mul(4)))
        } else {
            compute_plausible_rate(Some(port_rate))
        };
        let police_rate = class.police.as_ref().map(|police| police.rate);
        for (key, rate) in [("max_rate", class.max_rate), ("police.rate", police_rate)] {
            if let Some(rate) = rate
                && rate > plausible_rate
            {
                return Err(format!(
                    "the `{key}` of {rate} is far above the port's `rate` of {port_rate}: correct the cell, or the unit \
                     in the template"
                ));
            }
        }
        Ok(())
    }

    /// Merges the rules of the current template's instances that have the same name, and reorders its classes so that
    /// longer prefixes match first. Overlapping rules go to `errors`, with their locations from `csv_files`.
    pub(super) fn finish_template(&mut self, csv_files: &CsvFiles, errors: &mut ErrorList) {
        for (index, additional_rules) in self.additional_rules.drain() {
            let class = &mut self.classes[index];
            let first = class.rules.iter().map(|rule| (rule.clone(), class.get_csv_row(0)));
            let mut rules: Vec<_> = first.chain(additional_rules).collect();
            rules.dedup_by(|a, b| a.0 == b.0);
            if !rules.is_empty() {
                class.provenance = class.provenance.with_rows(rules.iter().filter_map(|&(_, row)| row));
                class.rules = rules.into_iter().map(|(rule, _)| rule).collect();
            }
        }
        let first_index = self.classes.len() - std::mem::take(&mut self.index_by_name).len();
        resolve_overlaps(&mut self.classes[first_index..], self.is_file_order, csv_files, errors);
    }

    /// Respells each `parent` from a row that differs from one class's name only in case, spacing or Unicode form.
    fn resolve_parents(&mut self) {
        let from_rows = self.classes.iter().filter(|class| class.get_csv_row(0).is_some());
        let mut unknown_parents: HashSet<&str> =
            from_rows.filter_map(|class| class.parent.as_deref()).collect();
        for class in &self.classes {
            unknown_parents.remove(&*class.name);
        }
        if unknown_parents.is_empty() {
            return;
        }
        let mut candidates: HashMap<String, Vec<&str>> = HashMap::new();
        for class in self.classes.iter().filter(|class| class.rules.is_empty()) {
            candidates.entry(fold_name(&class.name)).or_default().push(&class.name);
        }
        let mut spellings: HashMap<Box<str>, Box<str>> = HashMap::new();
        for parent in unknown_parents {
            if let Some(&[name]) = candidates.get(&fold_name(parent)).map(Vec::as_slice) {
                spellings.insert(parent.into(), name.into());
            }
        }
        for class in self.classes.iter_mut().filter(|class| class.get_csv_row(0).is_some()) {
            if let Some(name) = class.parent.as_ref().and_then(|parent| spellings.get(parent)) {
                class.parent = Some(name.clone());
            }
        }
    }

    /// Resolves the parent names, and returns all classes.
    pub(super) fn into_classes(mut self) -> Vec<SharedClass> {
        self.resolve_parents();
        // Allocate the shared classes only now: interleaved with each row's temporary allocations, they would fragment
        // the heap.
        let mut classes: Vec<_> = self.classes.into_iter().map(SharedClass::new).collect();
        classes.shrink_to_fit();
        classes
    }
}
