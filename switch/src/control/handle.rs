//! Lets other threads run closures on the control thread.

use crossbeam_channel::{Receiver, Sender};

use super::controller::Controller;

/// A closure that another thread has submitted to the control thread.
pub(super) type ControlJob = Box<dyn FnOnce(&mut Controller) + Send>;

/// The sending end of the control thread's job channel.
#[derive(Clone)]
pub(crate) struct ControlHandle(Sender<ControlJob>);

impl ControlHandle {
    /// Creates the job channel. It has no capacity, so no job is left queued when the control thread exits.
    pub(super) fn create_channel() -> (ControlHandle, Receiver<ControlJob>) {
        let (sender, receiver) = crossbeam_channel::bounded(0);
        (ControlHandle(sender), receiver)
    }

    /// Runs `job` on the control thread and blocks until it returns. Returns `None` if the switch is stopping.
    pub(crate) fn run_job<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Controller) -> T + Send + 'static,
    ) -> Option<T> {
        let (result_sender, result_receiver) = crossbeam_channel::bounded(1);
        self.0.send(Box::new(move |controller| drop(result_sender.send(job(controller))))).ok()?;
        result_receiver.recv().ok()
    }
}
