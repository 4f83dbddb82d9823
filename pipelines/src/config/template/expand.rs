//! Expands all templates of a port.

use std::path::Path;

use super::{instances::TemplateInstances, instantiate::CsvContents};
use crate::config::{
    ClassConfig, ConfigError, SharedClass, csv::check_line_limits, ensure_valid, error_list::ErrorList,
    limits::MAX_CLASSES, provenance::CsvFiles, text::escape_control_chars,
};

/// Returns `classes` with each template replaced by its instances, and the CSV files that were read. `instances`
/// must be empty. `read_file` returns the text of a CSV file, or an error message.
pub(in crate::config) fn expand_templates(
    classes: &[SharedClass],
    mut instances: TemplateInstances,
    read_file: &mut dyn FnMut(&Path) -> Result<String, String>,
) -> Result<(Vec<SharedClass>, CsvFiles), ConfigError> {
    let texts = read_template_files(classes, read_file)?;
    check_class_count(classes, &texts)?;
    let mut csv_files = CsvFiles::default();
    for (index, class) in classes.iter().enumerate() {
        let Some(template) = &class.each else {
            instances.add_plain_class(ClassConfig::clone(class), index);
            continue;
        };
        ensure_valid(class.name.contains('{'), "name", || {
            "a template's name needs a placeholder in braces".into()
        })
        .and_then(|()| {
            let mut errors = ErrorList::default();
            let add = |class, row| instances.add_instance(class, index, row);
            template
                .instantiate(&texts, &mut csv_files, &mut errors, add)
                .unwrap_or_else(|cause| errors.add_message(cause));
            instances.finish_template(&csv_files, &mut errors);
            errors.into_text_result().map_err(|causes| ConfigError::for_key("each", causes))
        })
        .map_err(|error| error.with_list_entry("class", index, &class.name))?;
    }
    Ok((instances.into_classes(), csv_files.into_deduplicated()))
}

/// Calls `read_file` once for each CSV file that the templates in `classes` name, and returns the contents by path.
fn read_template_files(
    classes: &[SharedClass],
    read_file: &mut dyn FnMut(&Path) -> Result<String, String>,
) -> Result<CsvContents, ConfigError> {
    let mut texts = CsvContents::new();
    for (index, class) in classes.iter().enumerate() {
        if let Some(path) = class.each.as_ref().and_then(|template| template.each.csv.as_ref())
            && !texts.contains_key(path)
        {
            let text = read_file(path).and_then(|text| {
                check_line_limits(&path.display().to_string(), &text)?;
                Ok(text)
            });
            let text = text.map_err(|cause| {
                ConfigError::for_key("each", escape_control_chars(&cause)).with_list_entry(
                    "class",
                    index,
                    &class.name,
                )
            })?;
            texts.insert(path.clone(), text);
        }
    }
    Ok(texts)
}

/// Rejects `classes` if they would expand to more than [`MAX_CLASSES`] with the CSV files in `texts`. It allocates
/// no class.
fn check_class_count(classes: &[SharedClass], texts: &CsvContents) -> Result<(), ConfigError> {
    let estimate =
        |class: &ClassConfig| class.each.as_ref().map_or(1, |template| template.estimate_class_count(texts));
    if classes.iter().map(|class| estimate(class)).sum::<usize>() <= MAX_CLASSES {
        return Ok(());
    }
    let mut class_count = 0;
    for (index, class) in classes.iter().enumerate() {
        let max_count = MAX_CLASSES + 1 - class_count;
        class_count += class.each.as_ref().map_or(1, |template| template.count_classes(texts, max_count));
        ensure_valid(class_count <= MAX_CLASSES, "each", || {
            format!("the port exceeds the limit of {MAX_CLASSES} classes: use fewer rows or templates")
        })
        .map_err(|error| error.with_list_entry("class", index, &class.name))?;
    }
    Ok(())
}
