//! Statistics of a running switch: consistent totals, monotonic counters, delays and class search.

use std::{thread::sleep, time::Duration};

use serde_json::Value;

use crate::support::{
    BackgroundProcess, TestEnv,
    configs::{NULL_SINK_DEVICE, prepare_overload_config},
    expect_array, expect_u64,
    http::{HttpSwitch, get_metric_value},
};

/// Returns the first port of the reply to `ctl stats {query} --json`.
fn fetch_port_stats(env: &TestEnv, query: &str) -> Value {
    let reply: Value =
        serde_json::from_str(&env.run_ctl(&format!("stats {query} --json")).assert_success().stdout).unwrap();
    reply["ports"][0].clone()
}

#[test]
fn port_and_parent_totals_equal_child_sums_in_same_reply() {
    let env = TestEnv::new_shared();
    let classes = "class = [{ name = 'site' }, { name = 'other' },
        { name = 'a', parent = 'site', match.dst_port = 1 }, { name = 'b', parent = 'site', match.dst_port = 2 }]";
    let switch = env.start_switch(
        "s",
        &prepare_overload_config(&env, 3, &format!("{NULL_SINK_DEVICE}\nrate = '100Mbit'\n{classes}")),
        "",
    );
    sleep(Duration::from_millis(1_300));
    let port = fetch_port_stats(&env, "out");
    let sum_sent = |names: &[&str]| -> u64 {
        let classes = expect_array(&port["classes"]).iter();
        classes
            .filter(|class| names.iter().any(|name| class["name"] == *name))
            .map(|class| expect_u64(&class["tx_packets"]))
            .sum()
    };
    assert!(sum_sent(&["a"]) > 0 && sum_sent(&["b"]) > 0, "{port}");
    assert_eq!(sum_sent(&["site"]), sum_sent(&["a", "b"]), "{port}");
    assert_eq!(expect_u64(&port["tx_packets"]), sum_sent(&["site", "other"]), "{port}");

    // A removed class counts once in its port's total, which the next full report bounds.
    env.run_ctl("remove out a").assert_success();
    for _ in 0..10 {
        let query_total = expect_u64(&fetch_port_stats(&env, "out")["tx_packets"]);
        let report_total = expect_u64(&env.fetch_stats()["ports"][1]["tx_packets"]);
        assert!(query_total <= report_total, "{query_total} packets, then {report_total}");
        sleep(Duration::from_millis(50));
    }
    switch.stop();
}

/// Runs 100 packets a second through a switch with `switch_keys`, calls `disturb`, and returns the longest delay reported.
fn measure_max_delay(switch_keys: &str, disturb: impl Fn(&BackgroundProcess)) -> Duration {
    let env = TestEnv::new_exclusive();
    let switch = env.start_switch("s", &format!("{switch_keys}\n{}", env.format_generator_ports()), "");
    let _traffic =
        BackgroundProcess::spawn(env.build_generator_command("--size 1000 --rate 800kbit --duration 30s"));
    let fetch_class = || env.fetch_stats()["ports"][1]["classes"][0].clone();
    for _ in 0..300 {
        if expect_u64(&fetch_class()["tx_packets"]) > 0 {
            break;
        }
        sleep(Duration::from_millis(100));
    }
    disturb(&switch);
    sleep(Duration::from_millis(500));
    let delays = fetch_class()["delay_ns"].clone();
    assert!(expect_u64(&delays["p99"]) <= expect_u64(&delays["max"]), "{delays}");
    Duration::from_nanos(expect_u64(&delays["max"]))
}

#[test]
fn delay_includes_rx_queue_time_during_stall() {
    let max_delay = measure_max_delay("", |switch| switch.suspend_for_ms(300));
    assert!(max_delay >= Duration::from_millis(280), "{max_delay:?}");
}

#[test]
fn delay_includes_rx_queue_time_during_idle_sleep() {
    let max_delay = measure_max_delay("switch.rest = '100ms'", |_| {});
    assert!(max_delay >= Duration::from_millis(2), "{max_delay:?}");
}

#[test]
fn parent_counters_are_monotonic_when_child_is_moved_or_removed() {
    let env = TestEnv::new_shared();
    let classes = "class = [{ name = 'site' }, { name = 'other' },
        { name = 'a', parent = 'site', match.dst_port = 1 }, { name = 'b', parent = 'site', match.dst_port = 2 },
        { name = 'c', parent = 'site', match.dst_port = 9 }, { name = 'd', parent = 'other', match.dst_port = 3 }]";
    let server = HttpSwitch::start(
        &env,
        &prepare_overload_config(&env, 3, &format!("{NULL_SINK_DEVICE}\nrate = '100Mbit'\n{classes}")),
        "",
    );
    let fetch_totals = || {
        sleep(Duration::from_millis(300));
        let metrics = server.get("/metrics").decode_body();
        ["offered_packets_total", "tx_packets_total", "tx_bytes_total", "delay_seconds_count"]
            .map(|name| get_metric_value(&metrics, &format!("class_{name}{{port=\"out\",class=\"site\"}}")))
    };
    let mut before = fetch_totals();
    assert!(before.iter().all(|&total| total > 0.0));
    for change in ["set out a parent=other", "remove out b", "set out a parent=site"] {
        assert!(!env.run_ctl(change).assert_success().stdout.contains("nothing has changed"), "{change}");
        let after = fetch_totals();
        assert!(
            after.iter().zip(before).all(|(&after, before)| after >= before),
            "{change}: {before:?}, then {after:?}"
        );
        before = after;
    }
}

#[test]
fn stats_finds_class_by_name_or_substring() {
    let env = TestEnv::new_shared();
    let classes = "class = [{ name = 'site' }, { name = 'alice', parent = 'site', match.dst_port = 1 }, { name = 'bob' }]";
    let switch = env.start_switch(
        "s",
        &prepare_overload_config(&env, 2, &format!("{NULL_SINK_DEVICE}\nrate = '100Mbit'\n{classes}")),
        "",
    );
    sleep(Duration::from_millis(1_300));
    let subtree_output = env.run_ctl("stats out site").assert_success().stdout;
    assert!(
        subtree_output.contains("  alice")
            && subtree_output.contains("loss now")
            && !subtree_output.contains("bob"),
        "{subtree_output}"
    );
    assert!(env.run_ctl("stats LIC").assert_success().stdout.contains("alice"));
    env.run_ctl("stats out carol").assert_failure(2, "no class has \"carol\"");
    env.run_ctl("stats nowhere bob").assert_failure(2, "unknown port");
    switch.stop();
}
