//! A fixed-delay link between two tap devices, for kernels without `netem`.

use std::{
    collections::VecDeque,
    fs::File,
    io::{Read, Write},
    os::fd::AsRawFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

/// A thread that forwards frames between two taps in both directions until the value is dropped.
pub(crate) struct DelayLine {
    should_stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl DelayLine {
    /// Starts forwarding between `taps` with a one-way `delay`.
    pub(crate) fn new(mut taps: [File; 2], delay: Duration) -> DelayLine {
        let should_stop = Arc::new(AtomicBool::new(false));
        let stop_flag = Arc::clone(&should_stop);
        let thread = std::thread::spawn(move || {
            let mut in_flight = VecDeque::<(Instant, usize, Vec<u8>)>::new();
            let mut buffer = [0; 2048];
            while !stop_flag.load(Ordering::Relaxed) {
                let next = in_flight.front().map(|(due, ..)| due.saturating_duration_since(Instant::now()));
                poll_taps(&taps, next.unwrap_or(delay));
                for (from, tap) in taps.iter_mut().enumerate() {
                    while let Ok(length) = tap.read(&mut buffer) {
                        in_flight.push_back((Instant::now() + delay, 1 - from, buffer[..length].to_vec()));
                    }
                }
                let due_count = in_flight.partition_point(|(due, ..)| *due <= Instant::now());
                for (_, to, frame) in in_flight.drain(..due_count) {
                    taps[to].write_all(&frame).unwrap();
                }
            }
        });
        DelayLine { should_stop, thread: Some(thread) }
    }
}

/// Blocks until one of `taps` is readable or `max_wait` has elapsed.
fn poll_taps(taps: &[File; 2], max_wait: Duration) {
    let mut poll_fds =
        taps.each_ref().map(|tap| libc::pollfd { fd: tap.as_raw_fd(), events: libc::POLLIN, revents: 0 });
    let timeout = libc::timespec { tv_sec: max_wait.as_secs() as _, tv_nsec: max_wait.subsec_nanos() as _ };
    // SAFETY: both pointers are to locals that outlive the call, and the count is that of `poll_fds`.
    unsafe { libc::ppoll(poll_fds.as_mut_ptr(), 2, &timeout, std::ptr::null()) };
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        self.should_stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
