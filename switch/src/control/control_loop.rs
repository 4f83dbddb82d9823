//! The control thread's event loop.

use crossbeam_channel::Receiver;
use fairswitch_cli::protocol::Request;
use fairswitch_units::{Nanos, Time};

use super::{
    controller::Controller,
    handle::{ControlHandle, ControlJob},
    request_handler::RequestHandler,
    signals::SignalFlags,
};

/// The interval between calls of [`Controller::run_tick`], and the longest wait before signals are checked.
const TICK_INTERVAL: Nanos = Nanos(10 * Nanos::MILLISECOND.0);

/// Runs periodic ticks, SIGHUP reloads and the jobs of other threads, one at a time.
pub(crate) struct ControlLoop {
    /// Also keeps the channel connected when no server runs, so that waiting on `jobs` blocks.
    handle: ControlHandle,
    jobs: Receiver<ControlJob>,
}

impl ControlLoop {
    pub(crate) fn new() -> ControlLoop {
        let (handle, jobs) = ControlHandle::create_channel();
        ControlLoop { handle, jobs }
    }

    /// The handle through which other threads submit jobs to this loop.
    pub(crate) fn handle(&self) -> &ControlHandle {
        &self.handle
    }

    /// Drives `controller` until `end_time`, or until `signals` requests a stop. `request_handler` executes the reloads
    /// that SIGHUP requests.
    pub(crate) fn run(
        self,
        controller: &mut Controller,
        request_handler: &RequestHandler,
        signals: &SignalFlags,
        end_time: Time,
    ) {
        let mut next_tick_time = Time::ZERO;
        while controller.now() < end_time && !signals.is_stop_requested() {
            if controller.now() >= next_tick_time {
                controller.run_tick();
                next_tick_time = controller.now() + TICK_INTERVAL;
            }
            if signals.take_reload_request()
                && let Err(error) = request_handler
                    .handle_request(controller, Request::Reload { dry_run: false, force: false })
            {
                tracing::error!("the configuration was not reloaded: {error:#}");
            }
            if let Ok(job) = self.jobs.recv_timeout((next_tick_time.min(end_time) - controller.now()).into())
            {
                job(controller);
            }
        }
    }
}
