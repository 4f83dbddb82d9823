//! The generated files and alert rules that the package installs.

use std::{fs, process::Command};

use crate::support::{TestEnv, find_program, resolve_project_path, run_to_completion};

#[test]
fn manuals_command_writes_man_pages_and_completions() {
    let env = TestEnv::new_shared();
    for (program, page, word) in [("fairswitch", "run", "duration"), ("fairswitch-lab", "sim", "seed")] {
        env.run_command(&format!("{program} manuals out")).assert_success();
        for file in [format!("{program}-{page}.1"), format!("{program}.bash"), format!("_{program}")] {
            assert!(
                fs::read_to_string(env.resolve_path("out").join(&file)).unwrap().contains(word),
                "{file}"
            );
        }
    }
    let paths = fs::read_dir(env.resolve_path("out")).unwrap().map(|entry| entry.unwrap().path());
    for path in paths.filter(|path| path.extension().is_some_and(|extension| extension == "1")) {
        let page = fs::read_to_string(&path).unwrap();
        assert!(page.contains(".SH FILES\n.TP") && page.contains(".SH EXAMPLES\n.TP"), "{path:?}");
    }
    // With `--help` at its end, a line is parsed and not run.
    let examples = fs::read_to_string(resolve_project_path("switch/cli/src/examples.txt")).unwrap();
    for line in examples.lines().filter(|line| !line.starts_with('#')) {
        env.run_command(&format!("{line} --help")).assert_success();
    }
}

#[test]
fn alert_rules_pass_promtool_tests() {
    let _env = TestEnv::new_shared();
    let Some(promtool) = find_program("promtool") else { return };
    run_to_completion(
        Command::new(promtool).args(["test", "rules"]).arg(resolve_project_path("packaging/alerts.test.yml")),
    )
    .assert_success();
    let read = |path| fs::read_to_string(resolve_project_path(path)).unwrap();
    let tests = read("packaging/alerts.test.yml");
    let manual = read("docs/metrics.md");
    for suffix in read("packaging/alerts.yml").split("- alert: Fairswitch").skip(1) {
        let name = suffix.lines().next().unwrap();
        assert!(
            tests.contains(&format!("Fairswitch{name}\n")) && manual.contains(&format!("`{name}`")),
            "{name}"
        );
    }
}
