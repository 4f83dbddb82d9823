//! The configurations, lists and scenarios of each release still open.

use std::fs;

use super::release::RELEASES;
use crate::support::{TestEnv, run_to_completion};

#[test]
fn released_configs_and_csv_files_load() {
    let env = TestEnv::new_shared();
    for release in RELEASES {
        for path in [release.list_files(".", "toml"), release.list_files("conf", "toml")].concat() {
            let output =
                run_to_completion(env.build_command("fairswitch check").arg(&path)).assert_success().stdout;
            assert!(output.contains("port"), "{path:?}: {output}");
        }
        let output =
            run_to_completion(env.build_command("fairswitch check").arg(release.get_path("every-key.toml")))
                .assert_success()
                .stdout;
        for from_template in ["home-3", "v6-2001:db8:0:300::/56", "slow", "2.500 Mbit/s"] {
            assert!(output.contains(from_template), "{release:?} lacks {from_template}: {output}");
        }
    }
}

#[test]
fn released_scenarios_load() {
    let env = TestEnv::new_shared();
    for path in RELEASES.iter().flat_map(|release| release.list_files("conf/scenarios", "toml")) {
        run_to_completion(env.build_command("fairswitch check").arg(&path)).assert_success();
        // Only the lab reads the traffic's values, and a short run makes it read them all.
        let mut shortened: toml::Table = fs::read_to_string(&path).unwrap().parse().unwrap();
        let settings = shortened["scenario"].as_table_mut().unwrap();
        settings.extend([("duration".into(), "20ms".into()), ("settle".into(), "0s".into())]);
        env.write_file("s.toml", shortened.to_string());
        let run = env.run_command("fairswitch-lab sim s.toml");
        assert_eq!(run.exit_code, Some(0), "{path:?}: {}", run.stderr);
    }
}
