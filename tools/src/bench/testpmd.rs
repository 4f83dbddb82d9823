//! Measures `dpdk-testpmd` in io mode: the rate of the ports when no packet is inspected.

use std::{
    io::{BufRead, BufReader, Read, Write},
    process::{Command, Stdio},
    thread::sleep,
    time::Duration,
};

use anyhow::{Context, Result};
use fairswitch_dpdk::read_free_hugepage_bytes;
use fairswitch_units::Nanos;

use super::{
    load::WARM_UP_DURATION,
    load::{PcapLoad, SINK_DEVARGS},
};
use crate::live::child::terminate_on_parent_exit;

/// Whether at least 1 GiB of reserved hugepages is free, which is enough for every benchmarked program.
pub(super) fn has_hugepages() -> bool {
    read_free_hugepage_bytes() >= 1 << 30
}

/// Runs testpmd on `load`, and returns its TX rate in Mpps over `duration`.
pub(super) fn measure_mpps(load: &PcapLoad, duration: Nanos) -> Result<f64> {
    let memory: &[&str] =
        if has_hugepages() { &["--in-memory"] } else { &["--no-huge", "-m512", "--no-shconf"] };
    let mut command = Command::new("dpdk-testpmd");
    command
        .arg(format!("--lcores=0@{},1@{}", load.control_cpu, load.forwarding_cpu))
        .args(["--no-pci", "--no-telemetry"])
        .args(memory);
    command.args([
        "--vdev",
        &load.format_source_devargs(),
        "--vdev",
        SINK_DEVARGS,
        "--",
        "-i",
        "--forward-mode=io",
        "--no-flush-rx",
    ]);
    command.arg(format!("--total-num-mbufs={}", 8192 + load.frame_count));
    // Without hugepages, pack testpmd's pool as densely as the switch's.
    command
        .args((!has_hugepages()).then_some("--mp-alloc=anon"))
        .args((!has_hugepages()).then_some("--no-iova-contig"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = terminate_on_parent_exit(&mut command)
        .spawn()
        .context("cannot start dpdk-testpmd: install Debian's dpdk-dev")?;
    let mut stdin = child.stdin.take().context("no pipe")?;
    let mut stdout = BufReader::new(child.stdout.take().context("no pipe")?);
    let mut text = Vec::new();
    // Commands that were sent before its prompt would all run at once.
    while !text.ends_with(b"testpmd>") && stdout.read_until(b'>', &mut text)? > 0 {}
    // Each `show` prints the rate since the one before it. A failed write means that testpmd has
    // exited, and its output says why.
    for (line, wait) in [
        ("start", WARM_UP_DURATION),
        ("show port stats 1", duration.into()),
        ("show port stats 1\nquit", Duration::ZERO),
    ] {
        if writeln!(stdin, "{line}").is_ok() {
            sleep(wait);
        }
    }
    stdout.read_to_end(&mut text)?;
    let output = child.wait_with_output()?;
    let text = String::from_utf8_lossy(&text);
    let rate = text
        .rsplit_once("Tx-pps:")
        .and_then(|(_, suffix)| suffix.split_whitespace().next()?.parse::<f64>().ok());
    Ok(rate
        .filter(|&rate| rate > 0.0)
        .with_context(|| format!("dpdk-testpmd failed: {}", String::from_utf8_lossy(&output.stderr)))?
        / 1e6)
}
