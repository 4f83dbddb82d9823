//! Builds and simulates scenarios of `fairswitch-lab`.

use serde_json::Value;

use super::{accounting::assert_simulation_packet_conservation, json::expect_f64, test_env::TestEnv};

/// Returns a `[[source]]` table named `s` on port `a`, with the additional `keys`.
pub(crate) fn format_source(keys: &str) -> String {
    format!("[[source]]\nname = 's'\nport = 'a'\n{keys}\n")
}

/// Returns a TCP `[[source]]` table named `s` on port `a`, with the additional `keys`.
pub(crate) fn format_tcp_source(keys: &str) -> String {
    format!("[[source]]\nname = 's'\nport = 'a'\nkind = 'tcp'\n{keys}\n")
}

/// Simulates the TOML text `scenario`, asserts packet conservation, and returns the report of its first run.
pub(crate) fn simulate_scenario(env: &TestEnv, scenario: &str) -> Value {
    env.write_file("sim.toml", scenario);
    env.run_command("fairswitch-lab sim sim.toml --report sim.json").assert_success();
    let run = env.read_json("sim.json")["runs"][0].take();
    assert_simulation_packet_conservation(&run);
    run
}

/// Returns the first-phase goodput in bit/s of the TCP source at index `source` in `run`.
pub(crate) fn get_goodput_bps(run: &Value, source: usize) -> f64 {
    expect_f64(&run["tcp"][source]["phases"][0]["goodput_bps"])
}
