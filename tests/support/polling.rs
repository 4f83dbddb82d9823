//! Polls a running switch until it reaches a state.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::Value;

use super::{json::expect_u64, test_env::TestEnv};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const POLL_TIMEOUT: Duration = Duration::from_secs(20);

/// Fetches the statistics of the switch `s` until `condition` holds for them. Panics after [`POLL_TIMEOUT`].
#[track_caller]
pub(crate) fn wait_until(env: &TestEnv, condition: impl Fn(&Value) -> bool) {
    let deadline = Instant::now() + POLL_TIMEOUT;
    loop {
        let stats = env.fetch_stats();
        if condition(&stats) {
            return;
        }
        assert!(Instant::now() < deadline, "timed out after {POLL_TIMEOUT:?}: {stats}");
        sleep(POLL_INTERVAL);
    }
}

/// Waits until port 1 of the switch `s` has transmitted at least `packet_count` packets.
#[track_caller]
pub(crate) fn wait_for_tx_packets(env: &TestEnv, packet_count: u64) {
    wait_until(env, |stats| expect_u64(&stats["ports"][1]["tx_packets"]) >= packet_count);
}
