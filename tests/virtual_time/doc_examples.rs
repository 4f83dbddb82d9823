//! The manual's TOML examples, links and tables, checked against the programs and the JSON schema.

use std::{fs, path::PathBuf};

use crate::support::{TestEnv, list_project_files, resolve_project_path};

/// Returns the path and text of each page in docs/, and of README.md and CONTRIBUTING.md.
fn read_doc_pages() -> impl Iterator<Item = (PathBuf, String)> {
    let paths = list_project_files("docs", "md")
        .into_iter()
        .chain(["README.md", "CONTRIBUTING.md"].map(resolve_project_path));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
}

#[test]
fn documented_toml_examples_are_accepted() {
    let env = TestEnv::new_shared();
    let mut examples = 0;
    for (path, page) in read_doc_pages() {
        for example in page.split("```toml\n").skip(1).map(|suffix| suffix.split_once("```").unwrap().0) {
            env.write_file("example.toml", example);
            let command =
                if example.contains("[scenario]") { "fairswitch-lab sim" } else { "fairswitch check" };
            let run = env.run_command(&format!("{command} example.toml"));
            assert!(run.exit_code == Some(0) && !run.stderr.contains("WARN"), "{path:?}: {run:?}");
            examples += 1;
        }
    }
    assert!(examples >= 8);
}

#[test]
fn documentation_links_resolve() {
    for (path, page) in read_doc_pages() {
        let links = page.split("](").skip(1).map(|suffix| suffix.split_once(')').unwrap().0);
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{path:?}: {link}");
            let slug = |line: &str| {
                line.trim_start_matches(['#', ' '])
                    .to_lowercase()
                    .replace(' ', "-")
                    .replace(['`', '[', ']', '.', ','], "")
            };
            let has_anchor = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && slug(line) == anchor)
            };
            assert!(anchor.is_empty() || has_anchor(), "{path:?}: {link}");
        }
    }
}

#[test]
fn readme_performance_table_matches_performance_page() {
    let read_table = |path: &str| {
        let page = fs::read_to_string(resolve_project_path(path)).unwrap();
        page.split("\n\n").find(|part| part.starts_with("| One lcore")).expect(path).to_owned()
    };
    assert_eq!(read_table("README.md"), read_table("docs/performance.md"));
}

#[test]
fn schema_accepts_examples_and_rejects_invalid_configs() {
    let schema =
        serde_json::from_str(&TestEnv::new_shared().run_command("fairswitch schema").assert_success().stdout)
            .unwrap();
    let mut schemas = boon::Schemas::new();
    let mut compiler = boon::Compiler::new();
    compiler.add_resource("urn:schema", schema).unwrap();
    let index = compiler.compile("urn:schema", &mut schemas).unwrap();
    let find_schema_error = |text: &str| {
        let value: serde_json::Value = toml::from_str(text).unwrap();
        schemas.validate(&value, index).err().map(|error| format!("{error:#}"))
    };
    let mut examples: Vec<_> =
        list_project_files("conf", "toml").iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    for (_, page) in read_doc_pages() {
        examples
            .extend(page.split("```toml\n").skip(1).map(|suffix| suffix.split_once("```").unwrap().0.into()));
    }
    examples.retain(|example| !example.contains("[scenario]"));
    assert!(examples.len() >= 10);
    examples.push(
        "port = [{ name = 'a', match_order = 'longest-prefix', class = [{ name = 'b', aqm = 'fq-codel' }] }]"
            .into(),
    );
    for example in examples {
        assert_eq!(find_schema_error(&example), None, "{example}");
    }
    for invalid_keys in
        ["wieght = 2", "match.dport = 80", "aqm = 'red'", "priority = true", "each = { csv = 'a' }\nrate = 1"]
    {
        assert!(
            find_schema_error(&format!("[[port]]\nname = 'a'\n[[port.class]]\nname = 'b'\n{invalid_keys}"))
                .is_some(),
            "{invalid_keys}"
        );
    }
}
