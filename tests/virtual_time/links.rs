//! Frame costs on DSL and cable links, and the default queue limits of slow classes.

use serde_json::Value;

use crate::support::{
    TestEnv, assert_near,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::format_cross_connect,
    expect_array, expect_f64, expect_u64,
    replay::run_replay,
    resolve_project_path, sum_drops,
};

/// Replays frames of `lengths` that arrive together at a port with `keys`. Returns the bytes that the shaper charged
/// for each but the last, and the class's report.
fn measure_frame_costs(env: &TestEnv, keys: &str, lengths: &[usize]) -> (Vec<u64>, Value) {
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        lengths.iter().map(|&length| CapturedPacket::new(0, build_udp_frame(1, length, 0))),
    );
    // At this rate a byte takes a microsecond.
    let (output, mut report, _) = run_replay(env, &format!("rate = '8Mbit'\n{keys}"));
    let gaps = output.windows(2).map(|pair| (pair[1].timestamp_ns - pair[0].timestamp_ns) / 1000).collect();
    (gaps, report["ports"][1]["classes"][0].take())
}

/// Simulates `source` for a minute against a port with `keys`, and returns the run's report.
fn run_simulation(env: &TestEnv, keys: &str, source: &str) -> Value {
    let ports = format_cross_connect(keys);
    env.write_file(
        "s.toml",
        format!("scenario.duration = '60s'\n{ports}[[source]]\nname = 's'\nport = 'a'\n{source}"),
    );
    env.run_command("fairswitch-lab sim s.toml --report r.json").assert_success();
    env.read_json("r.json")["runs"][0].take()
}

#[test]
fn shaper_and_report_frame_costs_match() {
    let env = TestEnv::new_shared();
    let lengths = [46, 100, 101, 1514, 46];
    for (keys, costs) in [
        ("", [84, 124, 125, 1538]),
        ("overhead = '-14B'", [46, 86, 87, 1500]),
        ("overhead = -59", [1, 41, 42, 1455]),
        ("overhead = -100\nmin_cost = 20", [20, 20, 20, 1414]),
        ("overhead = 4\nmin_cost = 104", [104, 104, 105, 1518]),
        // These are 56, 96, 97 and 1,510 bytes, in 2, 2, 3 and 32 cells.
        ("overhead = -4\nframing = 'atm'", [106, 106, 159, 1696]),
        ("overhead = -4\nframing = 'atm'\nmin_cost = 97", [159, 159, 159, 1696]),
        // These are 88, 128, 129 and 1,542 bytes, in 2, 2, 3 and 25 blocks.
        ("overhead = 28\nframing = 'ptm'", [90, 130, 132, 1567]),
    ] {
        let (charged, class) = measure_frame_costs(&env, keys, &lengths);
        assert_eq!(charged, costs, "{keys}");
        assert_eq!(expect_u64(&class["tx_cost_bytes"]), costs.iter().sum::<u64>() + costs[0], "{keys}");
        assert_eq!(class["tx_bytes"], 1807, "{keys}");
    }
}

#[test]
fn documented_link_table_matches_frame_costs() {
    let env = TestEnv::new_shared();
    let page = std::fs::read_to_string(resolve_project_path("docs/links.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with("| Link |")).skip(2);
    let rows: Vec<_> = rows.take_while(|line| line.starts_with('|')).collect();
    assert!(rows.len() >= 15);
    for row in rows {
        let cells: Vec<_> = row.split('|').map(|cell| cell.trim().trim_matches('`')).collect();
        let [_, _, overhead, framing, small, large, _, cake, _] = cells[..] else { panic!("{row}") };
        let framing = if framing.is_empty() { String::new() } else { format!("framing = {framing}") };
        let (charged, _) =
            measure_frame_costs(&env, &format!("overhead = {overhead}\n{framing}"), &[60, 1000, 60]);
        assert_eq!(charged, [small, large].map(|cost| cost.parse::<u64>().unwrap()), "{row}");
        assert_eq!(overhead.parse::<i32>().unwrap() + 14, cake.parse::<i32>().unwrap(), "{row}");
    }
}

#[test]
fn invalid_link_framing_is_rejected_with_cause() {
    let env = TestEnv::new_shared();
    for (keys, cause) in [
        ("overhead = -60", "would cost nothing: set `min_cost`"),
        ("overhead = -60\nmin_cost = 0", "would cost nothing: set `min_cost`"),
        ("overhead = -1025\nmin_cost = 64", "goes from -1024B to 1024B"),
        ("overhead = 4294967320", "goes from -1024B to 1024B"),
        ("overhead = '-4ms'", "\"-4ms\" is not a negative size"),
        ("min_cost = -1", "is negative"),
        ("min_cost = '2KB'", "`min_cost` is 2KB"),
        ("framing = 'adsl'", "atm"),
    ] {
        env.write_file("c.toml", format_cross_connect(keys));
        env.run_command("fairswitch check c.toml").assert_failure(2, cause);
    }
}

#[test]
fn source_rate_and_bucket_count_atm_cells() {
    // A frame of 214 bytes takes five cells, so 106 kbit/s are 50 frames a second.
    let env = TestEnv::new_shared();
    let port = "rate = '1Mbit'\noverhead = -4\nframing = 'atm'";
    for source in ["rate = '106kbit'", "rate = '1Mbit'\nbucket = { rate = '106kbit', burst = 265 }"] {
        let run = run_simulation(&env, port, &format!("size = 214\n{source}"));
        assert_eq!(run["switches"][0]["ports"][1]["classes"][0]["tx_packets"], 3000, "{source}");
        assert_near(expect_f64(&run["classes"][0]["rate_bps"]), 106e3, 0.001, source);
    }
}

#[test]
fn admission_and_guarantees_include_atm_cells_of_blocking_frame() {
    // A byte takes 8 us. The largest frame costs 1,518 bytes without cells and 1,696 with them, and a packet may
    // have to wait for one such frame and its own burst: 20.1 ms or 21.6 ms.
    let env = TestEnv::new_shared();
    let check = |framing: &str, delay: &str| {
        let class = format!(
            "{{ name = 'voice', match.dscp = 'ef', min_rate = '106kbit', burst = 1000, delay = '{delay}' }}"
        );
        let port = format!(
            "rate = '1Mbit'\nscheduler = 'dmgfq'\nperiod = '100us'\noverhead = -4\n{framing}\nclass = [{class}]"
        );
        env.write_file("c.toml", format_cross_connect(&port));
        env.run_command("fairswitch check c.toml")
    };
    check("", "21ms").assert_success();
    check("framing = 'atm'", "21ms").assert_failure(2, "deadlines cannot be met");
    check("framing = 'atm'", "22ms").assert_success();
    let output = env.run_command("fairswitch-lab verify c.toml").assert_success().stdout;
    assert!(output.contains(" kept\n") && output.ends_with("No trial broke a guarantee.\n"), "{output}");
}

#[test]
fn default_queue_delay_at_64_kbit_is_about_one_second() {
    let env = TestEnv::new_shared();
    for (classes, max_delay_ms) in [
        ("{ name = 'slow', max_rate = '64kbit' }", 1000),
        ("{ name = 'slow', max_rate = '64kbit', aqm = 'fq_codel' }", 1000),
        // An additional level raises the backlog that the class's guarantee allows, and the queue must hold it.
        ("{ name = 'site', max_rate = '64kbit' }, { name = 'slow', parent = 'site' }", 1300),
    ] {
        for size in [60, 1514] {
            let port = format!("rate = '100Mbit'\nclass = [{classes}]");
            let run = run_simulation(&env, &port, &format!("rate = '1Mbit'\nsize = {size}"));
            let slow = expect_array(&run["switches"][0]["ports"][1]["classes"]).last().unwrap();
            assert!(
                sum_drops(slow) > 0 && expect_u64(&slow["delay_ns"]["max"]) < max_delay_ms * 1_000_000,
                "{classes}: {slow}"
            );
            assert_near(
                expect_f64(&expect_array(&run["classes"]).last().unwrap()["rate_bps"]),
                64e3,
                0.02,
                classes,
            );
        }
    }
}
