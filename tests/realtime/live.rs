//! `fairswitch-lab live`, which runs a scenario through a real switch.

use crate::support::{
    TestEnv, assert_packet_conservation, assert_timing, configs::format_cross_connect, expect_array,
    expect_f64, expect_u64, resolve_project_path, scenarios::format_source,
};

/// The disciplines that docs/disciplines.md recommends. The conformance suite covers all disciplines in virtual time.
const RECOMMENDED_DISCIPLINES: [&str; 6] = ["drr", "wf2q+", "priority", "gfq", "dmgfq", "gwdfq"];

#[test]
fn live_and_sim_rates_match_for_recommended_disciplines() {
    let classes = "class = [
        { name = 'x', match.dst_port = 1, min_rate = '12Mbit', burst = '20KB', limit = 3000 },
        { name = 'y', match.dst_port = 2, min_rate = '4Mbit', weight = 3, priority = 1, limit = 3000 },
        { name = 'z', min_rate = '8Mbit', weight = 2, priority = 1, limit = 3000 }]";
    let format_flow =
        |port, rate, size| format_source(&format!("dst_port = {port}\nrate = '{rate}Mbit'\nsize = {size}"));
    let settings = "scenario = { duration = '1s', settle = '100ms' }\n";
    let port = format_cross_connect(&format!("rate = '40Mbit'\n{classes}"));
    let scenario =
        [settings, &port, &format_flow(1, 14, 300), &format_flow(2, 22, 1400), &format_flow(3, 16, 700)]
            .concat();
    for scheduler in RECOMMENDED_DISCIPLINES {
        TestEnv::run_timing_test(|env| {
            env.write_file("s.toml", &scenario);
            let measure_rates = |mode: &str| -> Vec<f64> {
                env.run_command(&format!(
                    "fairswitch-lab {mode} s.toml --scheduler {scheduler} --report r.json"
                ))
                .assert_success();
                let run = &env.read_json("r.json")["runs"][0];
                assert_packet_conservation(&run["switches"][0]);
                let classes = expect_array(&run["classes"]);
                assert!(classes.len() == 3 && classes.iter().all(|class| class["reordered_packets"] == 0));
                classes.iter().map(|class| expect_f64(&class["phases"][0]["rate_bps"])).collect()
            };
            // One class may bear all the throughput lost to steal time. The allowance is capped at half its rate.
            let simulated = measure_rates("sim");
            let measured = measure_rates("live");
            let steal_loss_bps = 40e6 * env.measure_steal_fraction();
            let rates_match = |(simulated, measured): (&f64, &f64)| {
                (measured - simulated).abs() <= 0.02 * simulated + steal_loss_bps.min(simulated / 2.0)
            };
            assert_timing(
                simulated.iter().zip(&measured).all(rates_match),
                format!("{scheduler}: {simulated:?} simulated, {measured:?} measured"),
            );
        });
    }
}

#[test]
fn live_run_drains_queued_packets() {
    let env = TestEnv::new_exclusive();
    let sources = format_source("kind = 'burst'\npackets = 3\nevery = '1s'\nsize = 1500");
    env.write_file(
        "s.toml",
        format!("scenario.duration = '100ms'\n{}{sources}", format_cross_connect("rate = '32kbit'")),
    );
    env.run_command("fairswitch-lab live s.toml --report r.json").assert_success();
    assert_eq!(expect_u64(&env.read_json("r.json")["runs"][0]["classes"][0]["delivered_packets"]), 3);
}

#[test]
fn demo_voice_delay_is_lower_under_dmgfq_than_fifo() {
    TestEnv::run_timing_test(|env| {
        env.write_file("demo.toml", std::fs::read(resolve_project_path("conf/scenarios/demo.toml")).unwrap());
        env.run_command("fairswitch-lab live demo.toml --scheduler fifo,dmgfq --report r.json")
            .assert_success();
        let runs = &env.read_json("r.json")["runs"];
        for run in expect_array(runs) {
            assert_packet_conservation(&run["switches"][0]);
        }
        let [fifo_voice, dmgfq_voice] = [0, 1].map(|run| &runs[run]["classes"][0]);
        assert_timing(
            expect_f64(&fifo_voice["delay_ns"]["p50"]) > 5.0 * expect_f64(&dmgfq_voice["delay_ns"]["p50"]),
            format!("{fifo_voice}\n{dmgfq_voice}"),
        );
        assert_timing(expect_f64(&dmgfq_voice["loss"]) < 0.05 + env.measure_steal_fraction(), dmgfq_voice);
    });
}
