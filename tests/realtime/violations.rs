//! Guarantee violations and lcore stalls in the statistics, metrics and status page.

use std::{thread::sleep, time::Duration};

use serde_json::Value;

use crate::support::{
    BackgroundProcess, TestEnv, assert_timing, expect_f64, expect_u64,
    http::{HttpSwitch, get_metric_value},
};

#[test]
fn stall_causes_guarantee_violations_and_overload_does_not() {
    TestEnv::run_timing_test(|env| {
        let config = format!(
            "switch.rest = '200us'\n{}rate = '20Mbit'\nscheduler = 'dmgfq'\n\
             [[port.class]]\nname = 'voice'\nmatch.dst_ip = '198.18.0.0'\nmin_rate = '8Mbit'\nburst = '20KB'\ndelay = '35ms'\n\
             [[port.class]]\nname = 'bulk'\nlimit = '50ms'",
            env.format_generator_ports()
        );
        let server = HttpSwitch::start(env, &config, "");
        let _traffic = BackgroundProcess::spawn(
            env.build_generator_command("--size 1000 --classes 6 --rate 36Mbit --duration 30s"),
        );
        let fetch_stall_and_port = || {
            let report = env.fetch_stats();
            (expect_u64(&report["lcores"][0]["recent_stall_ns"]), report["ports"][1].clone())
        };
        let count_violations = |owner: &Value| {
            ["late", "dropped"].iter().filter_map(|kind| owner["broken_promises"][kind].as_u64()).sum::<u64>()
        };
        while fetch_stall_and_port().1["classes"][1]["drops"]["queue_full"].as_u64() < Some(2_000) {
            sleep(Duration::from_millis(200));
        }
        let (stall_ns, port) = fetch_stall_and_port();
        assert!(expect_f64(&port["classes"][1]["recent"]["drop_pps"]) > 0.0, "{port}");
        assert_timing(
            stall_ns < 30_000_000 && count_violations(&port) == 0,
            format!("a stall of {stall_ns} ns: {port}"),
        );

        server.switch.suspend_for_ms(50);
        sleep(Duration::from_millis(1_500));
        let (stall_ns, port) = fetch_stall_and_port();
        assert!(
            stall_ns >= 45_000_000 && count_violations(&port["classes"][0]) > 0,
            "a stall of {stall_ns} ns: {port}"
        );
        assert!(
            env.run_ctl("stats 198.18.0.0")
                .assert_success()
                .stdout
                .contains("out/voice: guarantee violations")
        );
        let metrics = server.get("/metrics").decode_body();
        let page = server.get(&server.page_path).decode_body();
        assert!(
            get_metric_value(
                &metrics,
                "class_broken_promises_total{port=\"out\",class=\"voice\",kind=\"late\"}"
            ) > 0.0
        );
        let stall_line =
            metrics.lines().find(|line| line.starts_with("fairswitch_lcore_recent_stall_seconds")).unwrap();
        assert!(stall_line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() >= 0.045, "{stall_line}");
        assert!(page.contains("has had guarantee violations") && page.contains("stalled for"), "{page}");
    });
}
