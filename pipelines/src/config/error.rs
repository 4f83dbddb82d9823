//! Configuration errors, and their locations in the TOML source.

use std::{cell::OnceCell, fmt, ops::Range};

use fairswitch_units::text::{escape_control_chars, format_suggestion};
use toml::de::{DeTable, DeValue};

/// The reason why a configuration or a live change was rejected. It may contain several errors, which are displayed one
/// per line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    message: String,
    /// The byte range in the source, if the parser reported the error.
    span: Option<Range<usize>>,
    /// Without a `span`, the path to the table that contains `key`: each list's name and index, outermost first.
    table_path: Vec<(&'static str, usize)>,
    key: &'static str,
    /// Whether the parser found an unknown key or enum value.
    is_unknown_name: bool,
    /// The errors that follow this one. Their own `additional_errors` are empty.
    additional_errors: Box<[ConfigError]>,
}

impl ConfigError {
    /// Creates an error with `message` and no location.
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            span: None,
            table_path: Vec::new(),
            key: "",
            is_unknown_name: false,
            additional_errors: Box::default(),
        }
    }

    /// Creates an error with `message`, located at the value of `key`. An empty `key` locates it at the enclosing
    /// table.
    pub fn for_key(key: &'static str, message: impl Into<String>) -> Self {
        Self { key, ..Self::new(message) }
    }

    /// Locates the error at byte `offset` of the source, so that [`ConfigError::format_with_source`] need not parse it.
    pub(super) fn with_offset(self, offset: usize) -> Self {
        Self { span: Some(offset..offset), ..self }
    }

    /// Locates the error inside the table at `index` of the array `list`, and prefixes the message with `list` and the
    /// table's `name`.
    pub fn with_list_entry(self, list: &'static str, index: usize, name: &str) -> Self {
        self.map_errors(|error| {
            error.table_path.insert(0, (list, index));
            error.message = format!("{list} {name:?}: {}", error.message);
        })
    }

    /// Locates the error inside the top-level table `name`, and prefixes the message with `[name]`.
    pub(super) fn with_table(self, name: &'static str) -> Self {
        self.map_errors(|error| {
            error.table_path.insert(0, (name, 0));
            error.message = format!("[{name}]: {}", error.message);
        })
    }

    /// Calls `locate` with the class index of each error that is in a class. If it returns a table index, that replaces
    /// the class index; if it also returns a CSV location, that is prepended to the message.
    pub(super) fn map_class_locations(
        self,
        locate: impl Fn(usize) -> Option<(usize, Option<String>)>,
    ) -> Self {
        self.map_errors(|error| {
            let Some(("class", index)) = error.table_path.first_mut() else { return };
            let Some((table_index, csv_location)) = locate(*index) else { return };
            *index = table_index;
            if let Some(location) = csv_location {
                error.message = format!("{}: {}", escape_control_chars(&location), error.message);
            }
        })
    }

    /// Applies `change` to this error and to each additional error.
    fn map_errors(mut self, change: impl Fn(&mut ConfigError)) -> Self {
        change(&mut self);
        self.additional_errors.iter_mut().for_each(change);
        self
    }

    /// Appends the errors of `other` to those of `self`.
    pub(crate) fn merge_errors(mut self, mut other: ConfigError) -> Self {
        let last = std::mem::take(&mut other.additional_errors);
        self.additional_errors = self.additional_errors.into_iter().chain([other]).chain(last).collect();
        self
    }

    /// The invalid key, or an empty string.
    pub(super) fn key(&self) -> &'static str {
        self.key
    }

    /// The byte offset in the source, if the parser reported the error.
    pub(super) fn offset(&self) -> Option<usize> {
        self.span.as_ref().map(|span| span.start)
    }

    pub(crate) fn is_unknown_name(&self) -> bool {
        self.is_unknown_name
    }

    /// Appends `suffix` to each message.
    pub(crate) fn with_suffix(self, suffix: &str) -> Self {
        self.map_errors(|error| error.message += suffix)
    }

    /// Formats each error as `FILE:LINE: MESSAGE`, followed by that source line. `text` is the content of `file`.
    pub fn format_with_source(&self, file: &str, text: &str) -> String {
        let source = TomlSource::new(text);
        let located = std::iter::once(self).chain(&self.additional_errors).map(|error| {
            let (heading, line) = source.format_heading(file, error);
            let excerpt: String = line.trim().chars().take(120).collect();
            format!("{heading}\n    {}", escape_control_chars(&excerpt)).trim_end().to_owned()
        });
        located.collect::<Vec<_>>().join("\n")
    }

    /// Formats each of `warnings` as one line, `FILE:LINE: MESSAGE`. `text`, the content of `file`, is parsed at most
    /// once.
    pub fn format_warnings(warnings: &[ConfigError], file: &str, text: &str) -> Vec<String> {
        let source = TomlSource::new(text);
        let all = warnings.iter().flat_map(|first| std::iter::once(first).chain(&first.additional_errors));
        all.map(|warning| source.format_heading(file, warning).0).collect()
    }
}

/// The text of a configuration, which is parsed lazily when an error's location must be looked up.
struct TomlSource<'a> {
    text: &'a str,
    root: OnceCell<Option<DeValue<'a>>>,
}

impl<'a> TomlSource<'a> {
    fn new(text: &'a str) -> Self {
        TomlSource { text, root: OnceCell::new() }
    }

    /// Returns `FILE:LINE: MESSAGE` for `error`, and the text of that line.
    fn format_heading(&self, file: &str, error: &ConfigError) -> (String, &'a str) {
        let Some(offset) = error.offset().or_else(|| self.find_error_offset(error)) else {
            return (format!("{file}: {}", error.message), "");
        };
        let before = &self.text.as_bytes()[..offset.min(self.text.len())];
        let index = before.iter().filter(|&&byte| byte == b'\n').count();
        (format!("{file}:{}: {}", index + 1, error.message), self.text.lines().nth(index).unwrap_or(""))
    }

    /// Returns the byte offset of the key of `error`, or else of the innermost table on its path that exists.
    fn find_error_offset(&self, error: &ConfigError) -> Option<usize> {
        let root =
            self.root.get_or_init(|| Some(DeValue::Table(DeTable::parse(self.text).ok()?.into_inner())));
        let mut value = root.as_ref()?;
        let mut offset = None;
        for &(list, index) in &error.table_path {
            let found = value.get(list);
            let single_table = found.filter(|table| table.get_ref().is_table());
            let Some(table) = single_table.or_else(|| found?.get_ref().get(index)) else {
                return offset;
            };
            value = table.get_ref();
            offset = Some(table.span().start);
        }
        value.get(error.key).map(|found| found.span().start).or(offset)
    }
}

impl From<toml::de::Error> for ConfigError {
    fn from(error: toml::de::Error) -> Self {
        let message = error.message().trim();
        let unknown = format_unknown_name(message, "unknown field `", "key")
            .or_else(|| format_unknown_name(message, "unknown variant `", "value"));
        let is_unknown = unknown.is_some();
        let message = unknown
            .unwrap_or_else(|| {
                ["u8", "u16", "u32", "u64", "usize"].iter().fold(
                    message.replace("missing field", "missing key"),
                    |text, integer| {
                        text.replace(
                            &format!("expected {integer}"),
                            "expected a whole number from 0, of a sensible size",
                        )
                    },
                )
            })
            .replace("expected f64", "expected a number");
        Self { span: error.span(), is_unknown_name: is_unknown, ..Self::new(escape_control_chars(&message)) }
    }
}

/// Rewrites serde's "unknown field `x`, expected one of `a`, `b`" as "unknown `noun`" with a suggestion. Returns `None`
/// unless `message` starts with `prefix`.
fn format_unknown_name(message: &str, prefix: &str, noun: &str) -> Option<String> {
    let (word, expected) = message.strip_prefix(prefix)?.rsplit_once("`, expected")?;
    Some(format!(
        "unknown {noun} `{word}`: {}",
        format_suggestion(word, expected.split('`').skip(1).step_by(2))
    ))
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.additional_errors.iter().try_for_each(|other| write!(f, "\n{other}"))
    }
}

impl std::error::Error for ConfigError {}

/// Returns an error at `key`, with the text from `message`, unless `is_valid`.
pub fn ensure_valid(
    is_valid: bool,
    key: &'static str,
    message: impl FnOnce() -> String,
) -> Result<(), ConfigError> {
    if is_valid { Ok(()) } else { Err(ConfigError::for_key(key, message())) }
}
