//! Tests of automatic discipline selection, and of the effect of the idle sleep (`rest`) on delay bounds.

use fairswitch_units::{Nanos, Time};

use super::fixture::{
    PortFixture, assert_near, expect_config_error, format_port_config, parse_settings, parse_unchecked_plan,
    time_from_ms,
};
use crate::Config;

const PORT_RATE_TOML: &str = "rate = '10Mbit'";

/// Floods the classes at `indices`, and returns the rate of the first in bit/s.
fn measure_first_rate(port: &str, classes: &[&str], indices: [usize; 2]) -> f64 {
    let mut fixture = PortFixture::new(port, classes);
    fixture.offer_constant_rate(&indices.map(|index| (index, 1500, 11e6)), time_from_ms(2000));
    fixture.measure_rate(indices[0], Time::ZERO, fixture.now)
}

#[test]
fn priority_and_min_rate_take_effect_without_explicit_scheduler() {
    let by_priority = measure_first_rate(PORT_RATE_TOML, &["priority = 0", "priority = 7"], [0, 1]);
    assert_near(by_priority, 10e6, 0.03, "the class of priority 0");
    let by_reservation = measure_first_rate(PORT_RATE_TOML, &["min_rate = '8Mbit'", ""], [0, 1]);
    assert_near(by_reservation, 9e6, 0.03, "the class with a min_rate");
}

#[test]
fn parent_selects_discipline_from_child_keys() {
    for port in ["", "scheduler = 'wf2q+'"] {
        let text = format!(
            "[[port]]\nname = 'p'\n{PORT_RATE_TOML}\n{port}\nclass = [{{ name = 'site' }},
             {{ name = 'voice', parent = 'site', match.dscp = 'ef' }},
             {{ name = 'data', parent = 'site', priority = 7 }}]"
        );
        let description = crate::explain::describe_ports(&parse_unchecked_plan(&text));
        let site = description.lines().find(|line| line.starts_with("site")).unwrap();
        assert!(site.ends_with("priority"), "{description}");
    }
}

#[test]
fn nested_min_rate_is_guaranteed_at_every_level() {
    let text = format!(
        "[[port]]\nname = 'p'\n{PORT_RATE_TOML}\nclass = [{{ name = 'region' }}, {{ name = 'site', parent = 'region' }},
         {{ name = 'home', parent = 'site', match.vlan = 1, min_rate = '8Mbit' }},
         {{ name = 'shop', parent = 'site', match.vlan = 2 }}, {{ name = 'mast', parent = 'region', match.vlan = 3 }}]"
    );
    assert!(parse_unchecked_plan(&text).compute_effective_guarantees(0)[2].rate.unwrap().0 >= 8_000_000);
}

#[test]
fn each_key_selects_discipline_that_reads_it() {
    for (keys, expected) in [
        ("weight = 2", "drr"),
        ("min_rate = '1Mbit'\ndelay = '20ms'", "dmgfq"),
        ("frames = 'h264'", "dmgfq"),
        ("credit_limit = '9KB'", "gwdfq"),
        ("power_factor = 3", "elf"),
        ("lead_share = 0.2", "cif-q"),
    ] {
        assert_eq!(
            parse_unchecked_plan(&format_port_config(PORT_RATE_TOML, &[keys, ""])).get_scheduler(0).name(),
            expected,
            "{keys}"
        );
    }
}

#[test]
fn conflicting_keys_are_rejected_without_explicit_scheduler() {
    let text = format_port_config(PORT_RATE_TOML, &["priority = 1", "min_rate = '1Mbit'"]);
    let message = expect_config_error(&text);
    assert!(message.contains("test.toml:12:"), "{message}");
    assert!(message.contains("`min_rate` conflicts with `priority` of \"c0\""), "{message}");
    let mut config = Config::parse(&text).unwrap();
    config.apply_scheduler_overrides(&["fifo".into()]).unwrap();
    let warnings = crate::lint::collect_warnings(&crate::Plan::new(config, 7).unwrap());
    assert!(warnings[0].contains("fifo does not read `priority`"), "{warnings:?}");
}

#[test]
fn live_edits_reselect_discipline() {
    let mut plan = parse_unchecked_plan(&format_port_config(PORT_RATE_TOML, &["", ""]));
    drop(plan.set_keys("p", Some("c0"), &parse_settings("min_rate = '8Mbit'")).unwrap());
    assert_eq!(plan.get_scheduler(0).name(), "gfq");
    assert!(plan.set_keys("p", Some("c1"), &parse_settings("priority = 7")).is_err());
    assert_eq!(plan.get_scheduler(0).name(), "gfq");
    drop(plan.set_keys("p", None, &parse_settings("scheduler = 'fifo'")).unwrap());
    assert_eq!(plan.get_scheduler(0).name(), "fifo");
}

#[test]
fn delay_bounds_include_idle_sleep() {
    let text = format_port_config("rate = '10Mbit'\nscheduler = 'gfq'", &["min_rate = '1Mbit'", ""]);
    let mut plan = parse_unchecked_plan(&text);
    let delay_without_sleep = plan.compute_effective_guarantees(0)[0].delay.unwrap();
    drop(plan.replace_config(Config::parse(&format!("switch.rest = '100ms'\n{text}")).unwrap()).unwrap());
    assert_eq!(
        plan.compute_effective_guarantees(0)[0].delay,
        Some(Nanos(delay_without_sleep.0 + 100_000_000))
    );
}

#[test]
fn admission_includes_idle_sleep() {
    let class = "min_rate = '1Mbit'\nburst = '3KB'\ndelay = '5ms'";
    let text = format_port_config("rate = '10Mbit'\nscheduler = 'edd'\nperiod = '3ms'", &[class, ""]);
    assert_eq!(parse_unchecked_plan(&text).compute_effective_guarantees(0)[0].delay, Some(Nanos(5_000_000)));
    let message = expect_config_error(&format!("switch.rest = '3ms'\n{text}"));
    assert!(message.contains("cannot be met after a `rest` of 3ms"), "{message}");
}

#[test]
fn names_with_control_characters_or_noncharacters_are_rejected() {
    for (character, expected) in [('\u{1b}', "U+001B"), ('\u{7}', "U+0007"), ('\u{fffe}', "U+FFFE")] {
        let name = format!("\"a\\u{:04x}\"", u32::from(character));
        assert!(expect_config_error(&format!("[[port]]\nname = {name}")).contains(expected));
        assert!(
            expect_config_error(&format!("[[port]]\nname = 'p'\n[[port.class]]\nname = {name}"))
                .contains(expected)
        );
        let added = parse_unchecked_plan(&format_port_config(PORT_RATE_TOML, &[""])).add_class(
            "p",
            &format!("a{character}"),
            &parse_settings("match.vlan = 1"),
        );
        assert!(added.is_err_and(|error| error.to_string().contains(expected)));
    }
}
