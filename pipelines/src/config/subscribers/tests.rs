//! Tests of `[subscribers]`: reading the subscriber and site lists, and the generated class trees.

use std::path::Path;

use fairswitch_units::Rate;

use crate::{Config, Plan};

const PORTS_TOML: &str = "[[port]]\nname = 'access'\nrate = '1Gbit'\nforward_to = 'router'\n\
                     [[port]]\nname = 'router'\nrate = '1Gbit'\nforward_to = 'access'\n";

/// Plans two ports with the `[subscribers]` `keys`, given the text of the subscriber `list` and of the `sites` file.
fn load_plan(keys: &str, list: &str, sites: &str) -> Result<Plan, String> {
    let text = format!("{PORTS_TOML}[subscribers]\ndownload = 'access'\nupload = 'router'\n{keys}");
    let mut read = |path: &Path| {
        let is_list = path.ends_with("list.csv") || path.ends_with("ShapedDevices.csv");
        Ok(if is_list { list } else { sites }.into())
    };
    let plan = Config::parse(&text).and_then(|mut config| {
        config.expand_subscribers(&mut read)?;
        Plan::new(config, 0)
    });
    plan.map_err(|error| error.format_with_source("isp.toml", &text))
}

fn load_with_sites(list: &str, sites: &str) -> Result<Plan, String> {
    load_plan("csv = 'list.csv'\nsites = 'sites.csv'", list, sites)
}

fn load_list(list: &str) -> Result<Plan, String> {
    load_plan("csv = 'list.csv'", list, "")
}

/// Checks that `result` is an error that contains `expected`.
#[track_caller]
fn assert_rejected(result: Result<Plan, String>, expected: &str) {
    let error = result.err().unwrap_or_else(|| panic!("accepted, but expected {expected}"));
    assert!(error.contains(expected), "{expected} is not in {error}");
}

/// Checks that each of `cases`, rows under `header`, is rejected with its expected message.
#[track_caller]
fn assert_rows_rejected(header: &str, cases: &[(&str, &str)]) {
    for (rows, expected) in cases {
        assert_rejected(load_list(&format!("{header}\n{rows}")), expected);
    }
}

fn load_libreqos(list: &str, network: &str) -> Result<Plan, String> {
    load_plan("libreqos = 'lq'", list, network)
}

/// Returns the list warnings of the download port, one per line.
fn format_csv_warnings(plan: &Plan) -> String {
    plan.config().ports[0].csv_files.warnings.iter().map(|warning| format!("{}\n", warning.text)).collect()
}

/// Returns one line for each class of `port` except the two built-in ones: its name, parent, and rates in Mbit/s.
fn format_classes(plan: &Plan, port: usize) -> Vec<String> {
    let classes = &plan.config().ports[port].classes;
    let mbit = |rate: Option<Rate>| (rate.unwrap_or_default().0 as f64 / 1e4).round() / 100.0;
    let line = |class: &crate::config::SharedClass| {
        format!(
            "{} in {}: {}-{}",
            class.name,
            class.parent.as_deref().unwrap_or("-"),
            mbit(class.min_rate),
            mbit(class.max_rate)
        )
    };
    classes[..classes.len() - 2].iter().map(line).collect()
}

const SITES_CSV: &str = "name,parent,download,upload\nmast,hill,100,40\nhill,,500,unlimited\nidle,,50,50";
const HEADER: &str = "Name,IPv4,Download,Upload";
const LIBREQOS_HEADER: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
                       Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment,sqm\n";

#[test]
fn equivalent_csv_formats_yield_same_config() {
    let saved = |list| {
        load_with_sites(list, SITES_CSV).map(|plan| (plan.config().to_toml(), format_csv_warnings(&plan)))
    };
    let plain = saved(
        "name,site,ipv4,ipv6,download,upload\na,mast,10.0.0.1,2001:db8::/56,200,2.5\nb,,10.0.0.2,,1000,1000",
    );
    for list in [
        "Plans\n\nUp (Mbit/s);Down (Mbit/s);Name;Site;Address\n2,5;200;a;mast;10.0.0.1, 2001:db8::/56\n1G;1 Gbit/s;b;;10.0.0.2\n# end",
        "name\taddress\tIP\tsite\tdownload_max\tupload_max\na\t1 Main St\t10.0.0.1 2001:db8::/56\tmast\t2E+2\t2500kbit\nb\t\t10.0.0.2\tnone\t1000\t1000.0",
    ] {
        assert_eq!(saved(list), plain, "{list}");
    }
    assert_eq!(plain.unwrap().1, "");
}

#[test]
fn empty_site_stays_parent_and_max_rate_is_clamped_to_parent() {
    let plan = load_with_sites("name,site,ip,download,upload\na,mast,10.0.0.1,200,2000", SITES_CSV).unwrap();
    let sites = |[hill, idle, mast]: [u32; 3]| {
        [
            format!("site/hill in -: 0-{hill}"),
            format!("site/idle in -: 0-{idle}"),
            format!("site/mast in site/hill: 0-{mast}"),
            format!("a in site/mast: 0-{mast}"),
        ]
    };
    assert_eq!(
        (format_classes(&plan, 0), format_classes(&plan, 1)),
        (sites([500, 50, 100]).into(), sites([0, 50, 40]).into())
    );
    assert!(plan.get_class_info(0, 1).is_parent && plan.get_class_info(0, 5).name == "other/unlisted");
}

#[test]
fn rows_of_one_circuit_share_one_plan() {
    let rows = "7,Ann,1,,ap,,10.0.0.1,,1,1,20,5,,cake/none\n7,Ann,2,,ap,,10.0.0.2,,1,1,20,5,,\n\
                ,Bo,3,,,,10.0.0.3,,0,0,0.5,0.5,,\n,Bo,4,,group,,10.0.0.4,,0,0,3,3,,\n9,Cy,5,,ap,,,,1,1,5,5,,\n";
    let network = r#"{"tower": {"downloadBandwidthMbps": 100, "uploadBandwidthMbps": "50", "type": "site", "children": {
        "group": {"virtual": true, "children": {"ap": {"DownloadBandwidthMbps": 5e2, "uploadBandwidthMbps": 10.5, "children": {}}}}}}}"#;
    let plan = load_libreqos(&format!("# From billing\n{LIBREQOS_HEADER}{rows}"), network).unwrap();
    let expected = [
        "site/tower in -: 1.32-100",
        "site/ap in site/tower: 1.25-100",
        "7 in site/ap: 1-20",
        "Bo in -: 0-0.5",
        "Bo (10.0.0.4) in site/tower: 0-3",
    ];
    assert_eq!(format_classes(&plan, 0), expected);
    let circuit = |port: usize| &plan.config().ports[port].classes[2];
    assert!(circuit(0).rules.len() == 2 && circuit(0).fair_hosts.is_some() && circuit(1).aqm.is_none());
    assert_eq!(
        crate::lint::collect_warnings(&plan)
            .iter()
            .filter(|line| line.contains("csv:7: \"9\" has no IP"))
            .count(),
        1
    );
    assert_eq!(
        format_classes(&load_libreqos(&format!("{LIBREQOS_HEADER}{rows}"), "{}").unwrap(), 0)[0],
        "7 in -: 1-20"
    );
}

#[test]
fn overbooked_min_rates_scale_proportionally_and_are_guaranteed() {
    let list = "name,site,ip,download,upload,download min\na,mast,10.0.0.1,100,9,100\nb,mast,10.0.0.2,100,9,25\nc,idle,10.0.0.3,50,9,8";
    let plan = load_with_sites(list, SITES_CSV).unwrap();
    assert_eq!(
        format_classes(&plan, 0)[3..],
        ["a in site/mast: 80-100", "b in site/mast: 20-100", "c in site/idle: 8-50"]
    );
    assert_eq!(format_csv_warnings(&plan), "sites.csv:2: download minimums of 125 Mbit are scaled down to the 100 Mbit that site \"mast\" can reserve\n".replace(" Mbit", &format!("{:#}", Rate(125_000_000))[3..]));
    let guarantees = plan.compute_effective_guarantees(0);
    assert!((3..6).all(|index| guarantees[index].rate >= Some(plan.get_class_info(0, index).min_rate)));

    let rows: String =
        (0..30).map(|host| format!("s{host},site{},10.0.0.{host},100,100,100\n", host % 3)).collect();
    let plan =
        load_plan("csv = 'list.csv'", &format!("name,site,ip,download,upload,download min\n{rows}"), "")
            .unwrap();
    assert!(
        format_csv_warnings(&plan).contains("that the port can reserve")
            && format_classes(&plan, 0)[3].starts_with("s0 in site/site0: 31.6")
    );
    assert!(plan.compute_effective_guarantees(0).iter().all(|guarantee| guarantee.rate.is_some()));
}

#[test]
fn invalid_input_is_rejected_with_file_and_line() {
    let error = load_with_sites(
        "name,site,ip,download,upload\na,mast,10.0.0.256,5,5\nb,mast,10.0.0.2\nc,mast,10.0.0.3,\"1,000\",5\nsite/d,,::1,5,5\n,,::2,5,5",
        "name,parent,download,upload\nmast,hil,5,5\nx,y,5,5\ny,x,5,5\nx,,5,5",
    );
    let error = error.err().unwrap();
    for expected in [
        "isp.toml:12: ",
        "sites.csv:2: the parent \"hil\" is not in",
        "sites.csv:3: the parent \"y\" has no top-level ancestor",
        "sites.csv:5: the site \"x\" is in line 3",
        "list.csv:2: \"10.0.0.256\"",
        "list.csv:3: the row ends before the column \"download\"",
        "list.csv:4: download:",
        "list.csv:5:",
        "list.csv:6:",
    ] {
        assert!(error.contains(expected), "{expected} in {error}");
    }
    for (network, expected) in [
        ("", "written as {}"),
        ("{\n\"a\": {}\n\"b\": {}}", "network.json:3: this is not JSON"),
        (
            "{ /* one\ntwo */ // three\n\"a\": {\"downloadBandwidthMbps\": 5,},}",
            "network.json:3: node \"a\": `uploadBandwidthMbps` is missing",
        ),
        (
            r#"{"a": {"virtual": true, "childs": {"b": {"downloadBandwidthMbps": 5}}}}"#,
            "belong in `children`",
        ),
        (r#"{"a": {"virtual": true, "Virtual": false}}"#, "`virtual` twice"),
    ] {
        let error = load_libreqos(LIBREQOS_HEADER, network).err().unwrap();
        assert!(error.contains(expected), "{error}");
    }
    assert_rejected(load_plan("", "", ""), "give a list of subscribers");
    assert_rejected(
        load_with_sites("name,site,ip,down,up\na,b,::1,1 000,1", "name,down,up"),
        "csv:2: there is no site \"b\"",
    );
    assert_rejected(load_list("name,ip,down,up\na,10.0.0.0 255.255.255.248,5,5"), "is a netmask: write /29");
}

#[test]
fn ambiguous_addresses_are_rejected() {
    assert_rows_rejected(
        HEADER,
        &[
            (
                "a,100.64.0.1,5,5\nb,100.64.0.1,9,9\n",
                "csv:3: 100.64.0.1 of \"b\" is also given to \"a\" in line 2",
            ),
            ("a,10.0.0.0/24,5,5\nb,10.0.0.9,5,5\nc,10.0.0.0/24,5,5\n", "csv:4: 10.0.0.0/24 of \"c\""),
            ("a,100.64.0.1/24,5,5\nb,100.64.0.2/24,9,9\n", "csv:3: 100.64.0.2/24 has bits set"),
            ("a,100.64.0.20/2,5,5\n", "write 100.64.0.20 for one address, or 64.0.0.0/2"),
            ("a,,5,5\nb,,5,5\n", "csv:2: no row has an IP address"),
        ],
    );
    assert_rejected(
        load_list("Name,Address,IPv6,Down,Up\na,100.64.0.l,::1,5,5\n"),
        "csv:2: \"100.64.0.l\" is not an IP",
    );
}

#[test]
fn conflicting_rows_of_one_subscriber_are_rejected() {
    assert_rows_rejected(
        "Circuit ID,Name,Site,IP,Down,Up,sqm",
        &[
            ("7,Ann,,::1,5,5,\n7,Ann,,::2,9,5,\n", "csv:3: \"7\" has other rates in line 2"),
            ("7,Ann,x,::1,5,5,\n7,Ann,y,::2,5,5,\n", "csv:3: \"7\" has another site in line 2"),
            ("7,Ann,,::1,5,5,cake\n7,Ann,,::2,5,5,none\n", "csv:3: \"7\" has another `sqm` in line 2"),
            (
                "1E+11,Ann,,::1,5,5,\n1E+11,Bo,,::3,5,5,\n",
                "csv:3: \"Bo\" has the Circuit ID of \"Ann\" in line 2",
            ),
        ],
    );
    assert_rows_rejected(
        HEADER,
        &[("Ann,::1,5,5\nANN,::2,9,9\n", "csv:3: \"Ann\" has other rates in line 2")],
    );
    let plan =
        load_list("Circuit ID,Name,Site,IP,Down,Up\naB,Ann,,::1,5,5\nAb,Bo,,::2,9,9\nab,ANN,x,::3,,\n");
    assert_eq!(format_classes(&plan.unwrap(), 0)[1..], ["aB in site/x: 0-5", "Ab in -: 0-9"]);
}

#[test]
fn data_row_is_never_skipped_as_comment_or_title() {
    let header = "Circuit ID,Name,IPv4,Download,Upload";
    assert_rows_rejected(
        header,
        &[
            ("1,Ann,::1,5,5\n#1042,Bob,100.64.0.2,500,100\n", "csv:3: the line begins with #"),
            ("1,Ann,::1,5,5\n # 1042,\"Bob, Jr\",100.64.0.2,500,100", "csv:3: the line begins with #"),
            ("1,Ann,::1,5,5\n#N/A,Bob,::2,5,5\n", "csv:3: #N/A is the error value"),
            ("1,#REF!,::1,5,5\n", "csv:2: #REF! is the error value"),
        ],
    );
    for row in ["1,Ann,::1,5,5", "#1,Ann,::1,5,5", "1,Ann,,5,5"] {
        let list = format!("Export,1\n\n{row}\n{header}\nz,Zoe,::2,5,5\n");
        assert_rejected(load_list(&list), "csv:3: the row is above the column names in line 4");
    }
    let list =
        format!("# a, b\n{header}\n# exported today\n\"#1042\",Bob,::2,500,100\n# by billing,,,,\n#END");
    assert_eq!(format_classes(&load_list(&list).unwrap(), 0), ["#1042 in -: 0-500"]);
}

#[test]
fn short_and_truncated_rows_are_rejected() {
    assert_rows_rejected(
        HEADER,
        &[("a,::1,5,5\na,::2\n", "csv:3: the row ends before the column \"Download\"")],
    );
    assert_rows_rejected("Name,IP,Down,Up,Site", &[("a,::1,5,5\n", "csv:2: the row ends before")]);
    assert_rows_rejected("Name,IP,Down,Up,Down Min", &[("a,::1,50,5\n", "csv:2: the row ends before")]);
    assert_rows_rejected(
        "Name,IP,Down,Up,Note",
        &[("a,::1,500,100,\nb,::2,500,1", "csv:3: the row ends before")],
    );
    assert_rows_rejected(
        HEADER,
        &[
            ("a,::1,5,2.", "csv:2: the file ends inside the number"),
            ("a,::1,5,\"10", "csv:2: a quote is never closed"),
        ],
    );
}

#[test]
fn ambiguous_rates_are_rejected() {
    assert_rejected(
        load_with_sites("name,site,ip,down,up\n", "name,down,up\na,,50\n"),
        "sites.csv:2: one of the site's two",
    );
    assert_rows_rejected(
        HEADER,
        &[
            ("a,::1,1.000,1.544\nb,::2,100,20\n", "csv:2: 1.000 could be 1000 or 1"),
            ("a,::1,1.024,\"2,5\"\n", "csv:2: 1.024 could be 1024 or 1.024"),
            ("a,::1,20000,500\nb,::2,50000,500\n", "csv:3: download: 50000 has no unit"),
        ],
    );
    assert_rows_rejected("Name,IP,Down,Up,Down Min", &[("a,::1,5,5,50\n", "csv:2: the download minimum of")]);
    for (header, expected) in [
        ("Name,IP,Download MBps,Upload", "csv:1: \"Download MBps\" could mean bytes or bits"),
        ("Name,IP,Download,Upload,Download Max", "csv:1: two columns"),
        ("Name,IP,Download,Upload,Downlod Min", "csv:1: the column \"Downlod Min\" resembles"),
    ] {
        assert_rejected(load_list(header), expected);
    }
    assert_rejected(
        load_with_sites("name,site,ip,down,up\n", "name,down,up\na,500000,500\n"),
        "sites.csv:2: 500000 has no unit",
    );
}

#[test]
fn column_title_sets_rate_unit() {
    let plan =
        load_list("Name,IP,Download (kbps),Upload Gbit/s,Download Min kbit\na,::1,20000,0.5,1500\n").unwrap();
    assert_eq!(
        [format_classes(&plan, 0), format_classes(&plan, 1)].concat(),
        ["a in -: 1.5-20", "a in -: 0-500"]
    );
}

#[test]
fn speed_column_is_read_only_without_a_plain_rate_column() {
    let plan = load_list("Name,IP,Download Speed (kbps),Upload,Upload Speed\na,::1,20000,5,4.7\n").unwrap();
    assert_eq!(
        [format_classes(&plan, 0), format_classes(&plan, 1)].concat(),
        ["a in -: 0-20", "a in -: 0-5"]
    );
}

#[test]
fn tab_or_line_break_in_a_name_is_a_space() {
    let plan = load_list("Name,IP,Download,Upload\n\"a\nb\tc\",::1,20,5\n").unwrap();
    assert_eq!(format_classes(&plan, 0), ["a b c in -: 0-20"]);
}

#[test]
fn site_names_ignore_case_spacing_and_unicode_form() {
    let sites = "name,parent,down,up\nnorth,,100,100\nCafé hill,NORTH,50,50\n";
    let list = "name,site,ip,down,up\na,North,::1,500,5\nb,café\u{a0}hill,::2,500,5\nc,Cafe\u{301}  Hill,::3,500,5\n";
    let expected = ["a in site/north: 0-100", "b in site/Café hill: 0-50", "c in site/Café hill: 0-50"];
    assert_eq!(format_classes(&load_with_sites(list, sites).unwrap(), 0)[2..], expected);
    assert_eq!(format_classes(&load_list(list).unwrap(), 0).len(), 5);
    assert_rejected(
        load_with_sites(&list.replace("site", "Tower"), sites),
        "list.csv:1: there is a list of sites, but no column",
    );
    assert_rejected(
        load_with_sites(list, &sites.replace("parent", "parnt")),
        "sites.csv:1: the column \"parnt\" resembles",
    );
}

#[test]
fn duplicate_node_name_is_rejected_only_if_referenced() {
    let node = r#""ap": {"downloadBandwidthMbps": 5, "uploadBandwidthMbps": 5}"#;
    let network = format!("{{{node},\n{node}}}");
    assert_eq!(format_classes(&load_libreqos(LIBREQOS_HEADER, &network).unwrap(), 0).len(), 2);
    let list = format!("{LIBREQOS_HEADER}7,Ann,1,,ap,,10.0.0.1,,1,1,20,5,,\n");
    assert_rejected(
        load_libreqos(&list, &network),
        "csv:2: the site \"ap\" could be the node in line 1 or in line 2",
    );
}

#[test]
fn input_exceeding_size_limits_is_rejected() {
    for (rows, expected) in [
        ("a,::1,5,5\n".repeat(1 << 20), "limit of 1048576 lines"),
        (",".repeat(20_000), "csv:2: the row exceeds the limit of 16384 columns"),
        ("a".repeat(300_000), "or 256 KiB"),
    ] {
        assert_rejected(load_list(&format!("{HEADER}\n{rows}")), expected);
    }
    assert_rejected(load_libreqos(LIBREQOS_HEADER, &"{\"a\":".repeat(200)), "limit of 128 levels");
    assert_rejected(load_libreqos(LIBREQOS_HEADER, &" ".repeat(33 << 20)), "limit of 32 MiB");
}

#[test]
fn name_with_control_character_is_rejected_with_row() {
    assert_rows_rejected(HEADER, &[("a,::1,5,5\nb\x1b[2J,::2,5,5\n", "list.csv:3: ")]);
    assert_rejected(
        load_with_sites("name,site,ip,down,up\n", "name,down,up\na\u{fffe},5,5\n"),
        "sites.csv:2: ",
    );
}

#[test]
fn valid_lists_load_all_prefixes_without_warnings() {
    for list in [
        "name,address,ipv6,down,up\na,10.0.0.1,2001:db8::/56,5,5",
        "name;ip;max download;max upload\n100.001;10.0.0.1 2001:db8::/56;5;5",
        "Plans of,May 2026,,\nname,ip,down,up\na,10.0.0.1 2001:db8::/56,5.000,5.000",
        "Name,IPv4,IP 2,Download,Upload\na,10.0.0.1,10.0.0.2,5,5\n",
        "Name,Static IP,Routed Subnet,Down,Up,Down Min,Up Min\na,10.0.0.1,10.1.0.0/29,5,5\n",
        "Name,Address,Address 2,Suite,Site Contact,IP,IPv6,Gateway IP,Down,Up,Balance\n\
         a,1 Main St.,P.O. Box 7,4,Bo,10.0.0.1,::1,10.0.0.254,5,5,#N/A\n",
    ] {
        let plan = load_list(list).unwrap();
        let port = &plan.config().ports[0];
        assert_eq!(
            (port.classes[0].iter_prefixes().count(), crate::lint::collect_warnings(&plan)),
            (2, vec![]),
            "{list}"
        );
    }
}

#[test]
fn json_node_rate_accepts_csv_units() {
    let network =
        r#"{"a": {"downloadBandwidthMbps": "10 MB/s", "uploadBandwidthMbps": "10 Mb/s", "children": [ ]}}"#;
    let plan = load_libreqos(LIBREQOS_HEADER, network).unwrap();
    assert_eq!(
        [format_classes(&plan, 0), format_classes(&plan, 1)].concat(),
        ["site/a in -: 0-80", "site/a in -: 0-10"]
    );
}

#[test]
fn running_config_loads_without_csv_files() {
    let saved =
        load_with_sites("name,site,ip,download,upload,upload min\na,mast,10.0.0.1,200,20,3", SITES_CSV)
            .unwrap()
            .config()
            .to_toml();
    let mut config = Config::parse(&saved).unwrap();
    config.expand_subscribers(&mut |_| Err("there is no file".into())).unwrap();
    assert!(saved.contains("[subscribers]") && Plan::new(config, 0).unwrap().config().to_toml() == saved);
}

/// Returns the name and the prefixes of each subscriber in `list`.
fn list_prefixes(list: &str) -> Vec<String> {
    let plan = load_list(list).unwrap();
    let classes = &plan.config().ports[0].classes;
    let describe_class = |class: &crate::config::SharedClass| {
        let iter_prefixes: Vec<String> = class.iter_prefixes().map(ToString::to_string).collect();
        format!("{}: {}", class.name, iter_prefixes.join(" "))
    };
    classes[..classes.len() - 2].iter().map(describe_class).collect()
}

#[test]
fn circuit_ids_that_differ_in_case_are_distinct_unless_the_names_agree() {
    let list =
        "Circuit ID,Name,IP,Down,Up\naB,Ann,::1,5,5\nAb,Bo,::2,9,9\nAb,,::3,,\nab,Bo,::4,,\nAB,,::5,5,5\n";
    assert_eq!(list_prefixes(list), ["aB: ::1", "Ab: ::2 ::3 ::4", "AB: ::5"]);
}

#[test]
fn flags_counts_and_unrelated_columns_are_ignored() {
    let list = "Name,IP,Down,Up,Static IP,Extra IPs,Subnet,Gateway IP,DNS,Management IP,Download MiB,Circuit IP,\
                Min Uptime,Min Down Payment\na,::1,5,5,Yes,2,255.255.255.0,::2,::3,::4,900,,99,50\n";
    assert_eq!(list_prefixes(list), ["a: ::1"]);
    assert_rejected(load_list("Name,IP,Down,Up,Down Min Speed"), "resembles");
}

#[test]
fn further_address_columns_are_read() {
    for title in ["IPv6 Subnet", "IPv6 Delegated Prefix", "Subnet", "Public IP", "WAN IP", "Framed Route"] {
        let list = format!("Name,IP,{title},Down,Up\na,::1,2001:db8::/56,5,5\n");
        assert_eq!(list_prefixes(&list), ["a: ::1 2001:db8::/56"], "{title}");
    }
    let list = "Name,IP,Framed-Route,Down,Up\na,::1,10.1.0.0/29 0.0.0.0 1,5,5\n";
    assert_eq!(list_prefixes(list), ["a: ::1 10.1.0.0/29"]);
}

#[test]
fn a_shared_public_address_belongs_to_no_subscriber() {
    let list = "Name,IP,Public IP,Down,Up\na,::1,::8,5,5\nb,::2,::8,5,5\nc,::3,::9,5,5\n";
    assert_eq!(list_prefixes(list), ["a: ::1", "b: ::2", "c: ::3 ::9"]);
    assert_rejected(load_list("Name,Public IP,Down,Up\na,::8,5,5\nb,::8,5,5\n"), "is also given to");
}

#[test]
fn a_point_before_three_digits_is_rejected_in_a_kilobit_column() {
    assert_rows_rejected(
        "Name,IP,Down kbps,Up kbps",
        &[
            ("a,::1,2.048,512\n", "csv:2: download: 2.048 could be 2048"),
            ("a,::1,20.000,5.000\n", "could be 20000"),
        ],
    );
}

#[test]
fn an_empty_site_selects_a_discipline_for_later_children() {
    let mut plan = load_with_sites("name,site,ip,down,up\na,mast,::1,5,5\n", SITES_CSV).unwrap();
    let _ = plan.remove_subscriber("a").unwrap();
    let mut config = Config::parse(&plan.config().to_toml()).unwrap();
    for (index, (parent, priority)) in [("mast", 0), ("mast", 7), ("idle", 0), ("idle", 7)].iter().enumerate()
    {
        let keys = format!(
            "name = 'c{index}'\nparent = 'site/{parent}'\npriority = {priority}\nmatch.dst_ip = '10.0.0.{index}'"
        );
        config.ports[0].classes.push(crate::config::SharedClass::new(toml::from_str(&keys).unwrap()));
    }
    let plan = Plan::new(config, 0).unwrap();
    let classes = &plan.config().ports[0].classes;
    assert!(classes.iter().all(|class| class.scheduler.is_none()));
    assert!(
        crate::lint::collect_warnings(&plan)
            .iter()
            .all(|warning| !format!("{warning:?}").contains("priority"))
    );
}
