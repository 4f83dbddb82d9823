//! Tests of template expansion from prefixes and CSV files.

use crate::{Config, Plan};

const PORT_TOML: &str = "[[port]]\nname = 'p'\nrate = '1Gbit'\n";

/// Expands and validates a port with the TOML `classes`. Every CSV file has the content `csv_text`.
fn expand_config(classes: &str, csv_text: &str) -> Result<Config, String> {
    let text = format!("{PORT_TOML}{classes}");
    let expanded = Config::parse(&text).and_then(|mut config| {
        config.ports[0]
            .expand_templates(&mut |_| Ok(csv_text.into()))
            .map_err(|error| error.with_list_entry("port", 0, "p"))?;
        Plan::new(config.clone(), 0).map(|_| config)
    });
    expanded.map_err(|error| error.format_with_source("test.toml", &text))
}

/// Asserts that `template`, applied to `csv_text`, yields the same configuration as the TOML `classes`.
#[track_caller]
fn assert_expands_to(template: &str, csv_text: &str, classes: &str) {
    let plain = Config::parse(&format!("{PORT_TOML}class = [{classes}]")).unwrap();
    assert_eq!(expand_config(template, csv_text).unwrap().to_toml(), plain.to_toml(), "{csv_text}");
}

#[test]
fn prefix_template_generates_one_class_per_subnet() {
    assert_expands_to(
        "[[port.class]]\neach = { prefix = '10.0.0.7/31' }\nname = 's{index}'\nmatch.dst_ip = '{address}'\n\
         [[port.class]]\neach = { prefix = '2001:db8::/55', length = 56 }\nname = '{address}'\nmatch.src_ip = '{address}'",
        "",
        "{ name = 's0', match.dst_ip = '10.0.0.6' }, { name = 's1', match.dst_ip = '10.0.0.7' },
         { name = '2001:db8::/56', match.src_ip = '2001:db8::/56' },
         { name = '2001:db8:0:100::/56', match.src_ip = '2001:db8:0:100::/56' }",
    );
}

const CSV_TEMPLATE: &str = "[[port.class]]\neach = { csv = 'plans.csv' }\nname = '{Name}'\nmatch.dst_ip = '{IP address}'\n\
                    max_rate = '{down}Mbit'\n";

#[test]
fn equivalent_csv_formats_yield_same_classes() {
    let classes = "{ name = '007', match.dst_ip = ['10.0.0.1', '10.0.0.2'], max_rate = '2.5Mbit' },
                   { name = 'é, \"b\"', match.dst_ip = '::1' }";
    for csv_text in [
        "name,ip address,down\n007,\"10.0.0.1, 10.0.0.2\",2.5\n\"é, \"\"b\"\"\",::1,unlimited",
        "Plans, 2026;;\n;;\n\nDOWN; Name ;IP  Address;\n2,5;007;10.0.0.1 10.0.0.2;\n;;\nUnlimited;é, \"b\";::1\n;;;\n",
        "sep=\t\nname\tnote\tip address\tdown\n007\t\"two\nlines\"\t10.0.0.1;10.0.0.2\t2.5\u{a0}\né, \"b\"\t\t::1\tunlimited\n",
        "name|ip address|down\n007|10.0.0.1,10.0.0.2|2.5\nname|ip address|down\né, \"b\"|::1|unlimited\n",
    ] {
        assert_expands_to(CSV_TEMPLATE, csv_text, classes);
    }
}

#[test]
fn rows_with_same_name_merge_into_one_class() {
    let sites = "[[port.class]]\neach.csv = 'plans.csv'\nname = '{site}'\n";
    assert_expands_to(
        &format!("{sites}{CSV_TEMPLATE}parent = '{{site}}'"),
        "name,ip address,down,site\na,10.0.0.1,5,north\na,10.0.0.2,5,north\n",
        "{ name = 'north' },
         { name = 'a', match = [{ dst_ip = '10.0.0.1' }, { dst_ip = '10.0.0.2' }], max_rate = '5Mbit', parent = 'north' }",
    );
}

#[test]
fn empty_cell_omits_only_dependent_keys() {
    assert_expands_to(
        "[[port.class]]\neach.csv = 'plans.csv'\nname = '{name}'\nmatch.vlan = '{vlan}'\n\
         police = { rate = '{rate}', burst = '{burst}' }\nchannel = { good = '1s', bad = '1s', seed = '{vlan}' }",
        "name,vlan,rate,burst\na,1,5Mbit,\nb,2,unlimited,",
        "{ name = 'a', match.vlan = 1, police.rate = '5Mbit', channel = { good = '1s', bad = '1s', seed = 1 } },
         { name = 'b', match.vlan = 2, channel = { good = '1s', bad = '1s', seed = 2 } }",
    );
    let error = expand_config(&CSV_TEMPLATE.replace("max_rate", "max_rat"), "name,ip address,down\na,::1,")
        .unwrap_err();
    assert!(error.contains("did you mean `max_rate`?"), "{error}");
    let misspelt = format!("{CSV_TEMPLATE}police = {{ rate = '1Mbit', brust = '{{down}}' }}");
    assert!(
        expand_config(&misspelt, "name,ip address,down\na,::1,")
            .unwrap_err()
            .contains("did you mean `burst`?")
    );
    assert_expands_to(
        &format!("{CSV_TEMPLATE}channel.outages = [['0s', '{{down}}s']]"),
        "name,ip address,down,\na,::1,5,5G",
        "{ name = 'a', match.dst_ip = '::1', max_rate = '5Mbit', channel.outages = [['0s', '5s']] }",
    );
}

#[test]
fn error_includes_csv_row() {
    for (rows, cause) in [
        ("a,10.0.0.1,5\n\nb,10.0.0.300,5", "plans.csv:4: \"10.0.0.300\" is not an IP address"),
        ("a,,5", "plans.csv:2: the cell for `match` is empty"),
        ("a,10.0.0.1,5\na,10.0.0.2,6", "plans.csv:3: \"a\" has other settings in line 2"),
        ("a,10.0.0.1,5\nb,10.0.0.1,5", "plans.csv:3: 10.0.0.1 of \"b\" is also given to \"a\" in line 2"),
        ("a,10.0.0.1/24,5", "plans.csv:2: 10.0.0.1/24 has bits set"),
        ("a,10.0.0.1,5\nb,10.0.0.2\n", "plans.csv:3: the row ends before the column \"down\""),
        ("a,10.0.0.1,5\nb,10.0.0.2,1.000", "plans.csv:3: 1.000 could be 1000 or 1"),
        ("a,10.0.0.1,20000", "plans.csv:2: the `max_rate` of 20Gbit is far above"),
        ("#1,10.0.0.1,5", "plans.csv:2: the line begins with #"),
        ("a,10.0.0.1,5\n#N/A,::1,5", "plans.csv:3: #N/A is the error value"),
        ("a,10.0.0.0/24 10.0.1.1,5\nb,10.0.1.0/24 10.0.0.1,5", "set match_order = \"longest_prefix\""),
        ("a,10.0.0.1,2,5", "plans.csv:2: the row has more cells"),
        ("a,10.0.0.1,\"5\nb,10.0.0.2,5\n", "never closed"),
    ] {
        let error = expand_config(CSV_TEMPLATE, &format!("name,ip address,down\n{rows}")).unwrap_err();
        assert!(error.starts_with("test.toml:5:") && error.contains(cause), "{error}");
    }
    assert!(
        expand_config(CSV_TEMPLATE, "name,ip adress,down\n")
            .unwrap_err()
            .contains("did you mean `ip adress`")
    );
    for (csv_text, cause) in [
        ("name;ip address;down\na;::1;1.000", "could be 1000 or 1:"),
        ("name;ip address;down\na;::1;1.000 k", "could be 1000 or 1:"),
        ("name,ip address,down,\na,::1,2,5  ", "more cells"),
        ("name,ip address,down,\"note\na,::1,5,", "never closed"),
        ("name,ip address,down,note\na,::1,5,\"new\nb,::2,5,\nc,::3,5,\"old\"\nd,::4,5,", "never closed"),
    ] {
        assert!(expand_config(CSV_TEMPLATE, csv_text).unwrap_err().contains(cause), "{csv_text}");
    }
    let huge = "[[port.class]]\neach.prefix = '::/0'\nname = '{address}'";
    assert!(expand_config(huge, "").unwrap_err().contains("more than 1048576 parts"));
    let later = format!("{CSV_TEMPLATE}[[port.class]]\nname = 'late'\nparent = 'none'");
    let error = expand_config(&later, "name,ip address,down\na,::1,5\nb,::2,5").unwrap_err();
    assert!(error.starts_with("test.toml:11:"), "{error}");
}

#[test]
fn hash_line_without_row_cells_is_comment() {
    let class = "{ name = 'b', match.dst_ip = '192.0.2.7', max_rate = '5Mbit' }";
    for text in [
        "name,ip address,down\nb,192.0.2.7,5\n# exported today",
        "# name,ip address,down,note\n# it is, \"odd\nname,ip address,down\n  # a\nb,192.0.2.7,5\n\"# by x, y\",,\n",
        "# name,ip address,down\nb,192.0.2.7,5\n",
        "#,name,ip address,down\n1,b,192.0.2.7,5\n",
    ] {
        assert_expands_to(CSV_TEMPLATE, text, class);
    }
    assert_expands_to(
        CSV_TEMPLATE,
        "name,ip address,down\n\"#1\",::1,unlimited",
        "{ name = '#1', match.dst_ip = '::1' }",
    );
}

#[test]
fn empty_max_rate_is_rejected() {
    let error = expand_config(CSV_TEMPLATE, "name,ip address,down,up\na,::1,5,5\nb,::2,,\n").unwrap_err();
    assert!(error.contains("plans.csv:3: the rate in the column \"down\" is empty"), "{error}");
}

#[test]
fn nested_prefixes_are_ordered_longest_first() {
    assert_expands_to(
        CSV_TEMPLATE,
        "name,ip address,down\na,10.0.0.0/24,1\nb,10.0.0.7,2\nc,10.0.0.0/28,3\n",
        "{ name = 'b', match.dst_ip = '10.0.0.7', max_rate = '2Mbit' },
         { name = 'c', match.dst_ip = '10.0.0.0/28', max_rate = '3Mbit' },
         { name = 'a', match.dst_ip = '10.0.0.0/24', max_rate = '1Mbit' }",
    );
}

#[test]
fn rows_with_duplicate_match_value_are_rejected() {
    let template = "[[port.class]]\neach.csv = 'plans.csv'\nname = '{name}'\nmatch.vlan = '{vlan}'";
    let error = expand_config(template, "name,vlan\na,5\nb,6\nc,7 5\n").unwrap_err();
    assert!(error.contains("plans.csv:4: the `match` of \"c\" is also given to \"a\" in line 2"), "{error}");
}

#[test]
fn parent_names_ignore_case_spacing_and_unicode_form() {
    assert_expands_to(
        &format!(
            "[[port.class]]\neach.csv = 'plans.csv'\nname = '{{site}}'\n{CSV_TEMPLATE}parent = '{{site}}'"
        ),
        "name,ip address,down,site\na,::1,5,é hill\nb,::2,5,E\u{301}\u{a0}Hill\n",
        "{ name = 'é hill' }, { name = 'a', match.dst_ip = '::1', max_rate = '5Mbit', parent = 'é hill' },
         { name = 'b', match.dst_ip = '::2', max_rate = '5Mbit', parent = 'é hill' }",
    );
}

#[test]
fn templates_exceeding_total_class_limit_are_rejected() {
    let rows: String = (0..100).map(|index| format!("c{index},::{index},5\n")).collect();
    let templates =
        format!("[[port.class]]\neach.prefix = '10.0.0.0/12'\nname = '{{address}}'\n{CSV_TEMPLATE}");
    let error = expand_config(&templates, &format!("name,ip address,down\n{rows}")).unwrap_err();
    assert!(error.contains("exceeds the limit of 1048576 classes"), "{error}");
}

#[test]
fn first_errors_are_listed_and_remainder_counted() {
    let rows: String = (0..25).map(|row| format!("c{row},10.0.0.{},5\n", 250 + row)).collect();
    let error = expand_config(CSV_TEMPLATE, &format!("name,ip address,down\n{rows}")).unwrap_err();
    assert!(
        ["plans.csv:8:", "plans.csv:17:", "similar errors: 9 more"].iter().all(|part| error.contains(part)),
        "{error}"
    );
}

#[test]
fn an_implausible_rate_is_rejected_under_either_key() {
    let policed =
        CSV_TEMPLATE.replace("max_rate = '{down}Mbit'", "police = { rate = '{down}Mbit', burst = '100kB' }");
    for (template, key) in [(CSV_TEMPLATE, "max_rate"), (&policed, "police.rate")] {
        let error = expand_config(template, "name,ip address,down\na,::1,5000\n").unwrap_err();
        assert!(error.contains(&format!("plans.csv:2: the `{key}` of 5Gbit is far above")), "{error}");
        expand_config(template, "name,ip address,down\na,::1,2000\n").unwrap();
    }
}
