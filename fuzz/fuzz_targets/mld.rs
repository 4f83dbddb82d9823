//! MLD messages, behind a hop-by-hop header, into the snooping bridge.
#![no_main]

fairswitch_fuzz::frames_target!(fairswitch_fuzz::BRIDGE_CONFIG, |mld| {
    fairswitch_fuzz::build_multicast_frame(true, 0, &[&[58, 0, 5, 2, 0, 0, 1, 0], mld].concat())
});
