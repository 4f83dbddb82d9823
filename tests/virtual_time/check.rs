//! `fairswitch check` on configurations and scenarios, and the JSON of `check` and `schedulers`.

use serde_json::{Value, json};

use crate::support::{
    TestEnv, expect_array, expect_u64, list_project_files, list_schedulers, run_to_completion,
};

const PORTS_CONFIG: &str = "[[port]]\nname = 'lan'\nscheduler = 'fifo'
[[port]]\nname = 'wan'\nrate = '100Mbit'\nscheduler = 'dmgfq'
class = [{ name = 'voice', match.dscp = 'ef', min_rate = '5Mbit', burst = '8KB', delay = '5ms', jitter = '2ms' }]\n";

const TWO_NODE_SCENARIO: &str = "link = [{ from = 'a-out', to = 'b-in' }]
source = [{ name = 'flow', port = 'a-in', rate = '1Mbit', bucket = { rate = '1Mbit', burst = '2KB' } }]
[scenario]\nduration = '10ms'
[[node]]\nname = 'a'\nport = [{ name = 'a-in', forward_to = 'a-out' }, { name = 'a-out', rate = '10Mbit' }]
[[node]]\nname = 'b'
[[node.port]]\nname = 'b-in'\nforward_to = 'b-out'
[[node.port]]\nname = 'b-out'\nrate = '5Mbit'
class = [{ each.csv = 'homes.csv', name = '{home}', match.dst_ip = '{address}' }]\n";

/// Creates an environment with `homes.csv`, which [`TWO_NODE_SCENARIO`] reads.
fn create_test_env() -> TestEnv {
    let env = TestEnv::new_shared();
    env.write_file("homes.csv", "home,address\nnorth,10.0.0.1\nsouth,10.0.0.2\n");
    env
}

/// Runs `check --json` with `flags` on the configuration `text`, and returns the parsed output.
fn run_check_json(env: &TestEnv, text: &str, flags: &str) -> Value {
    env.write_file("c.toml", text);
    serde_json::from_str(
        &env.run_command(&format!("fairswitch check c.toml --json {flags}")).assert_success().stdout,
    )
    .unwrap()
}

/// Returns an array of the `field` of each element of `rows`.
fn extract_column(rows: &Value, field: &str) -> Value {
    expect_array(rows).iter().map(|row| row[field].clone()).collect()
}

#[test]
fn json_reports_each_guarantee_or_null() {
    let output = run_check_json(&create_test_env(), PORTS_CONFIG, "");
    assert_eq!(output["warnings"], json!([]));
    let wan = &output["ports"][1];
    assert!(wan["name"] == "wan" && wan["scheduler"] == "dmgfq" && wan.get("node").is_none(), "{wan}");
    assert_eq!(extract_column(&wan["classes"], "name"), json!(["voice", "default"]));
    let voice = &wan["classes"][0]["guaranteed"];
    assert!((5_000_000..100_000_000).contains(&expect_u64(&voice["rate_bps"])), "{voice}");
    assert!((2_000_001..=5_000_000).contains(&expect_u64(&voice["delay_ns"])), "{voice}");
    assert!((1..=2_000_000).contains(&expect_u64(&voice["jitter_ns"])), "{voice}");

    let shared_fifo = run_check_json(&create_test_env(), PORTS_CONFIG, "--scheduler fifo");
    let no_guarantee = &shared_fifo["ports"][1]["classes"][1]["guaranteed"];
    for field in ["rate_bps", "delay_ns", "jitter_ns"] {
        assert_eq!(no_guarantee.get(field), Some(&Value::Null), "{no_guarantee}");
    }
    assert!(
        no_guarantee.get("limited_by").is_some_and(|reason| reason.is_null() || reason.is_string()),
        "{no_guarantee}"
    );
}

#[test]
fn json_warnings_include_node_name() {
    let env = create_test_env();
    let get_first_warning = |output: Value| output["warnings"][0].as_str().unwrap().to_owned();
    let plain = get_first_warning(run_check_json(&env, PORTS_CONFIG, "--scheduler fifo"));
    assert!(plain.starts_with("c.toml:8: port \"wan\": "), "{plain}");
    let node = format!("[[node]]\nname = 'edge'\n{}", PORTS_CONFIG.replace("[[port]]", "[[node.port]]"));
    assert_eq!(
        get_first_warning(run_check_json(&env, &node, "--scheduler fifo")),
        plain.replace("c.toml:8:", "c.toml:10: node \"edge\":")
    );
}

#[test]
fn sources_do_not_affect_guarantees_and_run_rejects_them() {
    let env = create_test_env();
    let config = PORTS_CONFIG
        .replace("}]", "}, { each.csv = 'homes.csv', name = '{home}', match.dst_ip = '{address}' }]");
    let scenario = format!("{config}[[source]]\nname = 's'\nport = 'lan'\nrate = '1Mbit'");
    for flags in ["", "--scheduler wan=gfq"] {
        assert_eq!(run_check_json(&env, &config, flags), run_check_json(&env, &scenario, flags));
    }
    env.run_command("fairswitch run c.toml --duration 10ms").assert_failure(2, "unknown key `source`");
}

#[test]
fn all_ports_of_all_nodes_are_printed() {
    let env = create_test_env();
    let ports = &run_check_json(&env, TWO_NODE_SCENARIO, "--scheduler b-out=scfq --scheduler wf2q+")["ports"];
    assert_eq!(extract_column(ports, "node"), json!(["a", "a", "b", "b"]));
    assert_eq!(extract_column(ports, "name"), json!(["a-in", "a-out", "b-in", "b-out"]));
    assert_eq!(extract_column(ports, "scheduler"), json!(["wf2q+", "wf2q+", "wf2q+", "scfq"]));
    assert_eq!(extract_column(&ports[3]["classes"], "name"), json!(["north", "south", "default"]));
    let text = env.run_command("fairswitch check c.toml").assert_success().stdout;
    let fragments = ["node \"a\"", "port \"a-out\"", "node \"b\"", "port \"b-out\"", "south"];
    assert!(fragments.map(|fragment| text.find(fragment).unwrap()).is_sorted(), "{text}");
    env.run_command("fairswitch check c.toml --scheduler b-uot=drr")
        .assert_failure(2, "did you mean `b-out`?");
}

#[test]
fn check_accepts_all_example_scenarios() {
    let env = create_test_env();
    let files = list_project_files("conf/scenarios", "toml");
    assert!(!files.is_empty());
    for path in files {
        assert!(
            run_to_completion(env.build_command("fairswitch check").arg(&path))
                .assert_success()
                .stdout
                .contains("port"),
            "{path:?}"
        );
    }
}

/// The error for a key without a close match lists all keys of its table, so equal messages imply equal key
/// sets.
#[test]
fn invalid_scenario_error_matches_sim() {
    let env = create_test_env();
    for (old, new, cause) in [
        ("link =", "qqq = 1\nlink =", "c.toml:1: unknown key `qqq`: the choices are"),
        ("from =", "qqq = 1, from =", "c.toml:1: unknown key `qqq`: the choices are"),
        ("bucket =", "qqq = 1, bucket =", "c.toml:2: unknown key `qqq`"),
        ("burst =", "qqq = 1, burst =", "c.toml:2: unknown key `qqq`: the choices are"),
        ("duration", "qqq", "c.toml:4: unknown key `qqq`: the choices are"),
        ("name = 'b'", "qqq = 1", "c.toml:9: unknown key `qqq`: the choices are"),
        ("source =", "sorce =", "c.toml:2: unknown key `sorce`: did you mean `source`?"),
        ("bucket", "buckett", "c.toml:2: unknown key `buckett`: did you mean `bucket`?"),
        ("rate = '5M", "rte = '5M", "c.toml:15: unknown key `rte`: did you mean `rate`?"),
        ("to = 'b-out'", "to = 'a-out'", "c.toml:12: node \"b\": port \"b-in\": "),
        ("name = 'b-in'", "name = 'a-in'", "c.toml:11: node \"b\": port \"a-in\": another node has"),
        ("homes.csv", "absent.csv", "c.toml:16: node \"b\": port \"b-out\": "),
        ("link =", "port = [{ name = 'p' }]\nlink =", "c.toml:1: give [[port]] for one switch"),
    ] {
        env.write_file("c.toml", TWO_NODE_SCENARIO.replacen(old, new, 1));
        let output = env.run_command("fairswitch check c.toml --json");
        assert_eq!(output.stderr, env.run_command("fairswitch-lab sim c.toml").stderr);
        output.assert_failure(2, cause);
    }
}

#[test]
fn invalid_config_error_matches_run() {
    let env = create_test_env();
    for (text, cause) in [
        ("[[prot]]\nname = 'a'", "c.toml:1: unknown key `prot`: did you mean `port`?"),
        ("qqq = 1", "c.toml:1: unknown key `qqq`: the choices are switch, port, subscribers\n"),
        ("[[port]]\nname = 'a'\nlink = 1", "c.toml:3: unknown key `link`"),
        ("[[port]]\nname = ", "c.toml:2: "),
    ] {
        env.write_file("c.toml", text);
        let output = env.run_command("fairswitch check c.toml");
        assert_eq!(output.stderr, env.run_command("fairswitch run c.toml --duration 10ms").stderr);
        output.assert_failure(2, cause);
    }
}

#[test]
fn schedulers_json_matches_text_output() {
    let env = TestEnv::new_shared();
    let listed: Value =
        serde_json::from_str(&env.run_command("fairswitch schedulers --json").assert_success().stdout)
            .unwrap();
    assert_eq!(extract_column(&listed, "name"), json!(list_schedulers(&env)));
    let text = env.run_command("fairswitch schedulers").assert_success().stdout;
    for (entry, lines) in expect_array(&listed).iter().zip(text.lines().collect::<Vec<_>>().chunks(2)) {
        let keys: Vec<&str> = expect_array(&entry["keys"]).iter().map(|key| key.as_str().unwrap()).collect();
        let keys = if keys.is_empty() { "no keys".into() } else { keys.join(", ") };
        assert_eq!(lines[0].split_once(' ').unwrap().1.trim(), entry["summary"]);
        assert_eq!(lines[1].trim(), format!("reads {keys}"));
    }
}

#[test]
fn check_accepts_all_example_configs() {
    let env = TestEnv::new_shared();
    let files = list_project_files("conf", "toml");
    assert!(!files.is_empty());
    for path in files {
        let output = run_to_completion(env.build_command("fairswitch check").arg(&path)).assert_success();
        assert!(output.stdout.contains("port") && !output.stderr.contains("WARN"), "{path:?}: {output:?}");
    }
}

#[test]
fn scheduler_flag_accepts_all_listed_schedulers() {
    let env = TestEnv::new_shared();
    env.write_file("c.toml", "[[port]]\nname = 'wan'\nrate = '10Mbit'");
    for name in list_schedulers(&env) {
        assert!(
            env.run_command(&format!("fairswitch check c.toml --scheduler wan={name}"))
                .assert_success()
                .stdout
                .contains(&name)
        );
    }
    env.run_command("fairswitch check c.toml --scheduler fifi").assert_failure(2, "did you mean `fifo`?");
}
