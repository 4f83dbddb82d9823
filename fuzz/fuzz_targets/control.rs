//! Lines of the control protocol, on a switch that has packets waiting.
#![no_main]

use fairswitch_cli::protocol::Request;
use fairswitch_fuzz::{FuzzSwitch, build_multicast_frame};

const CONFIG: &str = "
    [[port]]
    name = 'p'
    forward_to = 'p'
    rate = '1Mbit'
    buffer = 16
    class = [{ name = 'a', match.dst_port = 0 }, { name = 'b', match.dst_port = 257 }]";

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut switch = None;
    for request in
        data.split(|&byte| byte == b'\n').filter_map(|line| serde_json::from_slice::<Request>(line).ok())
    {
        let switch = switch.get_or_insert_with(|| FuzzSwitch::new(CONFIG));
        (0..6).for_each(|port| switch.receive_frame(0, build_multicast_frame(false, 17, &[port % 3; 200])));
        let before = switch.plan.config().clone();
        match request.apply_to(&mut switch.plan, &mut Vec::new()) {
            Ok(change) => switch.apply_change(change),
            Err(_) => assert_eq!(*switch.plan.config(), before),
        }
        switch.receive_frame(0, build_multicast_frame(false, 17, &[0; 200]));
    }
});
