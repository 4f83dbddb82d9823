//! Helpers for parsing values from text, and for error messages about unknown names.

use std::{borrow::Cow, fmt};

#[doc(hidden)]
pub use schemars;
use serde::de::{self, DeserializeSeed, Deserializer, Visitor};

/// Deserializes a string or a number by passing its text to `parse`. The error is raised inside the visitor, so that
/// the deserializer attaches a line number.
#[derive(Clone, Copy)]
pub struct TextVisitor<F> {
    /// The description of the expected value in type errors.
    pub expecting: &'static str,
    /// Converts the text to a value, or returns an error message.
    pub parse: F,
}

impl<'de, T, F: FnOnce(&str) -> Result<T, String>> DeserializeSeed<'de> for TextVisitor<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<T, F: FnOnce(&str) -> Result<T, String>> Visitor<'_> for TextVisitor<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expecting)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

/// Implements `Serialize`, `Deserialize` and `JsonSchema` for `$type` through its `Display` and `FromStr`.
/// `$expecting` describes the expected text.
#[macro_export]
macro_rules! serde_as_text {
    ($type:ty, $expecting:literal) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let parse = <$type as std::str::FromStr>::from_str;
                deserializer.deserialize_any($crate::text::TextVisitor { expecting: $expecting, parse })
            }
        }

        impl $crate::text::schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut $crate::text::schemars::SchemaGenerator) -> $crate::text::schemars::Schema {
                $crate::text::schemars::json_schema!({ "type": ["string", "number"], "description": $expecting })
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let text = self.to_string();
                match text.parse() {
                    Ok(number) => serializer.serialize_i64(number),
                    Err(_) => serializer.serialize_str(&text),
                }
            }
        }
    };
}

/// Returns the end of an error message about the unknown `word`: the most similar of `choices`, or else a list of
/// all of them.
pub fn format_suggestion<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> String {
    const MAX_LISTED_CHOICES: usize = 30;
    let choices: Vec<&str> = choices.into_iter().collect();
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let similarity = |choice: &str| {
        let choice = choice.to_lowercase();
        // As `rate` is of `min_rate`.
        let is_part = choice.split('_').any(|part| part == word);
        strsim::jaro_winkler(&word, &choice).max(if is_part { 0.9 } else { 0.0 })
    };
    let nearest =
        choices.iter().map(|&choice| (similarity(choice), choice)).max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        None => "there is none".into(),
        Some((score, choice)) if score > 0.8 || choices.len() > MAX_LISTED_CHOICES => {
            format!("did you mean `{}`?", escape_control_chars(choice))
        }
        Some(_) => format!("the choices are {}", escape_control_chars(&choices.join(", "))),
    }
}

/// Returns `name` with its control characters escaped, so that it cannot inject terminal commands or line breaks.
pub fn escape_control_chars(name: &str) -> Cow<'_, str> {
    if !name.contains(char::is_control) {
        return Cow::Borrowed(name);
    }
    name.chars()
        .map(|c| if c.is_control() { c.escape_default().collect() } else { String::from(c) })
        .collect()
}
