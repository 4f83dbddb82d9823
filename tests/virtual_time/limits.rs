//! Input at and past the stated limits.

use std::fmt::Write;

use crate::support::TestEnv;

/// Returns a configuration with a chain of `levels` nested classes.
fn format_nested_classes(levels: usize) -> String {
    let mut text = String::from("[[port]]\nname = 'p'\n[[port.class]]\nname = 'c1'\n");
    for level in 2..=levels {
        write!(text, "[[port.class]]\nname = 'c{level}'\nparent = 'c{}'\n", level - 1).unwrap();
    }
    text
}

#[test]
fn input_exceeding_limit_is_rejected_with_limit_value() {
    let env = TestEnv::new_shared();
    let port = |keys: &str| format!("[[port]]\nname = 'p'\n{keys}");
    let ports: String = (0..65).map(|port| format!("[[port]]\nname = 'p{port}'\n")).collect();
    let wide_ranges = "class = [{ name = 'c', match = { src_port = '1-65534', dst_port = '1-65534', vlan = '1-4094', \
                inner_vlan = '1-4094', ethertype = '1-65534', dscp = '1-62' } }]";
    for (text, cause) in [
        (format_nested_classes(17), "at most 16 levels"),
        (ports, "more than 64 ports"),
        (port(&format!("trunk = {}", "[".repeat(100_000))), "limit of 80 nested levels"),
        (port("rate = '11Tbit'"), "Tbit"),
        (port("buffer = 16777217"), "16777216"),
        (port("class = [{ each.prefix = '10.0.0.0/8', name = '{address}' }]"), "more than 1048576"),
        (port(wide_ranges), "more than 4194304"),
    ] {
        env.write_file("c.toml", text);
        env.run_command("fairswitch check c.toml").assert_failure(2, cause);
    }
    std::fs::File::create(env.resolve_path("huge.toml")).unwrap().set_len(129 << 20).unwrap();
    env.run_command("fairswitch check huge.toml").assert_failure(2, "128 MiB");
    env.write_file("c.toml", format_nested_classes(16));
    assert!(env.run_command("fairswitch check c.toml").assert_success().stdout.contains("c16"));
}

#[test]
fn oversized_toml_is_rejected_before_parsing_or_expansion() {
    let env = TestEnv::new_shared();
    let repeat_port = |keys: &str| -> String {
        (0..8).map(|index| format!("[[port]]\nname = 'p{index}'\n{keys}\n")).collect()
    };
    let template =
        "class = [{ each.prefix = '10.0.0.0/12', name = '{address}', match.dst_ip = '{address}' }]";
    let ranges = "class = [{ name = 'c', match = { src_port = '1-65534', dst_port = '1-65534', vlan = '1-4094', \
                  inner_vlan = '1-4094', dscp = '1-6' } }]";
    for (text, cause) in [
        ("#".repeat(65 << 20), "limit of 64 MiB"),
        ("[[port.class]]\n".repeat(800_000), "limit of 1500000 tables"),
        (format!("trunk = [{}]", "1,".repeat(3_000_000)), "limit of 3000000 values"),
        (repeat_port(template), "limit of 2097152 classes"),
        (repeat_port(ranges), "more than 4194304"),
    ] {
        env.write_file("c.toml", text);
        env.run_command("fairswitch check c.toml").assert_failure(2, cause);
        env.run_command("fairswitch-lab sim c.toml").assert_failure(2, cause);
    }
}
