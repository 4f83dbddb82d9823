//! A discipline from another crate, `examples/sfq`, supports `check`, `sim` and `verify`.

use crate::support::{TestEnv, configs::SFQ_PORT_KEYS};

#[test]
fn external_discipline_supports_check_sim_and_verify() {
    let env = TestEnv::new_shared();
    let ports = format!(
        "[[port]]\nname = 'in'\nforward_to = 'out'\n[[port]]\nname = 'out'\nforward_to = 'in'\n{SFQ_PORT_KEYS}\n"
    );
    let source = |index| {
        format!(
            "[[source]]\nname = 's{index}'\nport = 'in'\nrate = '30Mbit'\nsize = 500\ndst_port = {index}\n"
        )
    };
    env.write_file("c.toml", &ports);
    env.write_file("s.toml", format!("[scenario]\nduration = '2s'\n{ports}{}{}", source(1), source(2)));

    assert!(env.run_command("fairswitch check c.toml").stderr.contains("unknown scheduler"));
    assert!(env.run_command("sfq-switch schedulers").assert_success().stdout.contains("start tags"));
    assert!(env.run_command("sfq-switch check c.toml").assert_success().stdout.contains("15.00 Mbit/s"));
    let simulated = env.run_command("sfq-lab sim s.toml").assert_success().stdout;
    assert!(
        simulated.lines().any(|line| line.starts_with("gold") && line.contains("15.00 Mbit/s")),
        "{simulated}"
    );
    env.run_command("sfq-lab verify c.toml").assert_success();
}
