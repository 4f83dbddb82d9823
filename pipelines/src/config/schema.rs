//! The JSON Schema of the configuration, for editors. Most of it is derived; this file covers the types with custom
//! deserializers.

use std::borrow::Cow;

use fairswitch_sched::Scheduler;
use schemars::{JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings, json_schema};
use serde_json::{Map, Value, json};

use super::{
    ClassConfig,
    class::ClassTable,
    rule::{Field, Rule},
    template::Each,
};

/// Returns the JSON Schema of a file whose top-level type is `T`.
pub(super) fn generate_root_schema<T: JsonSchema>() -> Value {
    let generator = SchemaSettings::draft07().into_generator();
    let mut schema = generator.into_root_schema_for::<T>().to_value();
    // The names are examples rather than an enum, since they are case-insensitive.
    schema["definitions"]["Scheduler"]["examples"] = Scheduler::all().map(Scheduler::name).collect();
    // The derived schemas leave out serde's aliases.
    let aliases = [
        ("FrameKind", "H264"),
        ("FrameKind", "DSCP"),
        ("AqmKind", "fq-codel"),
        ("MatchOrder", "longest-prefix"),
    ];
    for (name, alias) in aliases {
        let derived = schema["definitions"][name].take();
        schema["definitions"][name] = json!({ "anyOf": [derived, { "const": alias }] });
    }
    schema["title"] = "fairswitch configuration".into();
    schema
}

impl JsonSchema for Rule {
    fn schema_name() -> Cow<'static, str> {
        "Match".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let values =
            json!({ "type": ["string", "number", "array"], "items": { "type": ["string", "number"] } });
        let fields = Field::json_schema(generator).to_value();
        let names = fields["enum"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let properties: Map<_, _> = names.map(|name| (name.into(), values.clone())).collect();
        json_schema!({ "type": "object", "properties": properties, "additionalProperties": false })
    }
}

impl JsonSchema for ClassConfig {
    fn schema_name() -> Cow<'static, str> {
        "Class".into()
    }

    /// A template has the keys of a class, but any of their values can be a string with `{...}` in it.
    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let class = ClassTable::json_schema(generator).to_value();
        let keys = class["properties"].as_object().into_iter().flatten();
        let mut untyped_properties: Map<_, _> = keys
            .map(|(key, schema)| (key.clone(), json!({ "description": schema["description"] })))
            .collect();
        untyped_properties.insert("each".into(), generator.subschema_for::<Each>().to_value());
        let template = json!({ "type": "object", "properties": untyped_properties, "required": ["name"], "additionalProperties": false });
        json_schema!({ "if": { "required": ["each"] }, "then": template, "else": class })
    }
}
