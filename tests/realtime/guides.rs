//! The commands of the README and the guides, as a reader would paste them.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    process::Command,
};

use crate::support::{
    TestEnv, assert_timing, get_binary_path, resolve_project_path, run_to_completion, skip_test,
};

/// The start of the HTML comment that excludes the next shell block of a page from the tests.
const SKIP_BLOCK_MARKER: &str = "<!-- Not run by the tests:";

/// Runs the `sh` blocks of `page` in one shell, and returns what they printed. It is `None` without root.
///
/// The shell has a network, a `/run` and process ids of its own, so nothing that it starts can outlive it.
fn run_shell_blocks(env: &TestEnv, page: &str) -> Option<String> {
    if !rustix::process::geteuid().is_root() {
        skip_test("root, for network namespaces");
        return None;
    }
    let text = fs::read_to_string(resolve_project_path(page)).unwrap();
    let parts: Vec<&str> = text.split("```sh\n").collect();
    let is_run =
        |before: &str| !before.trim_end().lines().last().unwrap_or_default().starts_with(SKIP_BLOCK_MARKER);
    let blocks =
        parts.windows(2).filter(|pair| is_run(pair[0])).map(|pair| pair[1].split_once("```").unwrap().0);
    let script = format!(
        "exec 2>&1\nmount -t tmpfs none /run\n{}\ntest -z \"$(ip netns list)\"\n",
        blocks.collect::<String>()
    );
    for directory in ["conf", "tools"] {
        symlink(resolve_project_path(directory), env.resolve_path(directory)).unwrap();
    }
    env.write_file("sudo", "#!/bin/sh\nexec \"$@\"\n");
    fs::set_permissions(env.resolve_path("sudo"), fs::Permissions::from_mode(0o755)).unwrap();
    let path = [
        get_binary_path("").display().to_string(),
        env.resolve_path("").display().to_string(),
        std::env::var("PATH").unwrap(),
    ];
    let mut shell = Command::new("timeout");
    shell.args("-s KILL 150 unshare --net --pid --mount-proc --kill-child bash -ec".split(' ')).arg(script);
    Some(
        run_to_completion(shell.env("PATH", path.join(":")).current_dir(env.resolve_path("")))
            .assert_success()
            .stdout,
    )
}

/// Returns the mean RTT in milliseconds of each `ping` in `output`.
fn parse_mean_rtts_ms(output: &str) -> Vec<f64> {
    let summaries = output.lines().filter_map(|line| line.strip_prefix("rtt min/avg/max/mdev = "));
    summaries.map(|values| values.split('/').nth(1).unwrap().parse().unwrap()).collect()
}

/// Returns the receiver's goodput in Mbit/s of each `iperf3` in `output`.
fn parse_goodputs_mbps(output: &str) -> Vec<f64> {
    let summaries = output.lines().filter(|line| line.ends_with("receiver"));
    summaries
        .map(|line| line.split(" Mbits/sec").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap())
        .collect()
}

#[test]
fn readme_quick_start_keeps_voice_rtt_low() {
    TestEnv::run_timing_test(|env| {
        let Some(output) = run_shell_blocks(env, "README.md") else { return };
        let [voice_rtt_ms, bulk_rtt_ms] = parse_mean_rtts_ms(&output)[..] else { panic!("{output}") };
        assert_timing(voice_rtt_ms < 10.0 && bulk_rtt_ms > 3.0 * voice_rtt_ms, output);
    });
}

#[test]
fn uplink_guide_keeps_voice_rtt_low() {
    TestEnv::run_timing_test(|env| {
        let Some(output) = run_shell_blocks(env, "docs/guide-uplink.md") else { return };
        let [fifo_rtt_ms, protected_rtt_ms] = parse_mean_rtts_ms(&output)[..] else { panic!("{output}") };
        assert!(output.contains("The switch rejected that."), "{output}");
        assert_timing(protected_rtt_ms < 10.0 && fifo_rtt_ms > 3.0 * protected_rtt_ms, output);
    });
}

#[test]
fn isp_guide_enforces_subscriber_rates() {
    TestEnv::run_timing_test(|env| {
        let Some(output) = run_shell_blocks(env, "docs/guide-isp.md") else { return };
        assert!(
            output.contains("subscribers.csv:4") && output.contains("The list was rejected."),
            "{output}"
        );
        assert!(output.contains("undid a live edit"), "{output}");
        let goodputs = parse_goodputs_mbps(&output);
        assert_eq!(goodputs.len(), 3, "{output}");
        for (goodput, plan_mbps) in goodputs.into_iter().zip([20.0, 5.0, 40.0]) {
            env.assert_rate(goodput, 0.93 * plan_mbps, 0.12, &output);
        }
    });
}

#[test]
fn comparison_guide_writes_reports() {
    let env = TestEnv::new_shared();
    let Some(output) = run_shell_blocks(&env, "docs/guide-compare.md") else { return };
    assert!(output.contains("kept") && output.contains("0 buffers leaked"), "{output}");
    for result in ["compare.html", "sweep.html", "sweep.csv"] {
        assert!(fs::read_to_string(env.resolve_path(result)).unwrap().contains("wf2q+"), "{result}");
    }
}
