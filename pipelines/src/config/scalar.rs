//! Deserialization of keys that accept a single value or a list of values.

use std::{borrow::Cow, fmt, marker::PhantomData};

pub(crate) use fairswitch_units::text::TextVisitor;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{
    self, DeserializeSeed, Deserializer, IntoDeserializer, Visitor, value::MapAccessDeserializer,
};

/// Deserializes one value, or a non-empty list of values, with the element seed `S`.
pub(crate) struct OneOrMoreSeed<S>(pub(crate) S);

impl<'de, S: DeserializeSeed<'de> + Copy> DeserializeSeed<'de> for OneOrMoreSeed<S> {
    type Value = Vec<S::Value>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de, S: DeserializeSeed<'de> + Copy> Visitor<'de> for OneOrMoreSeed<S> {
    type Value = Vec<S::Value>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value or a list of values")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(vec![self.0.deserialize(text.into_deserializer())?])
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Self::Value, E> {
        Ok(vec![self.0.deserialize(number.into_deserializer())?])
    }

    /// JSON deserializers report non-negative integers as `u64`.
    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self::Value, E> {
        self.visit_i64(number.try_into().map_err(|_| E::custom(format!("{number} is too large")))?)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        Ok(vec![self.0.deserialize(MapAccessDeserializer::new(map))?])
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut values = Vec::new();
        while let Some(value) = list.next_element_seed(self.0)? {
            values.push(value);
        }
        if values.is_empty() {
            return Err(de::Error::custom("an empty list is not allowed: give a value or remove the key"));
        }
        Ok(values)
    }
}

/// Deserializes one `T`, or a non-empty list of `T`, into the collection `C`. For use with `deserialize_with`.
pub fn deserialize_one_or_more<'de, D, T, C>(deserializer: D) -> Result<C, D::Error>
where
    D: Deserializer<'de>,
    T: serde::Deserialize<'de>,
    C: From<Vec<T>>,
{
    OneOrMoreSeed(PhantomData::<T>).deserialize(deserializer).map(C::from)
}

/// The schema of a key that takes a value or a list of them.
pub(super) struct OneOrMoreSchema<T>(T);

impl<T: JsonSchema> JsonSchema for OneOrMoreSchema<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("OneOrMore_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let one = generator.subschema_for::<T>();
        json_schema!({ "anyOf": [one, { "type": "array", "items": one }] })
    }
}
