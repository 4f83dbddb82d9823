//! Tests of parsing, serialization and error locations.

use super::{Config, link::Overhead};
use crate::tests::fixture::{expect_config_error, format_port_config, parse_unchecked_plan};

#[test]
fn errors_include_line_and_cause() {
    let class = |keys: &str| format_port_config("", &[keys]);
    for (text, line, cause) in [
        (format_port_config("sheduler = 'drr'", &[""]), 4, "did you mean `scheduler`?"),
        (format_port_config("scheduler = 'priorty'", &[""]), 4, "did you mean `priority`?"),
        (format_port_config("rate = 100", &[""]), 4, "needs a unit"),
        (format_port_config("rate = '0bit'", &[""]), 4, "above 0"),
        (format_port_config("mtu = 20000", &[""]), 4, "goes from 68B to 9.216KB"),
        (format_port_config("buffer = -1", &[""]), 4, "whole number"),
        (format_port_config("device = 'net_null0'\ninterface = 'x'", &[""]), 5, "not both"),
        (format_port_config("interface = 'a,qpairs=9'", &[""]), 4, "not the name of an interface"),
        (class("weight = -1"), 8, "not a weight"),
        (class("weight = nan"), 8, "not a weight"),
        (class("limit = 0"), 8, "every packet"),
        (class("match = { dcsp = 4 }"), 8, "did you mean `dscp`?"),
        (class("match = { dscp = 64 }"), 8, "0 to 63"),
        (class("match = { dst_port = '90-80' }"), 8, "backwards"),
        (class("match = { dst_ip = '10.0.0.0/33' }"), 8, "0 to 32"),
        (class("match = { src_mac = '02:00' }"), 8, "not a MAC"),
        (class("match = { in_port = 'nowhere' }"), 8, "unknown port"),
        (class("match = {}"), 8, "every packet"),
        (class("match = []"), 8, "empty list"),
        (class("[[port.class]]\nname = 'second'"), 8, "already the default class"),
        (class("[[port.class]]\nname = 'c0'"), 9, "already taken"),
        (format_port_config("", &["weight = 1e-6", "weight = 1e6"]), 12, "times the lightest"),
        ("[[port]]\nname = 'lan'\nforward_to = 'lann'".into(), 3, "did you mean `lan`?"),
        ("[[port]]\nname = 'a'\nrate = ".into(), 3, "quoted"),
    ] {
        let message = expect_config_error(&text);
        assert!(message.starts_with(&format!("test.toml:{line}: ")) && message.contains(cause), "{message}");
    }
    assert!(expect_config_error("").contains("no port"));
}

#[test]
fn config_round_trips_through_toml() {
    let rules = "match = [{ dscp = 'ef', vlan = [1, '5-9'] }, { in_port = 'p', src_ip = ['::1', '10.0.0.0/8'], dst_mac = '02:00:00:00:00:0a' }]";
    let text = format_port_config(
        "rate = '1.5G'\nscheduler = 'FIFO'\nmtu = '9KB'",
        &[format!("weight = 0.25\nlimit = '20ms'\n{rules}")],
    );
    let config = parse_unchecked_plan(&text).config().clone();
    assert_eq!(Config::parse(&config.to_toml()), Ok(config));
    let many = format_port_config("", &["police = { rate = '1Mbit' }"; 200]);
    let config =
        Config::parse(&format!("switch.capture = true\n{many}[[port]]\nname = 'q'\n{many}")).unwrap();
    assert_eq!(Config::parse(&config.to_toml()), Ok(config));
}

#[test]
fn per_port_scheduler_flag_overrides_global_flag() {
    let mut config = Config::parse("port = [{ name = 'a=b' }, { name = 'c' }]").unwrap();
    config.apply_scheduler_overrides(&["a=b=fifo".into(), "Priority".into()]).unwrap();
    assert_eq!(
        config.ports.iter().map(|port| port.scheduler.unwrap().name()).collect::<Vec<_>>(),
        ["fifo", "priority"]
    );
    assert!(config.apply_scheduler_overrides(&["d=fifo".into()]).is_err());
}

#[test]
fn overhead_parses_signed_sizes_and_round_trips() {
    let overhead = |config: &Config| config.ports[0].overhead;
    for (text, bytes) in [
        ("24", 24),
        ("24.0", 24),
        ("' 24 bytes '", 24),
        ("'1KiB'", 1024),
        ("'2.4E+01'", 24),
        ("-4", -4),
        ("-4.0", -4),
        ("'-4B'", -4),
        ("' -1KB'", -1000),
        ("'-0'", 0),
    ] {
        let config = Config::parse(&format!("[[port]]\nname = 'p'\noverhead = {text}")).unwrap();
        assert_eq!(overhead(&config), Some(Overhead(bytes)), "{text}");
        assert_eq!(overhead(&Config::parse(&config.to_toml()).unwrap()), Some(Overhead(bytes)), "{text}");
    }
    for text in ["", "-", "--4", "-4ms", "4-", "-2TiB"] {
        assert!(text.parse::<Overhead>().is_err_and(|error| error.contains(text)), "{text}");
    }
}
