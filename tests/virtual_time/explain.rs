//! `fairswitch explain` on configuration files and captures.

use std::fs;

use serde_json::{Value, json};

use crate::support::{
    TestEnv, expect_array, explain::create_explain_env, parse_json, resolve_project_path, run_to_completion,
};

/// Returns `[class name, packet count, first packet number]` for each group of the capture `summary`.
fn extract_group_rows(summary: &Value) -> Value {
    let row =
        |group: &Value| json!([group["first"]["class"]["name"], group["packets"], group["first_packet"]]);
    expect_array(&summary["groups"]).iter().map(row).collect()
}

#[test]
fn documented_example_matches_output() {
    let env = TestEnv::new_shared();
    let page = fs::read_to_string(resolve_project_path("docs/explain.md")).unwrap();
    let example = page.split_once("```text\n$ ").unwrap().1.split_once("```").unwrap().0;
    let (line, expected) = example.split_once('\n').unwrap();
    assert_eq!(
        run_to_completion(env.build_command(line).current_dir(resolve_project_path("")))
            .assert_success()
            .stdout,
        expected
    );
}

#[test]
fn subscriber_explanation_has_csv_row_ancestors_and_guarantee() {
    let env = TestEnv::new_shared();
    let run = |line: &str| {
        parse_json(
            run_to_completion(env.build_command(line).current_dir(resolve_project_path("conf")))
                .assert_success()
                .stdout,
        )
    };
    let explanation = run("fairswitch explain isp.toml router src_ip=100.64.1.2 --json");
    assert_eq!(explanation["rule"]["source"], "subscribers.csv:6");
    let checked = run("fairswitch check isp.toml --json");
    let class_path: Vec<_> =
        [&explanation["class"]].into_iter().chain(expect_array(&explanation["parents"])).collect();
    assert_eq!(class_path.len(), 3);
    for (class, name) in class_path.into_iter().zip(["circuit-2002", "site/south-mast", "site/south"]) {
        let checked_class =
            expect_array(&checked["ports"][1]["classes"]).iter().find(|class| class["name"] == name).unwrap();
        assert_eq!(
            (&class["name"], &class["guaranteed"]),
            (&checked_class["name"], &checked_class["guaranteed"])
        );
    }
    let reverse_direction = run("fairswitch explain isp.toml access src_ip=100.64.1.2 --json");
    assert_eq!(
        (&reverse_direction["class"]["name"], &reverse_direction["rule"]),
        (&json!("other/unlisted"), &Value::Null)
    );
    assert_eq!(reverse_direction["could_win"]["rules"][0]["missing"], json!(["dst_ip"]));
}

#[test]
fn capture_is_grouped_by_rule_with_fragment_tracking() {
    let env = create_explain_env();
    let summary = parse_json(
        env.run_command("fairswitch explain c.toml wan --capture c.pcap --json").assert_success().stdout,
    );
    assert_eq!(extract_group_rows(&summary), json!([["lab", 500, 3], ["low 53", 100, 2], ["voice", 2, 1]]));
    let voice = &summary["groups"][2]["first"];
    assert_eq!(
        (&voice["rule"]["source"], &voice["also_fits"]["rules"][0]["source"]),
        (&json!("c.toml:12"), &json!("c.toml:19"))
    );
    assert_eq!(summary["groups"][1]["first"]["rule"]["source"], "ports.csv:3");
    let text =
        env.run_command("fairswitch explain c.toml wan --capture c.pcap --groups 1").assert_success().stdout;
    assert!(
        text.starts_with("602 packets in 3 groups\n") && text.contains("102 packets in 2 more groups"),
        "{text}"
    );
}

#[test]
fn invalid_input_is_rejected_with_cause() {
    let env = create_explain_env();
    for (arguments, cause) in [
        ("wan", "FIELD=VALUE"),
        ("wann dscp=ef", "did you mean `wan`?"),
        ("wan 10.0.0.1", "is not FIELD=VALUE"),
        ("wan dst_prot=1", "did you mean `dst_port`?"),
        ("wan dst_port=70000", "from 0 to 65535"),
        ("wan dst_ip=10.0.0.0/8", "a packet has one `dst_ip`"),
        ("wan dscp=1 vlan=2 dscp=2", "a packet has one `dscp`"),
        ("wan src_ip=::1 dst_ip=10.0.0.1", "no packet has both this `src_ip` and this `dst_ip`"),
        ("wan proto=icmp dst_port=1", "no packet has both"),
        ("wan in_port=wan", "nothing that comes in by"),
        ("wan --capture c.toml", "not a pcap or pcapng capture"),
        ("wan --capture c.pcap dscp=ef", "only `in_port` can be given"),
    ] {
        env.run_command(&format!("fairswitch explain c.toml {arguments}")).assert_failure(2, cause);
    }
}
