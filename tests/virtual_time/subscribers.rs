//! `[subscribers]`: an ISP's subscriber and site lists in simulation.

use std::{fmt::Write as _, fs};

use serde_json::{Value, json};

use crate::support::{
    TestEnv, assert_near, assert_simulation_packet_conservation, expect_array, expect_f64,
    resolve_project_path, subscribers::prepare_template_tree,
};

/// Returns two sources: `down` Mbit/s from the router to `address`, and `up` Mbit/s in the opposite
/// direction.
fn format_bidirectional_sources(address: &str, [down, up]: [f64; 2]) -> String {
    let remote_address = if address.contains(':') { "3fff::1" } else { "198.51.100.1" };
    let source = |port, rate, from, to| {
        format!(
            "[[source]]\nname = '{port} {address}'\nport = '{port}'\nrate = '{rate}Mbit'\nsize = 700\nsrc_ip = '{from}'\ndst_ip = '{to}'\n"
        )
    };
    source("router", down, remote_address, address) + &source("access", up, address, remote_address)
}

/// Simulates `config` with `sources`. Returns a function from a port name and class names to their total rate
/// in Mbit/s.
fn run_simulation(env: &TestEnv, config: &str, sources: &str) -> impl Fn(&str, &[&str]) -> f64 + use<> {
    env.write_file(
        "isp.toml",
        format!("scenario = {{ duration = '6s', settle = '2s' }}\n{config}\n{sources}"),
    );
    env.run_command("fairswitch-lab sim isp.toml --report r.json").assert_success();
    let run = env.read_json("r.json")["runs"][0].take();
    assert_simulation_packet_conservation(&run);
    move |port, names| {
        let is_named =
            |class: &&Value| class["port"] == port && names.iter().any(|name| class["name"] == *name);
        expect_array(&run["classes"])
            .iter()
            .filter(is_named)
            .map(|class| expect_f64(&class["rate_bps"]) / 1e6)
            .sum()
    }
}

#[test]
fn isp_example_limits_unlisted_addresses_and_sites_in_both_directions() {
    let env = TestEnv::new_shared();
    let example = |name| fs::read_to_string(resolve_project_path(&format!("conf/{name}"))).unwrap();
    let extra_rows = "busy-1,south-mast,100.64.1.3,,200,80,,\nbusy-2,south-mast,100.64.1.4,,200,80,,\n";
    env.write_file("subscribers.csv", example("subscribers.csv") + extra_rows);
    env.write_file("sites.csv", example("sites.csv"));
    let sources = [("203.0.113.9", [30.0; 2]), ("100.64.1.3", [200.0, 80.0]), ("100.64.1.4", [200.0, 80.0])];
    let rate = run_simulation(
        &env,
        &example("isp.toml"),
        &sources.map(|(address, rates)| format_bidirectional_sources(address, rates)).concat(),
    );
    for (port, site_mbps) in [("access", 280.0), ("router", 90.0)] {
        assert_near(rate(port, &["other/unlisted"]), 5.0, 0.02, port);
        assert_near(rate(port, &["busy-1", "busy-2"]), site_mbps, 0.02, port);
    }
    env.run_command("fairswitch check --strict isp.toml").assert_success();
}

#[test]
fn libreqos_tree_enforces_subscriber_and_site_rates_in_both_directions() {
    let env = TestEnv::new_shared();
    fs::create_dir(env.resolve_path("lq")).unwrap();
    let node = |down: u32, up: u32, children: Value| json!({ "downloadBandwidthMbps": down, "uploadBandwidthMbps": up, "children": children });
    let sector = json!({ "virtual": true, "children": { "AP east": node(30, 6, json!({})) } });
    let network =
        json!({ "Tower": node(70, 16, json!({ "Sector": sector })), "Fibre": node(500, 500, json!({})) });
    env.write_file("lq/network.json", serde_json::to_string_pretty(&network).unwrap());
    // Under a full site, each gets its minimum, and a share of the excess in proportion to its maximum.
    let circuits = [
        ("AP east", "100.64.0.1", "100.64.0.1", "0,0,20,4", [10.0, 2.0]),
        ("AP east", "100.64.0.0/24", "100.64.0.77", "0,0,400,400", [15.0, 3.0]),
        ("AP east", "2001:db8:1::/48", "2001:db8:1:2::3", "0,0,10,2", [5.0, 1.0]),
        ("Sector", "100.64.1.1", "100.64.1.1", "0,0,15,2.5", [15.0, 2.5]),
        ("Tower", "100.64.1.2", "100.64.1.2", "24,7,25,7.5", [25.0, 7.5]),
        ("Fibre", "2001:db8:1:200::/56", "2001:db8:1:200::1", "1,1,55.5,22", [55.5, 22.0]),
        ("", "100.64.2.1", "100.64.2.1", "0.5,0.5,2.5,1", [2.5, 1.0]),
    ];
    let mut csv = "Circuit ID,Parent Node,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps\n".to_owned();
    let mut sources = String::new();
    for (id, (site, prefix, address, rates, _)) in circuits.iter().enumerate() {
        let cells = if prefix.contains(':') { format!(",{prefix}") } else { format!("{prefix},") };
        writeln!(csv, "c{id},{site},{cells},{rates}").unwrap();
        sources += &format_bidirectional_sources(address, [65.0, 25.0]);
    }
    env.write_file("lq/ShapedDevices.csv", csv);
    let config = "port = [{ name = 'access', forward_to = 'router', rate = '1Gbit' }, { name = 'router', forward_to = 'access', rate = '1Gbit' }]
                  [subscribers]\ndownload = 'access'\nupload = 'router'\nlibreqos = 'lq'";
    let rate = run_simulation(&env, config, &sources);
    for (direction, (port, sites)) in
        [("access", [30.0, 70.0]), ("router", [6.0, 16.0])].into_iter().enumerate()
    {
        for (id, circuit) in circuits.iter().enumerate() {
            assert_near(rate(port, &[&format!("c{id}")]), circuit.4[direction], 0.02, (port, id));
        }
        assert_near(rate(port, &["c0", "c1", "c2"]), sites[0], 0.02, port);
        assert_near(rate(port, &["c0", "c1", "c2", "c3", "c4"]), sites[1], 0.02, port);
    }
    assert!(!env.run_command("fairswitch check --strict isp.toml").assert_success().stderr.contains("WARN"));
    env.run_command("fairswitch-lab verify isp.toml").assert_success();
}

#[test]
fn template_tree_shapes_each_level() {
    let env = TestEnv::new_shared();
    let config = prepare_template_tree(&env);
    let sources = "[[source]]\nname = 'data'\nport = 'router'\nrate = '80Mbit'\ndst_ip = '100.64.1.1'
                   [[source]]\nname = 'voice'\nport = 'router'\nrate = '3Mbit'\ndst_ip = '100.64.1.1'\ndscp = 'ef'";
    let ports: Vec<_> =
        config.lines().filter(|line| !line.starts_with("device") && *line != "[switch]").collect();
    env.write_file("isp.toml", format!("scenario.duration = '3s'\n{}\n{sources}", ports.join("\n")));
    env.run_command("fairswitch-lab sim isp.toml --report r.json").assert_success();
    let run = env.read_json("r.json")["runs"][0].take();
    assert_simulation_packet_conservation(&run);
    for (name, rate) in [("circuit-2001/voice", 1e6), ("circuit-2001/data", 49e6)] {
        let class = expect_array(&run["classes"]).iter().find(|class| class["name"] == name).unwrap();
        assert_near(expect_f64(&class["rate_bps"]), rate, 0.01, name);
    }
    env.run_command("fairswitch-lab sim isp.toml --report subscribers.csv")
        .assert_failure(2, "also an input");
}
