//! IGMP messages into the snooping bridge.
#![no_main]

fairswitch_fuzz::frames_target!(fairswitch_fuzz::BRIDGE_CONFIG, |igmp| {
    fairswitch_fuzz::build_multicast_frame(false, 2, igmp)
});
