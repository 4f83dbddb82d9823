//! `fairswitch-lab sim`: sources, determinism, multi-hop scenarios and reports.

use std::fs;

use crate::support::{
    TestEnv, assert_near, assert_simulation_packet_conservation,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::format_cross_connect,
    expect_array, expect_f64, expect_u64, list_project_files, resolve_project_path, run_to_completion,
    scenarios::format_source,
};

#[test]
fn example_scenarios_run_and_conserve_packets() {
    let env = TestEnv::new_shared();
    for path in list_project_files("conf/scenarios", "toml") {
        run_to_completion(env.build_command("fairswitch-lab sim --report r.json").arg(path)).assert_success();
        assert_simulation_packet_conservation(&env.read_json("r.json")["runs"][0]);
    }
}

#[test]
fn each_source_kind_offers_configured_rate() {
    let env = TestEnv::new_shared();
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        (0..20_000).map(|index| CapturedPacket::new(7 + 1_000_000 * index, build_udp_frame(1, 101, 0))),
    );
    for (keys, rate, tolerance) in [
        ("rate = '1Mbit'\nsize = [64, 1500]", 1e6, 0.001),
        (
            "rate = '1Mbit'\nactive = [['0s', '1s'], ['5s', '9s']]\ndst_ip = '2001:db8::1'\nvlan = 5",
            0.25e6,
            0.005,
        ),
        ("kind = 'poisson'\nrate = '10Mbit'", 10e6, 0.02),
        ("kind = 'voice'\nrate = '100kbit'\non = '150ms'\noff = '225ms'\ncount = 100\nsize = 100", 4e6, 0.04),
        ("kind = 'burst'\npackets = 10\nevery = '10ms'\nsize = 101", 1e6, 0.001),
        ("kind = 'video'\nrate = '5Mbit'\ncount = 2", 10e6, 0.03),
        ("kind = 'poisson'\nrate = '10Mbit'\nbucket = { rate = '2Mbit', burst = '2KB' }", 2e6, 0.001),
        ("kind = 'capture'\nfile = 'in.pcap'\nstart = '10s'", 0.5e6, 0.001),
    ] {
        env.write_file(
            "s.toml",
            format!("scenario.duration = '20s'\n{}{}", format_cross_connect(""), format_source(keys)),
        );
        env.run_command("fairswitch-lab sim s.toml --report r.json").assert_success();
        assert_near(
            expect_f64(&env.read_json("r.json")["runs"][0]["classes"][0]["rate_bps"]),
            rate,
            tolerance,
            keys,
        );
    }
}

#[test]
fn simulation_is_deterministic_per_seed() {
    let env = TestEnv::new_shared();
    env.write_file(
        "s.toml",
        format_cross_connect("rate = '10Mbit'") + &format_source("kind = 'poisson'\nrate = '9Mbit'"),
    );
    let [first, repeated, other] = [1, 1, 2].map(|seed| {
        env.run_command(&format!(
            "fairswitch-lab sim s.toml --scheduler fifo,gfq --seed {seed} --report r.json"
        ))
        .assert_success();
        env.read_json("r.json")["runs"].take()
    });
    assert!(first == repeated && first != other);
}

#[test]
fn multi_hop_delays_accumulate_and_dscp_selects_downstream_class() {
    let env = TestEnv::new_shared();
    let text = "link = [{ from = 'b', to = 'c', delay = '3ms' }]
        [[node]]\nname = 'edge'\nport = [{ name = 'a', forward_to = 'b' }, { name = 'b', class = [{ name = 'all', set_dscp = 'ef' }] }]
        [[node]]\nname = 'core'\nport = [{ name = 'c', forward_to = 'd' }, { name = 'd', rate = '1Mbit', class = [{ name = 'ef', match.dscp = 46 }] }]\n";
    env.write_file(
        "s.toml",
        text.to_owned() + &format_source("kind = 'burst'\npackets = 3\nevery = '100ms'\nsize = 101"),
    );
    env.run_command("fairswitch-lab sim s.toml --report r.json").assert_success();
    let class = &env.read_json("r.json")["runs"][0]["classes"][0];
    assert_eq!(
        (class["name"].as_str(), expect_u64(&class["delay_ns"]["min"]), expect_u64(&class["jitter_ns"])),
        (Some("ef"), 3_000_000, 2_000_000)
    );
}

#[test]
fn invalid_scenario_is_rejected_with_line_number() {
    let env = TestEnv::new_shared();
    for (suffix, cause) in [
        (
            format_source("rate = '1Mbit'\nevery = '1s'"),
            "s.toml:12: source \"s\": a source of kind \"constant\" does not take `every`",
        ),
        (format_source("kind = 'onoff'\nrate = '1Mbit'"), "needs `on`"),
        (format_source("kind = 'poison'"), "did you mean `poisson`?"),
        (format_source("rate = '1Mbit'\nsize = 10"), "60 to 9238"),
        (format_source("rate = '1Mbit'") + "[[link]]\nfrom = 'b'\nto = 'a'", "loop"),
        (format_source("kind = 'capture'\nfile = 'absent.pcap'"), "absent.pcap"),
        (String::new(), "no traffic"),
    ] {
        env.write_file("s.toml", format_cross_connect("") + &suffix);
        env.run_command("fairswitch-lab sim s.toml").assert_failure(2, cause);
    }
}

#[test]
fn html_report_is_self_contained_and_escapes_names() {
    let env = TestEnv::new_shared();
    let name = "</td><script>alert(1)</script>";
    env.write_file(
        "s.toml",
        format!("scenario.title = '{name}'\n")
            + &format_cross_connect(&format!("class = [{{ name = '{name}' }}]"))
            + &format_source("rate = '1Mbit'"),
    );
    env.run_command("fairswitch-lab sim s.toml --html page.html").assert_success();
    let page = fs::read_to_string(env.resolve_path("page.html")).unwrap();
    assert!(
        page.contains("&lt;script&gt;")
            && !page.contains("<script")
            && !page.contains("src=")
            && !page.contains("href=")
    );
    assert!(page.contains("rate (Mbit/s)") && page.contains("time (s)"));
    env.run_command("fairswitch-lab sim s.toml --html s.toml").assert_failure(2, "also an input");
}

#[test]
fn fairness_index_is_reported_only_for_flat_port() {
    let env = TestEnv::new_shared();
    for (keys, has_index) in [("weight = 2", true), ("max_rate = '1Mbit'", false)] {
        let port = format!("rate = '10Mbit'\nclass = [{{ name = 'ef', match.dscp = 46, {keys} }}]");
        let sources = format_source("rate = '20Mbit'\ndscp = 46").replace("'s'", "'t'")
            + &format_source("rate = '20Mbit'");
        env.write_file("s.toml", format_cross_connect(&port) + &sources);
        env.run_command("fairswitch-lab sim s.toml --report r.json").assert_success();
        assert_eq!(env.read_json("r.json")["runs"][0]["phases"][0]["fairness_index"].is_number(), has_index);
    }
}

#[test]
fn ewfq_has_lower_multicast_spacing_variation_than_wfq() {
    let env = TestEnv::new_shared();
    run_to_completion(
        env.build_command("fairswitch-lab sim --scheduler wfq,ewfq,ewfq-enhanced --report r.json")
            .arg(resolve_project_path("conf/scenarios/multicast.toml")),
    )
    .assert_success();
    let runs = env.read_json("r.json")["runs"].take();
    let get_variations = |run: usize| -> Vec<f64> {
        let copies = expect_array(&runs[run]["classes"]).iter().filter(|class| class["name"] == "stream");
        copies.map(|class| expect_f64(&class["spacing_variation"])).collect()
    };
    let wfq_variations = get_variations(0);
    let ewfq_variations = get_variations(1);
    assert!(
        ewfq_variations.len() == 3
            && wfq_variations.len() == 3
            && ewfq_variations
                .iter()
                .zip(&wfq_variations)
                .all(|(ewfq_variations, wfq_variations)| 1.8 * ewfq_variations < *wfq_variations),
        "{ewfq_variations:?} beside {wfq_variations:?}"
    );
    assert!(get_variations(2).len() == 3 && get_variations(2).iter().all(|&spacing| spacing < 0.01));
}
