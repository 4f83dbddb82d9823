//! `fairswitch-lab sim` over seeds and swept keys, and the files that it writes.

use std::{fs, process::Command};

use serde_json::Value;

use crate::support::{
    TestEnv, assert_near, configs::format_cross_connect, expect_array, expect_f64, run_to_completion,
};

const SCENARIO: &str = "scenario.duration = '500ms'
    [[port]]\nname = 'a'\nforward_to = 'b'
    [[port]]\nname = 'b'\nforward_to = 'a'\nrate = '10Mbit'
    class = [{ name = 'x.1', match.dst_port = 1, weight = 1, limit = 20 }, { name = '=y', limit = 20 }]
    [[source]]\nname = 'x'\nport = 'a'\nkind = 'poisson'\nrate = '12Mbit'\ndst_port = 1
    [[source]]\nname = 'y'\nport = 'a'\nkind = 'burst'\npackets = 3\nevery = '2ms'\nsize = 976\n";

/// Creates an environment with [`SCENARIO`] as `s.toml`.
fn create_test_env() -> TestEnv {
    let env = TestEnv::new_shared();
    env.write_file("s.toml", SCENARIO);
    env
}

/// Simulates `s.toml` with `flags` and returns the report.
fn run_simulation(env: &TestEnv, flags: &str) -> Value {
    serde_json::from_str(
        &env.run_command(&format!("fairswitch-lab sim s.toml --report - {flags}")).assert_success().stdout,
    )
    .unwrap()
}

/// Returns the whole-run metric `name` of `class` at the sweep point `point`.
fn get_metric<'a>(point: &'a Value, class: &str, name: &str) -> &'a Value {
    let result = expect_array(&point["results"])
        .iter()
        .find(|result| result["name"] == class && result["phase"].is_null());
    &result.unwrap()["figures"][name]
}

#[test]
fn mean_and_confidence_interval_use_consecutive_seeds() {
    let env = create_test_env();
    let alone = [7, 8, 9].map(|seed| {
        expect_f64(&run_simulation(&env, &format!("--seed {seed}"))["runs"][0]["classes"][0]["loss"])
    });
    let multi_seed_report = run_simulation(&env, "--seed 7 --seeds 3");
    let loss = get_metric(&multi_seed_report["points"][0], "x.1", "loss");
    assert_eq!(expect_array(&loss["samples"]).iter().map(expect_f64).collect::<Vec<_>>(), alone);
    let mean = alone.iter().sum::<f64>() / 3.0;
    let deviation = (alone.iter().map(|loss| (loss - mean).powi(2)).sum::<f64>() / 2.0).sqrt();
    assert!(deviation > 0.0);
    assert_near(expect_f64(&loss["mean"]), mean, 1e-9, "mean");
    assert_near(expect_f64(&loss["ci95"]), 4.303 * deviation / 3f64.sqrt(), 1e-3, "interval");
}

#[test]
fn sweeps_form_cartesian_product_and_load_scales_all_sources() {
    let report = run_simulation(
        &create_test_env(),
        "--set duration=4s --sweep load=0.25,2 --sweep class.x.1.weight=1,3 --scheduler drr",
    );
    let points = expect_array(&report["points"]);
    let expected =
        [("0.25", "1", 3e6, 3e6), ("0.25", "3", 3e6, 3e6), ("2", "1", 24e6, 5e6), ("2", "3", 24e6, 7.5e6)];
    assert_eq!(points.len(), expected.len());
    for (point, (load, weight, offered, rate)) in points.iter().zip(expected) {
        assert!(point["values"][0] == load && point["values"][1] == weight);
        for (class, name, expected) in
            [("x.1", "offered_bps", offered), ("=y", "offered_bps", offered), ("x.1", "rate_bps", rate)]
        {
            assert_near(
                expect_f64(&get_metric(point, class, name)["mean"]),
                expected,
                0.06,
                (load, weight, class, name),
            );
        }
    }
}

#[test]
fn set_flag_matches_file_edit_for_each_key_form() {
    let env = create_test_env();
    for (edit, old, new) in [
        ("limit=5", "limit = 20", "limit = 5"),
        ("class.*.limit=", ", limit = 20", ""),
        ("port.b.rate=5Mbit", "10Mbit", "5Mbit"),
        ("scenario.duration=100ms", "500ms", "100ms"),
        ("source.y.size=[100,200]", "976", "[100, 200]"),
        ("class.x*.match.dst_port=5000", "match.dst_port = 1", "match.dst_port = 5000"),
    ] {
        env.write_file("s.toml", SCENARIO);
        let before = run_simulation(&env, "");
        let set = run_simulation(&env, &format!("--set {edit}"));
        env.write_file("s.toml", SCENARIO.replace(old, new));
        assert!(set == run_simulation(&env, "") && set != before, "{edit}");
    }
}

#[test]
fn csv_is_independent_of_core_count_and_escapes_names() {
    let env = create_test_env();
    let mut all_cores = env.build_command("fairswitch-lab sim s.toml --scheduler fifo,drr --seeds 4 --sweep source.y.size=[100,200],976 --csv -");
    let cpu = rustix::thread::sched_getcpu().to_string();
    let mut one_core = Command::new("taskset");
    one_core
        .args(["-c", &cpu])
        .arg(all_cores.get_program())
        .args(all_cores.get_args())
        .current_dir(env.resolve_path(""));
    let run = run_to_completion(&mut all_cores).assert_success();
    let alone = run_to_completion(&mut one_core).assert_success();
    assert!(run.stdout == alone.stdout && run.stderr.contains(" ± "), "{run:?}");
    assert!(run.stdout.starts_with(
        "source.y.size,scheduler,list,port,name,phase,figure,seeds,mean,ci95,ci95_low,ci95_high\n"
    ));
    assert!(
        run.stdout.contains("\n\"[100,200]\",drr,classes,b,'=y,all,offered_packets,4,750,0,750,750\n"),
        "{}",
        run.stdout
    );
}

#[test]
fn html_report_plots_guarantees_delay_tails_and_sweeps() {
    let env = create_test_env();
    for (flags, present, absent) in [
        (
            "--scheduler fifo,drr",
            &["black dash", "dashed: guaranteed rate", "this late or later"][..],
            "Rate, 0 to",
        ),
        ("--scheduler fifo", &["Rate over time"], "black dash"),
        (
            "--seeds 2 --sweep port.b.rate=5Mbit,20Mbit",
            &["port.b.rate (Mbit/s)", "Rate, 0 to 0.5 s", " ± "],
            "over time",
        ),
    ] {
        env.run_command(&format!("fairswitch-lab sim s.toml --html page.html --svg plots.svg {flags}"))
            .assert_success();
        let page = fs::read_to_string(env.resolve_path("page.html")).unwrap();
        assert!(present.iter().all(|fragment| page.contains(fragment)) && !page.contains(absent), "{flags}");
        assert!(fs::read_to_string(env.resolve_path("plots.svg")).unwrap().contains("delay (ms)"));
    }
}

#[test]
fn invalid_key_or_value_is_rejected_before_simulation() {
    let env = create_test_env();
    for (flags, cause) in [
        ("--set weigth=2", "did you mean `weight`?"),
        ("--set class.x.1.wieght=2", "class.x.1.wieght=2: unknown key `wieght`"),
        ("--set class.z.weight=2", "unknown class \"z\""),
        ("--set rate=1Mbit", "write port.NAME.rate or source.NAME.rate"),
        ("--set port.b.quantum=", "no `quantum` to remove"),
        ("--sweep source.y.packets=1,0", "with source.y.packets=0: s.toml:"),
        ("--sweep load=1,nan", "`load` is a factor"),
        ("--sweep load=1,1", "listed twice"),
        ("--sweep load", "write KEY=A,B,C"),
        ("--sweep load=1,2 --set load=3", "also set"),
        ("--seed 5 --sweep seed=1,2", "--seed would override"),
        ("--scheduler drr --sweep port.b.scheduler=fifo,wfq", "--scheduler would override"),
        ("--seeds 0", "--seeds"),
        ("--seeds 60000 --scheduler fifo,drr", "more than 100000 runs"),
        ("--csv - --html -", "only one output"),
        ("--csv s.toml", "also an input"),
    ] {
        env.run_command(&format!("fairswitch-lab sim s.toml {flags}")).assert_failure(2, cause);
    }
}

#[test]
fn completion_times_have_confidence_intervals_and_plots() {
    let env = TestEnv::new_shared();
    let source =
        "[[source]]\nname = 'web'\nport = 'a'\nkind = 'tcp'\nrtt = '10ms'\ntransfer = '50KB'\nrate = '4Mbit'";
    env.write_file(
        "s.toml",
        format!("scenario.duration = '3s'\n{}{source}", format_cross_connect("rate = '10Mbit'")),
    );
    let report = run_simulation(&env, "--seeds 3 --sweep load=0.5,2 --html page.html");
    for name in ["mean_completion_ns", "transfers_by_size.100000.mean_completion_ns"] {
        let [light, heavy] = [0, 1].map(|point| get_metric(&report["points"][point], "web", name));
        assert!(
            expect_f64(&light["mean"]) < expect_f64(&heavy["mean"]) && expect_f64(&heavy["ci95"]) > 0.0,
            "{name}"
        );
    }
    assert!(fs::read_to_string(env.resolve_path("page.html")).unwrap().contains("Median completion time"));
}

#[test]
fn idle_class_contributes_zero_rate_sample() {
    let env = create_test_env();
    let on_off_flags = "--set source.x.kind=onoff --set source.x.on=1s --set source.x.off=3s --seeds 12";
    let report = run_simulation(&env, on_off_flags);
    let samples = expect_array(&get_metric(&report["points"][0], "x.1", "offered_bps")["samples"]);
    assert!(samples.len() == 12 && samples.iter().any(|sample| expect_f64(sample) == 0.0), "{samples:?}");
}

#[test]
fn set_flag_distinguishes_names_with_common_prefix() {
    let env = create_test_env();
    env.write_file("s.toml", SCENARIO.replace("'=y'", "'x'"));
    assert!(
        run_simulation(&env, "--set class.x.1.weight=3") != run_simulation(&env, "--set class.x.weight=3")
    );
}
