//! The errors and warnings of `check` for rules, classes and ports that cannot work as written.

use std::fmt::Write;

use serde_json::Value;

use crate::support::{
    TestEnv, configs::SHADOWED_SIP_CLASSES, expect_array, list_project_files, run_to_completion,
};

const PORT_CONFIG: &str = "[[port]]\nname = 'p'\nforward_to = 'p'\nrate = '1Gbit'\n";
const CLASS_TEMPLATE: &str = "[[port.class]]\neach.csv = 's.csv'\nname = '{name}'\nmatch.dst_ip = '{address}'\nmax_rate = '{rate}Mbit'\n";
const LONGEST_PREFIX_KEY: &str = "match_order = 'longest_prefix'\n";

/// The result of `check --json`: its JSON output, or its error messages.
struct CheckResult(Result<Value, String>);

impl CheckResult {
    /// Checks the configuration `text`, with `csv` as `s.csv`.
    fn from_config(text: &str, csv: &str) -> CheckResult {
        let env = TestEnv::new_shared();
        env.write_file("c.toml", text);
        env.write_file("s.csv", csv);
        CheckResult::from_test_env(&env)
    }

    fn from_test_env(env: &TestEnv) -> CheckResult {
        let output = env.run_command("fairswitch check c.toml --json");
        if output.exit_code == Some(2) {
            return CheckResult(Err(output.stderr));
        }
        CheckResult(Ok(serde_json::from_str(&output.assert_success().stdout).unwrap()))
    }

    #[track_caller]
    fn get_json(&self) -> &Value {
        self.0.as_ref().unwrap()
    }

    /// Checks that the file was rejected with an error that contains `expected`.
    #[track_caller]
    fn assert_rejected(&self, expected: &str) {
        let errors = self.0.as_ref().unwrap_err();
        assert!(errors.contains(expected), "{errors}");
    }

    /// Checks a port with `keys` and one class for each line of `rows`.
    fn from_csv_rows(keys: &str, rows: &str) -> CheckResult {
        CheckResult::from_config(
            &format!("{PORT_CONFIG}{keys}{CLASS_TEMPLATE}"),
            &format!("name,address,rate\n{rows}"),
        )
    }

    /// Checks a port with `keys` and the classes `c0`, `c1` and so on, one for each of `rules`.
    fn from_rules(keys: &str, rules: &[&str]) -> CheckResult {
        let class = |(index, rule)| format!("[[port.class]]\nname = 'c{index}'\nmatch = {{ {rule} }}\n");
        CheckResult::from_config(
            &format!("{PORT_CONFIG}{keys}{}", rules.iter().enumerate().map(class).collect::<String>()),
            "",
        )
    }

    fn get_warnings(&self) -> Vec<&str> {
        expect_array(&self.get_json()["warnings"]).iter().map(|warning| warning.as_str().unwrap()).collect()
    }

    /// Asserts that there is exactly one warning for each element of `expected`, and that it contains that
    /// element.
    #[track_caller]
    fn assert_warnings(&self, expected: &[&str]) -> &Self {
        let warnings = self.get_warnings();
        let all_match = warnings.iter().zip(expected).all(|(warning, fragment)| warning.contains(fragment));
        assert!(all_match && warnings.len() == expected.len(), "{warnings:#?} are not {expected:#?}");
        self
    }

    /// Whether the first port guarantees anything to the class called `name`.
    fn has_guarantee(&self, name: &str) -> bool {
        let class = expect_array(&self.get_json()["ports"][0]["classes"])
            .iter()
            .find(|class| class["name"] == name)
            .unwrap();
        ["rate_bps", "delay_ns", "jitter_ns"].iter().any(|field| !class["guaranteed"][field].is_null())
    }
}

#[test]
fn rows_with_duplicate_address_are_rejected() {
    CheckResult::from_csv_rows("", "a,192.0.2.7,100\nb,192.0.2.7,10").assert_rejected("s.csv:3");
    CheckResult::from_csv_rows(LONGEST_PREFIX_KEY, "a,10.0.0.0/24,9\nb,10.0.0.7,9\nc,10.0.0.0/24 ::1,9")
        .assert_rejected("s.csv:4");
    assert!(
        CheckResult::from_csv_rows("", "a,192.0.2.7,100\nb,192.0.2.0/24,10")
            .assert_warnings(&[])
            .has_guarantee("b")
    );
}

#[test]
fn only_equal_prefixes_conflict_under_longest_prefix() {
    assert!(
        CheckResult::from_csv_rows(LONGEST_PREFIX_KEY, "a,192.0.2.0/24,100\nb,192.0.2.7,10")
            .assert_warnings(&[])
            .has_guarantee("b")
    );
    CheckResult::from_rules(LONGEST_PREFIX_KEY, &["dst_ip = '10.0.0.0/8'", "dst_ip = ['10.0.0.0/8', '::1']"])
        .assert_rejected("class \"c1\": 10.0.0.0/8 is also given to \"c0\"");
    CheckResult::from_rules(
        LONGEST_PREFIX_KEY,
        &["dst_ip = '10.0.0.0/8'", "dst_ip = ['10.0.0.0/9', '10.128.0.0/9']"],
    )
    .assert_rejected("class \"c0\": no packet can reach it");
}

#[test]
fn csv_row_can_expand_to_multiple_classes_and_rules() {
    let voice = CLASS_TEMPLATE.replace("'{name}'", "'{name}/voice'") + "match.dscp = 'ef'\n";
    let both_ways = CLASS_TEMPLATE.replace(
        "match.dst_ip = '{address}'",
        "match = [{ dst_ip = '{address}' }, { src_ip = '{address}' }]",
    );
    let pool_class = "[[port.class]]\neach.csv = 's.csv'\nname = 'rest-of-{pool}'\nmatch.dst_ip = '{pool}'\n";
    let text =
        format!("{PORT_CONFIG}{voice}{both_ways}{pool_class}").replace(", { src_ip", ", { dscp = 0, src_ip");
    let csv = "name,address,rate,pool\na,10.0.0.1,9,10.0.0.0/24\nb,10.0.0.2,9,10.0.0.0/24\n";
    CheckResult::from_config(&text, csv).assert_warnings(&[]);
    CheckResult::from_config(&text, &csv.replace("10.0.0.2", "10.0.0.1 ::1")).assert_rejected("s.csv:3");
}

#[test]
fn prefix_with_host_bits_is_rejected() {
    CheckResult::from_csv_rows("", "a,100.64.0.20/2,10").assert_rejected("100.64.0.20/2");
    CheckResult::from_rules("", &["src_ip = ['0.0.0.0/0', '2001:db8::1/64']"])
        .assert_rejected("c.toml:7: port \"p\": class \"c0\": 2001:db8::1/64 has bits");
}

#[test]
fn shadowed_class_is_rejected() {
    CheckResult::from_config(&format!("{PORT_CONFIG}{SHADOWED_SIP_CLASSES}"), "")
        .assert_rejected("c.toml:11: port \"p\": class \"sip\": no packet can reach it: \"udp\" takes");
    CheckResult::from_rules(
        "",
        &["dst_port = '0-999'", "dst_port = '1000-2000'", "proto = 'tcp', dst_port = '900-1100'"],
    )
    .assert_rejected("\"c0\" and \"c1\" together take all that it matches");
    CheckResult::from_rules("", &["src_ip = ['0.0.0.0/0', '::/0']", "dscp = 'ef'"])
        .assert_rejected("\"c0\" takes all");
}

#[test]
fn specific_rule_before_general_rule_causes_no_warning() {
    let rules = [
        "proto = 'udp', dst_port = 5060",
        "dst_ip = '10.0.0.1'",
        "dst_ip = ['10.0.0.1', '10.0.0.2']",
        "dst_ip = '10.0.0.0/8'",
        "dst_port = '5000-6000'",
        "proto = 'udp'",
        "src_ip = ['10.0.0.0/8', '::/0'], dst_ip = ['11.0.0.0/8', '::1']",
    ];
    CheckResult::from_rules("", &rules).assert_warnings(&[]);
}

#[test]
fn unsatisfiable_rule_is_rejected_with_cause() {
    for (rule, cause) in [
        ("proto = 'icmp', dst_port = 7", "has no port numbers"),
        ("src_ip = '10.0.0.1', dst_ip = '::1'", "is IPv4, and the other IPv6"),
        ("ethertype = 'arp', dst_ip = '10.0.0.1'", "`ethertype` and its IP fields"),
    ] {
        CheckResult::from_rules("", &[rule]).assert_rejected(cause);
    }
    let own_port = "port = [{ name = 'a', class = [{ name = 'c', match = [{ in_port = 'b' }, { in_port = 'a' }] }] }, { name = 'b' }]";
    CheckResult::from_config(own_port, "").assert_rejected("rule 2 of its `match`: nothing that comes in by");
}

#[test]
fn empty_site_is_rejected_as_implicit_default_class() {
    let site = |name: &str| format!("[[port.class]]\nname = '{name}'\nmax_rate = '500Mbit'\n");
    let check = |first: &str, last: &str| {
        let text = format!("{PORT_CONFIG}{}{first}{CLASS_TEMPLATE}parent = 'north'\n{last}", site("north"));
        CheckResult::from_config(&text, "name,address,rate\na,10.0.0.1,9")
    };
    check(&site("south"), "")
        .assert_rejected("c.toml:8: port \"p\": class \"south\": it has no children and no `match`");
    for extra_keys in ["scheduler = 'drr'\n", "aqm = 'fq_codel'\n"] {
        check(&(site("south") + extra_keys), "").assert_warnings(&[]);
    }
    check(&site("unlisted"), "").assert_warnings(&[]);
    check("", &site("guests")).assert_warnings(&[]);

    let sites = format!(
        "{PORT_CONFIG}[[port.class]]\neach.csv = 's.csv'\nname = '{{site}}'\n[[port.class]]\nname = 'a'\nparent = 'north'\nmatch.vlan = 1"
    );
    CheckResult::from_config(&sites, "site\nnorth\nsouth")
        .assert_rejected("s.csv:3: class \"south\": it has no children");
}

#[test]
fn one_way_cross_connect_causes_warning() {
    let check = |lan: &str, wan: &str| {
        CheckResult::from_config(
            &format!("[[port]]\nname = 'lan'\nforward_to = 'wan'\n{lan}\n[[port]]\nname = 'wan'\n{wan}"),
            "",
        )
    };
    let first = "device = '0000:03:00.0'";
    let second = "device = '0000:03:00.1'";
    check(first, second).assert_warnings(&["c.toml:5: port \"wan\": \"lan\" forwards to it, but it has no `forward_to`, so every reply is dropped"]);
    check(first, &format!("{second}\nforward_to = 'lan'")).assert_warnings(&[]);
    for sink in ["device = 'net_null0,no-rx=1'", "device = 'net_pcap0,tx_pcap=out.pcap'", ""] {
        check(first, sink).assert_warnings(&[]);
    }
    check("device = 'net_pcap0,rx_pcap=in.pcap'", second).assert_warnings(&[]);
    check("class = [{ name = 'voice', match.dscp = 'ef' }]", "")
        .assert_rejected("port \"lan\": no port forwards to it");
    check(first, &format!("{second}\nforward_to = 'lan'\n[[port]]\nname = 'spare'\ndevice = 'net_tap0'"))
        .assert_warnings(&["port \"spare\": it is alone on the bridge"]);
}

#[test]
fn max_rate_above_port_rate_causes_warning() {
    CheckResult::from_csv_rows("", "a,10.0.0.1,1000\nb,10.0.0.2,1200").assert_warnings(&[
        "s.csv:3: class \"b\": its `max_rate` of 1.2Gbit is above the port's `rate` of 1Gbit",
    ]);
}

#[test]
fn errors_after_first_ten_are_counted() {
    let rules = ["proto = 'udp'"; 3000];
    CheckResult::from_rules("", &rules).assert_rejected("classes that no packet can reach: 2989 more");
}

#[test]
fn strict_mode_rejects_warnings_and_accepts_examples() {
    let env = TestEnv::new_shared();
    env.write_file("c.toml", format!("{PORT_CONFIG}[[port.class]]\nname = 'fast'\nmax_rate = '2Gbit'"));
    assert!(env.run_command("fairswitch check c.toml").assert_success().stderr.contains("WARN"));
    for flags in ["", "--json", "--log-level error"] {
        env.run_command(&format!("fairswitch check c.toml --strict {flags}"))
            .assert_failure(2, "c.toml:7: port \"p\": class \"fast\"");
    }
    for path in list_project_files("conf", "toml") {
        run_to_completion(env.build_command("fairswitch check --strict").arg(path)).assert_success();
    }
    // Some scenarios overbook on purpose, but none has a lint finding.
    for path in list_project_files("conf/scenarios", "toml") {
        let log = run_to_completion(env.build_command("fairswitch check").arg(&path)).assert_success().stderr;
        let lint_messages =
            ["no packet", "forward", "beyond its length", "default class", "never takes effect"];
        assert!(!lint_messages.iter().any(|fragment| log.contains(fragment)), "{path:?}: {log}");
    }
}

#[test]
fn all_errors_are_reported_in_one_run() {
    let env = TestEnv::new_shared();
    let get_errors = |text: &str| {
        env.write_file("c.toml", text);
        let output = env.run_command("fairswitch check c.toml");
        assert_eq!(output.exit_code, Some(2), "{output:?}");
        output
            .stderr
            .replacen("error: ", "", 1)
            .lines()
            .filter(|line| !line.starts_with(' '))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let get_line_numbers = |text: &str| {
        get_errors(text).iter().map(|error| error.split(':').nth(1).unwrap().to_owned()).collect::<Vec<_>>()
    };
    let two_ports = "[[port]]\nname = 'a'\nmtu = 5
        [[port.class]]\nname = 'x'\njitter = '1ms'
        [[port.class]]\nname = 'y'\nmatch.vlan = 1\ntarget = '1ms'
        [[port]]\nname = 'b'\nbuffer = 0\n";
    assert_eq!(get_line_numbers(two_ports), ["3", "6", "10", "13"]);
    assert_eq!(get_line_numbers(&format!("{two_ports}forward_to = 'c'")), ["14", "3", "6", "10", "13"]);
    let misspelt = two_ports.replace("mtu", "mut").replace("'1ms'", "'soon'").replace("buffer", "bufer");
    assert_eq!(get_line_numbers(&misspelt), ["3", "6", "10", "13"]);

    let rows: String = (0..2000).map(|row| format!("s{row},10.0.{}.{},9\n", row / 256, row % 256)).collect();
    env.write_file("s.csv", format!("name,address,rate\n{rows}"));
    let orphans = get_errors(&format!(
        "{PORT_CONFIG}{CLASS_TEMPLATE}parent = 'nroth'\n[[port.class]]\nname = 'north'\nscheduler = 'drr'"
    ));
    assert_eq!(
        orphans[1],
        "c.toml:10: port \"p\": s.csv:3: class \"s1\": unknown class \"nroth\": did you mean `north`?"
    );
    assert!(orphans.len() == 11 && orphans[10].ends_with("1990 more"), "{orphans:#?}");
}

/// Returns a configuration of two ports with `subscriber_count` classes each, 100 to a site, and its CSV
/// file.
fn build_isp_config_and_csv(subscriber_count: u32) -> (String, String) {
    let port = |name: &str, peer: &str, field: &str| {
        format!(
            "[[port]]\nname = '{name}'\nforward_to = '{peer}'\nrate = '10Gbit'
            [[port.class]]\neach.csv = 's.csv'\nname = '{{site}}'\nmax_rate = '1Gbit'
            [[port.class]]\neach.csv = 's.csv'\nname = '{{name}}'\nparent = '{{site}}'\nmax_rate = '100Mbit'
            match.{field} = ['{{v4}}', '{{v6}}']\n"
        )
    };
    let mut csv = String::from("name,site,v4,v6\n");
    for row in 0..subscriber_count {
        let address_index = row.wrapping_mul(0x9e37_79b1) % (1 << 19);
        let v4 = std::net::Ipv4Addr::from_bits(0x6440_0000 + 8 * address_index);
        let v6 = std::net::Ipv6Addr::from_bits(0x2001_0c00 << 96 | u128::from(address_index) << 80);
        let v4_length = 29 + row % 4;
        let v6_length = 48 + 8 * (row % 3);
        writeln!(csv, "home-{row},site-{},{v4}/{v4_length},{v6}/{v6_length}", row / 100).unwrap();
    }
    (port("down", "up", "dst_ip") + &port("up", "down", "src_ip"), csv)
}

#[test]
fn large_port_is_summarized_and_class_flag_selects_any_class() {
    let env = TestEnv::new_shared();
    let (text, csv) = build_isp_config_and_csv(3000);
    env.write_file("c.toml", &text);
    env.write_file("s.csv", &csv);
    let check = |flags: &str| env.run_command(&format!("fairswitch check c.toml {flags}"));
    let summary = check("--strict").assert_success().stdout;
    for fragment in
        ["of 3031 classes (parents: 30, leaves: 3001)", "\nsite-0 ", "\ndefault ", "guaranteed rate: "]
    {
        assert!(summary.contains(fragment) && summary.lines().count() < 50, "{fragment}: {summary}");
    }
    let one = check("--class home-2999").assert_success().stdout;
    let names =
        one.lines().filter_map(|line| line.split_whitespace().next()).filter(|word| word.contains('-'));
    assert_eq!(names.collect::<Vec<_>>(), ["site-29", "home-2999", "site-29", "home-2999"], "{one}");
    check("--class hom-2999").assert_failure(2, "did you mean `home-2999`?");
    assert_eq!(check("--all").assert_success().stdout.matches("  home-").count(), 6000);
    assert_eq!(expect_array(&CheckResult::from_test_env(&env).get_json()["ports"][1]["classes"]).len(), 3031);
}

#[test]
fn duplicate_address_is_found_in_100000_rows() {
    let (text, csv) = build_isp_config_and_csv(100_000);
    let first_address = csv.lines().nth(1).unwrap().split(',').nth(2).unwrap();
    CheckResult::from_config(&text, &format!("{csv}late,site-0,{first_address},\n"))
        .assert_rejected("s.csv:100002");
}
