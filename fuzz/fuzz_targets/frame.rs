//! Any bytes as frames, through the bridge, the classifier and the markers, and as the kernel's offloaded ones, which
//! are cut and joined again.
#![no_main]

fairswitch_fuzz::frames_target!(fairswitch_fuzz::BRIDGE_CONFIG, |bytes| {
    bytes
        .split_first_chunk()
        .and_then(|(header, frame)| fairswitch_fuzz::segment_and_coalesce(header, frame));
    bytes.to_vec()
});
