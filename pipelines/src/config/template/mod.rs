//! Class templates: a class with an `each` key generates one class for each subnet of a prefix or each row of a CSV
//! file, with values substituted for the `{...}` placeholders in its strings.

mod definition;
mod expand;
mod instances;
mod instantiate;
mod overlaps;
mod placeholders;
#[cfg(test)]
mod tests;

pub(super) use self::{
    definition::{Each, Template},
    expand::expand_templates,
    instances::TemplateInstances,
};
