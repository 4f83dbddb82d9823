//! `fairswitch-lab verify`.

use crate::support::{TestEnv, list_project_files, resolve_project_path, run_to_completion};

const PORT_CONFIG: &str = "[[port]]\nname = 'p'\nrate = '10Mbit'\n";

#[test]
fn examples_have_no_guarantee_violations() {
    let env = TestEnv::new_shared();
    let scenarios = ["demo", "gfq-bounds", "wdfq-services"]
        .map(|name| resolve_project_path(&format!("conf/scenarios/{name}.toml")));
    for path in list_project_files("conf", "toml").into_iter().chain(scenarios) {
        let output =
            run_to_completion(env.build_command("fairswitch-lab verify").arg(&path)).assert_success().stdout;
        assert!(output.ends_with("No trial broke a guarantee.\n"), "{path:?}: {output}");
        // The result is meaningful only if every class was tested.
        assert!(output.contains(" kept\n") && !output.contains("not tested"), "{path:?}: {output}");
    }
    assert!(!env.resolve_path("breach.toml").exists());
}

#[test]
fn results_are_per_discipline_and_deterministic_per_seed() {
    let env = TestEnv::new_shared();
    env.write_file(
        "s.toml",
        format!("{PORT_CONFIG}class = [{{ name = 'ef', match.dscp = 46, weight = 3 }}]"),
    );
    let verify =
        |flags| env.run_command(&format!("fairswitch-lab verify s.toml {flags}")).assert_success().stdout;
    let first = verify("--scheduler drr,fifo");
    let repeated = verify("--seed 1");
    let other = verify("--seed 2");
    assert!(
        first.contains("drr: 2 of 2 classes") && first.contains("fifo: no class is guaranteed"),
        "{first}"
    );
    let table = |output: &str| output.split_once("\n\n").unwrap().0.to_owned();
    assert!(table(&first) == table(&repeated) && table(&first) != table(&other), "{first}{repeated}{other}");
}

#[test]
fn invalid_input_is_rejected() {
    let env = TestEnv::new_shared();
    env.run_command("fairswitch-lab verify absent.toml").assert_failure(2, "absent.toml");
    for (keys, flags, cause) in [
        ("rate = ", "", "s.toml"),
        ("bufer = 100", "", "bufer"),
        ("class = [{ name = 'greedy', min_rate = '11Mbit' }]", "", "greedy"),
        ("", "--scheduler drr,nonesuch", "nonesuch"),
        ("class = [{ name = 'a' }, { name = 'b', parent = 'a' }]", "--scheduler drr,fifo", "fifo"),
        ("", "--seed many", "many"),
    ] {
        env.write_file("s.toml", format!("{PORT_CONFIG}{keys}\n"));
        env.run_command(&format!("fairswitch-lab verify s.toml {flags}")).assert_failure(2, cause);
    }
}
