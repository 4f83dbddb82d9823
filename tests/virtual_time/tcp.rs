//! The simulator's TCP sources, compared with analytical results.

use serde_json::Value;

use crate::support::{
    TestEnv, assert_near, expect_array, expect_f64, expect_u64,
    scenarios::{format_tcp_source, get_goodput_bps, simulate_scenario},
};

/// The TCP goodput of a 10 Mbit/s port: a full segment carries 1448 bytes and costs 1538.
const MAX_GOODPUT_BPS: f64 = 10e6 * 1448.0 / 1538.0;

/// Returns a scenario of 20 s, including 5 s of warm-up, with `sources`. Port `b` sends 10 Mbit/s and has one
/// class with `class_keys`.
fn format_scenario(class_keys: &str, sources: &str) -> String {
    format!(
        "scenario = {{ duration = '20s', settle = '5s' }}
        [[port]]\nname = 'b'\nforward_to = 'a'\nrate = '10Mbit'\n[[port.class]]\nname = 'all'\n{class_keys}
        [[port]]\nname = 'a'\nforward_to = 'b'\nrate = '1Mbit'\n{sources}"
    )
}

#[test]
fn bulk_goodput_is_bounded_by_queue_limit_or_window() {
    let env = TestEnv::new_shared();
    for (class_keys, keys, expected, tolerance) in [
        ("limit = '40ms'", "congestion = 'reno'", MAX_GOODPUT_BPS, 0.01),
        // CUBIC gives up 30% of its window, so half as much queue keeps the link busy.
        ("limit = '20ms'", "", MAX_GOODPUT_BPS, 0.01),
        // With next to no queue, Reno's window swings between half the path's capacity and all of it.
        ("limit = 3", "congestion = 'reno'", 0.8 * MAX_GOODPUT_BPS, 0.08),
        ("", "window = 14480", 14480.0 * 8.0 / 0.04, 0.04),
        ("", "peak = '2Mbit'\nwindow = '100KB'", MAX_GOODPUT_BPS / 5.0, 0.01),
    ] {
        let run = simulate_scenario(
            &env,
            &format_scenario(class_keys, &format_tcp_source(&format!("rtt = '40ms'\n{keys}"))),
        );
        assert_near(get_goodput_bps(&run, 0), expected, tolerance, (class_keys, keys));
    }
}

#[test]
fn ecn_marks_replace_retransmissions() {
    let env = TestEnv::new_shared();
    for keys in ["ecn = false", "ecn = true", "ecn = true\ndst_ip = '2001:db8::1'\nvlan = 7"] {
        let run = simulate_scenario(
            &env,
            &format_scenario("aqm = 'codel'", &format_tcp_source(&format!("rtt = '20ms'\n{keys}"))),
        );
        let tcp = &run["tcp"][0]["phases"][0];
        let is_marked = keys.contains("true");
        assert_eq!(expect_u64(&tcp["ecn_reductions"]) > 10, is_marked, "{tcp}");
        assert_eq!(expect_u64(&tcp["retransmitted_segments"]) == 0, is_marked, "{tcp}");
        assert!(
            get_goodput_bps(&run, 0) > 0.9 * MAX_GOODPUT_BPS
                && expect_u64(&tcp["rtt_ns"]["p50"]) < 30_000_000,
            "{tcp}"
        );
    }
}

#[test]
fn acks_queue_behind_upload_only_with_return_port() {
    let env = TestEnv::new_shared();
    let upload = format_tcp_source("rtt = '20ms'").replace("'a'", "'b'").replace("'s'", "'upload'");
    let [ideal, crossing] = ["", "return_port = 'b'"].map(|keys| {
        simulate_scenario(
            &env,
            &format_scenario(
                "limit = '20ms'",
                &(format_tcp_source(&format!("rtt = '20ms'\n{keys}")) + &upload),
            ),
        )
    });
    let rtt = |run: &Value| expect_u64(&run["tcp"][0]["phases"][0]["rtt_ns"]["p50"]) / 1_000_000;
    assert!(rtt(&ideal) <= 42 && rtt(&crossing) > 200, "{} and {} ms", rtt(&ideal), rtt(&crossing));
    assert!(get_goodput_bps(&crossing, 0) < 0.8 * get_goodput_bps(&ideal, 0));
}

#[test]
fn short_transfer_completion_time_matches_handshake_and_slow_start_rtts() {
    let env = TestEnv::new_shared();
    let chain = "scenario.duration = '10s'
        link = [{ from = 'b', to = 'c', delay = '5ms' }, { from = 'c', to = 'b', delay = '5ms' }]
        node = [{ name = 'x', port = [{ name = 'a' }, { name = 'b' }] }, { name = 'y', port = [{ name = 'c' }, { name = 'd' }] }]\n";
    for (bytes, round_trips) in [(1, 1.5), (14_480, 1.5), (14_481, 2.5), (50_000, 3.5)] {
        let keys = format!("rtt = '90ms'\nreturn_port = 'd'\ntransfer = {bytes}\nevery = '1s'");
        let run = simulate_scenario(&env, &(chain.to_owned() + &format_tcp_source(&keys)));
        let tcp = &run["tcp"][0];
        assert_eq!(
            (expect_u64(&tcp["completed_transfers"]), expect_u64(&tcp["goodput_bps"])),
            (10, 8 * bytes)
        );
        assert_near(expect_f64(&tcp["mean_completion_ns"]), round_trips * 1e8, 0.001, bytes);
        assert!(
            expect_array(&run["classes"])
                .iter()
                .all(|class| class["loss"] == 0.0 && class["reordered_packets"] == 0)
        );
    }
}

#[test]
fn seeded_transfers_match_rate_and_complete_faster_under_fq_codel() {
    let env = TestEnv::new_shared();
    let sources = format_tcp_source("rtt = '20ms'\ntransfer = ['2KB', '14KB']\nrate = '2Mbit'")
        + &format_tcp_source("rtt = '20ms'").replace("'s'", "'bulk'");
    let [tail_drop, fq_codel] = ["", "aqm = 'fq_codel'"]
        .map(|class_keys| simulate_scenario(&env, &format_scenario(class_keys, &sources)));
    assert_near(get_goodput_bps(&tail_drop, 0), MAX_GOODPUT_BPS / 5.0, 0.15, "the transfers' goodput");
    let [slow, fast] = [&tail_drop, &fq_codel].map(|run| &run["tcp"][0]);
    assert!(
        slow["started_transfers"] == fast["started_transfers"]
            && fast["started_transfers"] == fast["completed_transfers"]
    );
    assert!(
        expect_u64(&slow["completion_ns"]["p50"]) > 3 * expect_u64(&fast["completion_ns"]["p50"]),
        "{slow} {fast}"
    );
    let sizes: Vec<u64> = expect_array(&fast["transfers_by_size"])
        .iter()
        .map(|size| expect_u64(&size["up_to_bytes"]))
        .collect();
    assert_eq!(sizes, [10_000, 100_000]);
    assert!(simulate_scenario(&env, &format_scenario("", &sources)) == tail_drop);
    assert!(
        simulate_scenario(&env, &format_scenario("", &sources).replace("settle", "seed = 2, settle"))
            != tail_drop
    );
    let table = env.run_command("fairswitch-lab sim sim.toml").assert_success().stdout;
    assert!(table.contains("goodput") && table.contains("Completion times"), "{table}");
}

#[test]
fn closed_loop_source_starts_transfers_sequentially_while_active() {
    let env = TestEnv::new_shared();
    let keys =
        "rtt = '100ms'\ntransfer = 100\noff = '50ms'\ncount = 10\nactive = [['0s', '6s'], ['16s', '20s']]";
    let run = simulate_scenario(&env, &format_scenario("", &format_tcp_source(keys)));
    // Each takes two round trips until it is acknowledged, and then the pause.
    assert_near(expect_f64(&run["tcp"][0]["started_transfers"]), 10.0 * 10.0 / 0.25, 0.05, "transfers");
    assert_eq!(run["tcp"][0]["phases"][1]["started_transfers"], 0);
}

#[test]
fn invalid_tcp_source_is_rejected_with_cause() {
    let env = TestEnv::new_shared();
    for (keys, cause) in [
        ("", "needs `rtt`"),
        ("rtt = '0s'", "`rtt` goes from"),
        ("rtt = '1ms'\nrate = '1Mbit'", "`rate` needs `transfer`"),
        ("rtt = '1ms'\ntransfer = 1\nrate = '1Mbit'\nevery = '1s'", "by one of"),
        ("rtt = '1ms'\ntransfer = 0", "from 1 byte"),
        ("rtt = '1ms'\ntransfer = 1\npareto = 1.0", "above 1"),
        ("rtt = '1ms'\ncongestion = 'bbr'", "cubic"),
        ("rtt = '1ms'\nwindow = 100", "`window` goes from"),
        ("rtt = '1ms'\nsize = 66", "128 to 9238"),
        ("rtt = '1ms'\ndst_ip = '239.1.1.1'", "multicast"),
        ("rtt = '1ms'\nreturn_port = 'bb'", "unknown `return_port`"),
        ("rtt = '1ms'\nreturn_port = 'c'\n[[port]]\nname = 'c'", "TCP needs one path"),
        ("rtt = '1ms'\nreturn_port = 'b'\n[[link]]\nfrom = 'a'\nto = 'b'", "loop"),
    ] {
        env.write_file("s.toml", format_scenario("", &format_tcp_source(keys)));
        let run = env.run_command("fairswitch-lab sim s.toml");
        assert!(matches!(run.exit_code, Some(1 | 2)) && run.stderr.contains(cause), "{keys}: {run:?}");
    }
    env.write_file("s.toml", format_scenario("", &format_tcp_source("rtt = '1ms'")));
    env.run_command("fairswitch check s.toml").assert_success();
    let run = env.run_command("fairswitch-lab live s.toml");
    assert!(run.exit_code != Some(0) && run.stderr.contains("only in virtual time"), "{run:?}");
}
