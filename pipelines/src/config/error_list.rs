//! Accumulates configuration errors, so that one run reports them all.

use std::collections::BTreeMap;

use super::{ConfigError, text::escape_control_chars};

/// The maximum number of errors of one kind that are reported. Further ones are only counted.
pub(crate) const MAX_ERRORS_PER_KIND: usize = 10;

/// The first [`MAX_ERRORS_PER_KIND`] errors of each kind, and the total count of each kind.
#[derive(Default)]
pub(crate) struct ErrorList {
    errors: Vec<ConfigError>,
    counts_by_kind: BTreeMap<&'static str, usize>,
}

impl ErrorList {
    /// Records the error in `result`, if any. Its key is its kind.
    pub(crate) fn add_result(&mut self, result: Result<(), ConfigError>) {
        if let Err(error) = result {
            self.add_error(error.key(), || error);
        }
    }

    /// Counts an error of `kind`, and calls `build_error` to store it unless the limit has been reached.
    pub(crate) fn add_error(&mut self, kind: &'static str, build_error: impl FnOnce() -> ConfigError) {
        let count = self.counts_by_kind.entry(kind).or_default();
        *count += 1;
        if *count <= MAX_ERRORS_PER_KIND {
            self.errors.push(build_error());
        }
    }

    /// Records an error in a subscriber or site list. `text` includes the location. All such errors count as one kind.
    pub(super) fn add_message(&mut self, text: String) {
        self.add_error("", || ConfigError::new(escape_control_chars(&text)));
    }

    /// Returns the error messages, one per line, or `Ok` if there are none.
    pub(super) fn into_text_result(self) -> Result<(), String> {
        self.into_result().map_err(|error| error.to_string())
    }

    /// Returns all errors merged into one, or `Ok` if there are none.
    pub(crate) fn into_result(mut self) -> Result<(), ConfigError> {
        let omitted_count: usize =
            self.counts_by_kind.values().map(|count| count.saturating_sub(MAX_ERRORS_PER_KIND)).sum();
        if omitted_count > 0 {
            self.errors.push(ConfigError::new(format!("similar errors: {omitted_count} more")));
        }
        collect_results(self.errors.into_iter().map(Err::<(), _>)).map(drop)
    }
}

/// Returns the values of `results`, or all their errors merged into one.
pub(crate) fn collect_results<T>(
    results: impl IntoIterator<Item = Result<T, ConfigError>>,
) -> Result<Vec<T>, ConfigError> {
    let mut values = Vec::new();
    let mut errors = Vec::new();
    for result in results {
        match result {
            Ok(value) => values.push(value),
            Err(error) => errors.push(error),
        }
    }
    errors.into_iter().reduce(ConfigError::merge_errors).map_or(Ok(values), Err)
}
