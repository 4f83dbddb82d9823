//! A configuration, and after a `%%` line its CSV file, and after another its network.json. One that is accepted must describe itself, be read
//! back from what `ctl config` prints, and forward.
#![no_main]

use fairswitch_fuzz::{FuzzSwitch, build_multicast_frame};
use fairswitch_pipelines::{Config, Plan, explain::describe_ports, lint::collect_warnings, text};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(text) = text::decode_text(data) else { return };
    let (text, csv) =
        text.split_once("\n%%\n").unwrap_or((&text, "name,site,ipv4,ipv6,down,up\na,north,::1,,5,1"));
    let (csv, network) = csv.split_once("\n%%\n").unwrap_or((csv, "{}"));
    let planned = Config::parse(text).and_then(|mut config| {
        config.ports.iter_mut().try_for_each(|port| port.expand_templates(&mut |_| Ok(csv.into())))?;
        config.expand_subscribers(&mut |path| {
            Ok(if path.ends_with("network.json") { network } else { csv }.into())
        })?;
        Plan::new(config, 1)
    });
    let plan = match planned {
        Ok(plan) => plan,
        Err(error) => return assert!(error.format_with_source("f", text).starts_with("f:")),
    };
    assert!(
        describe_ports(&plan).starts_with("port")
            && collect_warnings(&plan).iter().all(|line| line.starts_with("port"))
    );
    let saved = plan.config().to_toml();
    assert_eq!(Config::parse(&saved).unwrap().to_toml(), saved);
    if (0..plan.config().ports.len()).all(|port| plan.get_buffer_packets(port) <= 20_000) {
        let mut switch = FuzzSwitch::from_plan(plan);
        (0..4).for_each(|_| switch.receive_frame(0, build_multicast_frame(false, 17, &[0; 1000])));
    }
});
