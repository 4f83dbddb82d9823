//! The machine-readable output of each release keeps its fields.

use fairswitch_pipelines::stats::Report;

use super::{fields::assert_fields_preserved, release::RELEASES};
use crate::support::{TestEnv, run_to_completion};

#[test]
fn scenario_result_fields_are_preserved() {
    let env = TestEnv::new_shared();
    for release in RELEASES {
        let scenario = release.get_path("every-scenario-key.toml");
        run_to_completion(env.build_command("fairswitch-lab sim --report r.json").arg(scenario))
            .assert_success();
        assert_fields_preserved(&release.read_json("sim.json"), &env.read_json("r.json"));
    }
}

#[test]
fn generator_report_fields_are_preserved() {
    let env = TestEnv::new_exclusive();
    let search = "--rate 1Mbit --search --duration 100ms --wait 20ms";
    env.run_command(&format!("fairswitch-lab gen --tx net_ring0 {search} --report r.json -- --no-pci"))
        .assert_success();
    // Only a trial that misses its rate has a value in `held_back_by`.
    let overload = "--rate 5000Mpps --duration 20ms --wait 20ms";
    env.run_command(&format!("fairswitch-lab gen --tx net_ring0 {overload} --report o.json -- --no-pci"))
        .assert_success();
    let mut report = env.read_json("r.json");
    report["trials"].as_array_mut().unwrap().push(env.read_json("o.json")["trials"][0].take());
    for release in RELEASES {
        assert_fields_preserved(&release.read_json("gen.json"), &report);
    }
}

/// The first release had no such output.
#[test]
fn check_explain_schedulers_and_sweep_json_fields_are_preserved() {
    let env = TestEnv::new_shared();
    for release in &RELEASES[1..] {
        for stored in release.read_json_lines("outputs.jsonl") {
            let mut command = env.build_command(stored["command"].as_str().unwrap());
            let output =
                run_to_completion(command.current_dir(release.get_path("."))).assert_success().stdout;
            assert_fields_preserved(&stored["output"], &serde_json::from_str(&output).unwrap());
        }
    }
}

/// The first release had no sweeps.
#[test]
fn sweep_csv_column_order_is_preserved() {
    let env = TestEnv::new_shared();
    for release in &RELEASES[1..] {
        let mut command =
            env.build_command("fairswitch-lab sim --set duration=100ms --sweep load=0.5,1 --seeds 2 --csv -");
        command.args(["--set", "settle=0s"]).arg(release.get_path("conf/scenarios/rpq-anomaly.toml"));
        let output = run_to_completion(&mut command).assert_success().stdout;
        assert!(output.starts_with(release.read_text("sweep.csv").lines().next().unwrap()), "{output}");
    }
}

#[test]
fn released_report_round_trips() {
    for release in RELEASES {
        let report: Report = serde_json::from_str(&release.read_text("report.json")).unwrap();
        assert_fields_preserved(&release.read_json("report.json"), &serde_json::to_value(&report).unwrap());
        let slow = report.ports[1].classes.iter().find(|class| class.name == "slow").unwrap();
        assert!(slow.removed && slow.queued_packets > 0 && slow.drops["queue_full"] > 0, "{slow:?}");
    }
}
