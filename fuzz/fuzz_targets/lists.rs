//! A list of subscribers, and after a `%%` line one of sites, as CSV or as network.json. Lists that are accepted must
//! be checked and forward.
#![no_main]

use fairswitch_fuzz::{FuzzSwitch, build_multicast_frame, build_subscriber_plan};
use fairswitch_pipelines::{explain::describe_ports, lint::collect_warnings, text};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(text) = text::decode_text(data) else { return };
    let (subscribers, sites) = text.split_once("\n%%\n").unwrap_or((&text, "{}"));
    let is_json = sites.trim_start().starts_with('{');
    let keys = if is_json { "libreqos = '.'" } else { "csv = 'ShapedDevices.csv', sites = 'sites.csv'" };
    match build_subscriber_plan(keys, |path| {
        if path.ends_with("ShapedDevices.csv") { subscribers } else { sites }.into()
    }) {
        Ok(plan) => {
            assert!(
                describe_ports(&plan).starts_with("port")
                    && collect_warnings(&plan).iter().all(|line| !line.is_empty())
            );
            FuzzSwitch::from_plan(plan).receive_frame(0, build_multicast_frame(false, 17, &[0; 100]));
        }
        Err(error) => assert!(!error.format_with_source("f", "").is_empty()),
    }
});
