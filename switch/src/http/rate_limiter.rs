//! Limits the share of the control thread's time that HTTP clients can consume.

use std::sync::Arc;

use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};

use super::reply::{HttpReply, make_shutdown_response, run_blocking};
use crate::control::{ControlHandle, Controller};

/// The ratio of the pause after a job to the job's duration. One limiter thus uses at most a sixth of the control
/// thread.
const PAUSE_FACTOR: u32 = 5;

/// A FIFO queue of jobs for the control thread, which runs one job at a time with a pause after each. Clones share the
/// queue.
#[derive(Clone)]
pub(super) struct JobRateLimiter {
    control_handle: ControlHandle,
    /// The earliest start time of the next job. The current job holds the lock.
    next_start_time: Arc<Mutex<Instant>>,
}

impl JobRateLimiter {
    pub(super) fn new(control_handle: ControlHandle) -> JobRateLimiter {
        JobRateLimiter { control_handle, next_start_time: Arc::new(Mutex::new(Instant::now())) }
    }

    /// Runs `job` on the control thread after the earlier jobs and their pauses. Returns its result, or a 503 reply if
    /// the switch is stopping.
    pub(super) async fn run_job<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Controller) -> T + Send + 'static,
    ) -> Result<T, HttpReply> {
        let mut next_start_time = Arc::clone(&self.next_start_time).lock_owned().await;
        let control_handle = self.control_handle.clone();
        sleep_until(*next_start_time).await;
        // The job owns the lock, so that a client cannot skip the pause by disconnecting.
        let timed_job = move |controller: &mut Controller| {
            let start_time = Instant::now();
            let result = job(controller);
            *next_start_time = Instant::now() + start_time.elapsed() * PAUSE_FACTOR;
            result
        };
        run_blocking(move || control_handle.run_job(timed_job)).await?.ok_or_else(make_shutdown_response)
    }
}
