//! `ctl explain` on a running switch.

use std::fs;

use serde_json::json;

use crate::support::{
    explain::{EXPLAIN_CONFIG, create_explain_env},
    parse_json,
};

#[test]
fn ctl_explain_reflects_loaded_config_and_live_edits() {
    let env = create_explain_env();
    let switch = env.start_switch("s", EXPLAIN_CONFIG, "");
    for query in ["wan dst_ip=198.19.0.1 dst_port=53", "wan --capture c.pcap"] {
        let from_file =
            env.run_command(&format!("fairswitch explain s.toml {query}")).assert_success().stdout;
        assert_eq!(env.run_ctl(&format!("explain {query}")).assert_success().stdout, from_file);
    }
    let get_rule = |fields| {
        parse_json(env.run_ctl(&format!("explain wan {fields} --json")).assert_success().stdout)["rule"]
            .take()
    };
    env.write_file("s.toml", format!("\n\n{}", fs::read_to_string(env.resolve_path("s.toml")).unwrap()));
    env.run_ctl("remove wan voice").assert_success();
    env.run_ctl("add wan backup match.dst_port=873").assert_success();
    assert_eq!(get_rule("dst_ip=198.19.0.1")["source"], "s.toml:20");
    let added = get_rule("dst_port=873");
    assert_eq!(
        json!([added["class"], added["source"], added["is_live_edit"]]),
        json!(["backup", null, true])
    );
    env.run_ctl("reload").assert_success();
    assert_eq!(get_rule("dst_ip=198.19.0.1")["source"], "s.toml:22");
    env.run_ctl("explain lann dscp=ef").assert_failure(2, "did you mean `lan`?");
    switch.stop();
}
