//! Writes a trial as a scenario file, so that `sim` can reproduce a guarantee violation.

use anyhow::{Context, Result};
use toml::{Table, Value};

use super::{
    adversarial::{AdversarialTraffic, get_class_address},
    port::PortUnderTest,
};

/// Returns a scenario file, with `title` and `seed`, that offers `traffic` to `tested_port`. The port forwards to
/// itself, and each class's rules are replaced by a match on its source's destination address.
pub(super) fn format_scenario(
    tested_port: &PortUnderTest,
    traffic: &AdversarialTraffic,
    seed: u64,
    title: &str,
) -> Result<String> {
    let mut config: Table = tested_port.plan.config().to_toml().parse()?;
    let ports = config.get_mut("port").and_then(Value::as_array_mut).context("there is no port")?;
    for (id, port) in ports.iter_mut().filter_map(Value::as_table_mut).enumerate() {
        if id != tested_port.port {
            port.retain(|key, _| key == "name" || key == "due_date_tag");
            continue;
        }
        port.retain(|key, _| !["device", "interface", "lcore", "rx_lcores", "vlan", "trunk"].contains(&key));
        port.insert("forward_to".into(), tested_port.name.clone().into());
        let classes = port.get_mut("class").and_then(Value::as_array_mut).into_iter().flatten();
        for (index, rule) in
            classes.enumerate().filter_map(|(index, class)| Some((index, class.get_mut("match")?)))
        {
            *rule = Table::from_iter([("dst_ip".into(), get_class_address(index).to_string().into())]).into();
        }
    }
    let settings = Table::from_iter([
        ("title".into(), title.into()),
        ("duration".into(), traffic.duration.to_string().into()),
        ("seed".into(), Value::try_from(seed)?),
        ("phases".into(), Value::Array(Vec::new())),
    ]);
    // Serialization time is quadratic in the number of tables in a document, so each table is formatted separately.
    let mut text = format!("[scenario]\n{settings}");
    for mut port in std::mem::take(ports).into_iter().filter_map(|port| port.try_into::<Table>().ok()) {
        let classes = port.remove("class").and_then(|classes| classes.try_into::<Vec<Table>>().ok());
        text += &format_toml_table("port", port);
        text.extend(classes.into_iter().flatten().map(|class| format_toml_table("port.class", class)));
    }
    for source in &traffic.sources {
        text += &format_toml_table("source", Table::try_from(source)?);
    }
    Ok(text)
}

/// Formats `keys` as one entry of the array of tables named `list`, with one line for each key.
fn format_toml_table(list: &str, keys: Table) -> String {
    let lines: String = keys.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
    format!("\n[[{list}]]\n{lines}")
}
