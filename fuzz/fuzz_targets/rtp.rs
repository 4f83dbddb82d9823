//! RTP payloads into an overloaded class that drops by video frame.
#![no_main]

const CONFIG: &str = "
    [[port]]
    name = 'p'
    forward_to = 'p'
    rate = '2Mbit'
    buffer = 32
    scheduler = 'dmgfq'
    class = [{ name = 'video', frames = 'h264', min_rate = '1Mbit', delay = '30ms', limit = 20 }]";

fairswitch_fuzz::frames_target!(CONFIG, |rtp| {
    let udp = [0, 9, 0, 9].into_iter().chain((rtp.len() as u16 + 8).to_be_bytes()).chain([0, 0]);
    fairswitch_fuzz::build_multicast_frame(false, 17, &udp.chain(rtp.iter().copied()).collect::<Vec<u8>>())
});
