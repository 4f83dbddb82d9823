//! Traffic sources and sinks on the host side of the guest's NICs.

use std::{
    os::unix::net::UnixDatagram,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crate::{
    guest::poll_until_some,
    support::{
        TestEnv,
        captures::{CapturedPacket, build_udp_frame},
    },
};

pub(crate) const FRAME_LENGTH: usize = 1000;

/// Records the frames that a NIC transmits.
pub(crate) struct FrameSink(Arc<Mutex<Vec<CapturedPacket>>>);

impl FrameSink {
    pub(crate) fn bind(env: &TestEnv, nic: &str) -> FrameSink {
        let socket = UnixDatagram::bind(env.resolve_path(&format!("{nic}.peer"))).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let sink = FrameSink(Arc::default());
        let frames = Arc::downgrade(&sink.0);
        let start = Instant::now();
        thread::spawn(move || {
            let mut buffer = [0; 1 << 14];
            while let Some(frames) = frames.upgrade() {
                if let Ok(length) = socket.recv(&mut buffer) {
                    let frame =
                        CapturedPacket::new(start.elapsed().as_nanos() as u64, buffer[..length].to_vec());
                    frames.lock().unwrap().push(frame);
                }
            }
        });
        sink
    }

    pub(crate) fn frame_count(&self) -> usize {
        self.0.lock().unwrap().len()
    }

    pub(crate) fn frames(&self) -> Vec<CapturedPacket> {
        self.0.lock().unwrap().clone()
    }

    /// Waits for the next `count` frames.
    #[track_caller]
    pub(crate) fn wait_for_frames(&self, count: usize) -> Vec<CapturedPacket> {
        let first = self.frame_count();
        poll_until_some("frames to be forwarded", || {
            Some(self.0.lock().unwrap().get(first..first + count)?.to_vec())
        })
    }
}

/// Returns a socket whose datagrams the NIC named `nic` receives as frames.
pub(crate) fn connect_to_nic(env: &TestEnv, nic: &str) -> UnixDatagram {
    let socket = UnixDatagram::unbound().unwrap();
    socket.connect(env.resolve_path(&format!("{nic}.nic"))).unwrap();
    socket.set_write_timeout(Some(Duration::from_secs(30))).unwrap();
    socket
}

/// A thread that sends sequence-numbered frames to a NIC, alternating between UDP ports 1 and 2.
pub(crate) struct FrameSource {
    stop: Arc<AtomicBool>,
    sender_thread: JoinHandle<u32>,
}

impl FrameSource {
    pub(crate) fn start(env: &TestEnv, nic: &str, rate_pps: u32) -> FrameSource {
        let socket = connect_to_nic(env, nic);
        let stop = Arc::new(AtomicBool::new(false));
        let stop_flag = Arc::clone(&stop);
        let start = Instant::now();
        let sender = thread::spawn(move || {
            let mut sent = 0;
            while !stop_flag.load(Ordering::Relaxed) {
                socket
                    .send(&build_udp_frame(1 + (sent % 2) as u16, FRAME_LENGTH, sent))
                    .expect("the NIC takes no more frames");
                sent += 1;
                thread::sleep((Duration::from_secs(sent.into()) / rate_pps).saturating_sub(start.elapsed()));
            }
            sent
        });
        FrameSource { stop, sender_thread: sender }
    }

    /// Returns how many frames were sent.
    pub(crate) fn stop(self) -> u64 {
        self.stop.store(true, Ordering::Relaxed);
        self.sender_thread.join().unwrap().into()
    }
}
