//! A discipline from another crate, `examples/sfq`, in a running switch.

use crate::support::{
    TestEnv, assert_packet_conservation, assert_timing_near,
    configs::{NULL_SINK_DEVICE, SFQ_PORT_KEYS, prepare_overload_config},
    expect_array, expect_f64,
};

#[test]
fn external_discipline_shares_by_weight_in_running_switch() {
    TestEnv::run_timing_test(|env| {
        env.write_file(
            "c.toml",
            prepare_overload_config(env, 2, &format!("{NULL_SINK_DEVICE}\n{SFQ_PORT_KEYS}")),
        );
        env.run_command("sfq-switch run c.toml --duration 500ms --report r.json").assert_success();
        let report = env.read_json("r.json");
        assert_packet_conservation(&report);
        let sent: Vec<f64> = expect_array(&report["ports"][1]["classes"])
            .iter()
            .map(|class| expect_f64(&class["tx_packets"]))
            .collect();
        assert_timing_near(sent[0] / sent[1], 3.0, 0.05, "the shares");
    });
}
