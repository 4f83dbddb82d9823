//! `fairswitch-lab gen` against a real switch.

use crate::support::{
    TestEnv, assert_timing, assert_timing_near, expect_array, expect_f64, expect_u64, run_to_completion,
    sum_drops,
};

#[test]
fn rate_search_finds_shaped_port_rate() {
    TestEnv::run_timing_test(|env| {
        // With idle sleep the switch keeps its rate on a busy machine. The queue absorbs a stall of the generator, and
        // lets a trial pass at up to 4% over the rate.
        let config = format!(
            "switch.rest = '200us'\n{}rate = '20Mbit'\n\
             [[port.class]]\nname = 'test'\nmatch.dst_ip = '198.18.0.0/30'\nlimit = '40ms'\n",
            env.format_generator_ports()
        );
        let switch = env.start_switch("s", &config, "");
        let run_generator = |flags: &str| {
            run_to_completion(
                &mut env.build_generator_command(&format!("--classes 4 --flows 3 --report gen.json {flags}")),
            )
            .assert_success()
        };

        let table = run_generator("--size imix --search --rate 36Mbit --duration 1s --wait 100ms").stdout;
        let report = env.read_json("gen.json");
        assert_eq!(expect_array(&report["searches"]).len(), 2);
        let overload = &report["trials"][0];
        assert_eq!(
            (expect_array(&overload["classes"]).len(), expect_u64(&overload["reordered_packets"])),
            (4, 0)
        );

        let sum_trials = |field: &str| {
            expect_array(&report["trials"]).iter().map(|trial| expect_u64(&trial[field])).sum::<u64>()
        };
        let class = &env.fetch_stats()["ports"][1]["classes"][0];
        assert!(sum_trials("lost_packets") > 0);
        assert_eq!(sum_trials("lost_packets"), sum_drops(class), "{table}");

        assert!(
            run_generator("--rate 5000Mpps --duration 50ms")
                .stderr
                .contains("could not reach the rate asked")
        );
        switch.stop();

        for search in expect_array(&report["searches"]) {
            env.assert_rate(expect_f64(&search["bps"]), 20.4e6, 0.04, &table);
            // After a stall, `limited_by` names the generator instead.
            assert_timing(search["limited_by"] == "loss", &table);
        }
        assert_timing_near(
            expect_f64(&overload["latency_ns"]["p50"]),
            40e6,
            0.3 + env.measure_steal_fraction(),
            "the delay of a full queue",
        );
    });
}

#[test]
fn invalid_arguments_are_rejected() {
    let env = TestEnv::new_shared();
    for (flags, status, cause) in [
        ("--size 60", 2, "from 64"),
        ("--rate 100", 2, "needs a unit"),
        ("--classes 1024 --flows 65", 2, "65536 at most"),
        ("--duration 0", 2, "from 1ms"),
        ("--rx net_null0,size=64", 2, "its own name"),
        ("--search --duration 10ms --wait 10ms", 1, "came back"),
    ] {
        env.run_command(&format!("fairswitch-lab gen --tx net_null0,no-rx=1 {flags}"))
            .assert_failure(status, cause);
    }
}
