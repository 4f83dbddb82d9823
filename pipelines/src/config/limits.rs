//! Limits on a TOML file, which are enforced before the memory that they bound is allocated.

use toml::de::{DeTable, DeValue};
use toml_parser::{Source, lexer::TokenKind};

use super::{ConfigError, rule::Prefix};

const MAX_TOML_BYTES: usize = 64 << 20;
/// The parser keeps about 50 bytes for each token, 250 for each value and 750 for each table or list.
const MAX_TOKENS: usize = 16_000_000;
const MAX_VALUES: usize = 3_000_000;
const MAX_TABLES: usize = 1_500_000;
/// The parser has the same limit, but its error does not state it.
const MAX_NESTING_DEPTH: usize = 80;
/// The limit on the classes of one port.
pub(super) const MAX_CLASSES: usize = 1 << 20;
/// The limit on the classes of all ports together.
pub(super) const MAX_TOTAL_CLASSES: usize = 1 << 21;
/// The limit on the values that the `each.prefix` templates of a file expand to.
const MAX_TEMPLATE_VALUES: usize = 1 << 24;

/// Rejects TOML `text` that exceeds the limit on bytes, tokens, values, tables or nesting. It allocates nothing.
pub fn check_toml_size(text: &str) -> Result<(), ConfigError> {
    const FIX: &str = "generate classes with `each` or [subscribers] instead of writing them out";
    if text.len() > MAX_TOML_BYTES {
        let message = format!("the file exceeds the limit of {} MiB for TOML: {FIX}", MAX_TOML_BYTES >> 20);
        return Err(ConfigError::new(message).with_offset(0));
    }
    let mut value_count = 0;
    let mut table_count = 0;
    let mut depth: usize = 0;
    // The last two tokens other than whitespace, the latest first.
    let mut previous = [TokenKind::Newline; 2];
    for (token_index, token) in Source::new(text).lex().enumerate() {
        match (token.kind(), previous) {
            (TokenKind::Equals | TokenKind::Comma, _) => value_count += 1,
            // A decimal point, and the second bracket of a `[[header]]`.
            (TokenKind::Dot, [_, TokenKind::Equals])
            | (TokenKind::LeftSquareBracket, [TokenKind::LeftSquareBracket, TokenKind::Newline]) => {}
            (TokenKind::Dot | TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket, _) => {
                table_count += 1
            }
            _ => {}
        }
        match token.kind() {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => depth += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_NESTING_DEPTH {
            let message = format!(
                "lists and tables exceed the limit of {MAX_NESTING_DEPTH} nested levels: close the brackets"
            );
            return Err(ConfigError::new(message).with_offset(token.span().start()));
        }
        if token.kind() != TokenKind::Whitespace {
            previous = [token.kind(), previous[0]];
        }
        let (limit, unit) = if table_count > MAX_TABLES {
            (MAX_TABLES, "tables and lists, such as classes and match rules")
        } else if value_count > MAX_VALUES {
            (MAX_VALUES, "values")
        } else if token_index > MAX_TOKENS {
            (MAX_TOKENS, "tokens")
        } else {
            continue;
        };
        let message = format!("the file exceeds the limit of {limit} {unit}: {FIX}");
        return Err(ConfigError::new(message).with_offset(token.span().start()));
    }
    Ok(())
}

/// The number of classes and values that the `each.prefix` templates of a file would expand to.
#[derive(Default)]
struct ExpansionSize {
    class_count: usize,
    value_count: usize,
}

impl ExpansionSize {
    /// Adds to `class_count` and `value_count` the expanded size of each `each.prefix` template in `table`,
    /// recursively. Fails once a count exceeds `MAX_TOTAL_CLASSES` or `MAX_TEMPLATE_VALUES`.
    fn add_templates(&mut self, table: &DeTable) -> Result<(), ConfigError> {
        let items =
            table.values().filter_map(|value| value.get_ref().as_array()).flat_map(|list| list.iter());
        for item in items {
            let Some(inner) = item.get_ref().as_table() else { continue };
            let Some(instance_count) = count_instances(item.get_ref()) else {
                self.add_templates(inner)?;
                continue;
            };
            self.class_count += instance_count;
            self.value_count += instance_count * count_values(item.get_ref());
            let (limit, unit) = if self.class_count > MAX_TOTAL_CLASSES {
                (MAX_TOTAL_CLASSES, "classes")
            } else if self.value_count > MAX_TEMPLATE_VALUES {
                (MAX_TEMPLATE_VALUES, "values")
            } else {
                continue;
            };
            let message = format!(
                "the templates expand to more than the limit of {limit} {unit}: use a smaller range in `each`"
            );
            return Err(ConfigError::new(message).with_offset(item.span().start));
        }
        Ok(())
    }
}

/// Rejects the file `root` if its `each.prefix` templates together would expand to too many classes or values.
pub(super) fn check_template_size(root: &DeTable) -> Result<(), ConfigError> {
    ExpansionSize::default().add_templates(root)
}

/// Returns the number of classes that the template `class` expands to. Returns `None` if `each.prefix` is missing, if
/// it or `each.length` is invalid, or if the count would reach `MAX_TOTAL_CLASSES`. The expansion reports those errors.
fn count_instances(class: &DeValue) -> Option<usize> {
    let each = class.get("each")?.get_ref();
    let prefix: Prefix = each.get("prefix")?.get_ref().as_str()?.parse().ok()?;
    let length = match each.get("length") {
        Some(length) => {
            let integer = length.get_ref().as_integer()?;
            u8::from_str_radix(integer.as_str(), integer.radix()).ok()?
        }
        None if prefix.address.is_ipv4() => 32,
        None => 128,
    };
    let bits = u32::from(length.checked_sub(prefix.length)?);
    (bits < MAX_TOTAL_CLASSES.ilog2()).then(|| 1 << bits)
}

/// The number of scalars in `value`. A string counts once more for every 64 bytes.
fn count_values(value: &DeValue) -> usize {
    match value {
        DeValue::Table(table) => table.values().map(|inner| count_values(inner.get_ref())).sum(),
        DeValue::Array(list) => list.iter().map(|inner| count_values(inner.get_ref())).sum(),
        DeValue::String(text) => 1 + text.len() / 64,
        _ => 1,
    }
}
