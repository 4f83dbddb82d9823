//! Fixtures, process control and assertions that the test files share.

mod accounting;
mod assertions;
pub(crate) mod browser;
pub(crate) mod capture_encoder;
pub(crate) mod captures;
pub(crate) mod configs;
pub(crate) mod control;
mod delay_line;
pub(crate) mod explain;
mod generator;
pub(crate) mod http;
mod json;
pub(crate) mod latency;
pub(crate) mod netns;
mod paths;
pub(crate) mod polling;
#[path = "../../pipelines/src/tests/prerequisites.rs"]
pub(crate) mod prerequisites;
mod process;
pub(crate) mod replay;
pub(crate) mod scenarios;
mod steal_time;
pub(crate) mod subscribers;
mod test_env;
pub(crate) mod timing;

#[allow(unused_imports, reason = "the NIC tests include this module and use only part of it")]
pub(crate) use self::{
    accounting::{
        assert_packet_conservation, assert_sent_packet_conservation, assert_simulation_packet_conservation,
    },
    assertions::{assert_near, assert_timing_near},
    json::{expect_array, expect_f64, expect_u64, parse_json, sum_drops},
    paths::{find_program, list_project_files, resolve_project_path},
    prerequisites::skip_test,
    process::{BackgroundProcess, ProcessOutput, get_binary_path, run_to_completion},
    test_env::{TestEnv, list_schedulers},
    timing::assert_timing,
};
