//! Progress display on standard error: a line that is redrawn on a terminal, or a periodic log line on a pipe.
//! Nothing is shown for work that ends within `INITIAL_DELAY`.

use std::{
    cell::{Cell, RefCell},
    io::IsTerminal,
    rc::Rc,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const INITIAL_DELAY: Duration = Duration::from_secs(3);
/// The minimum time between two log lines when standard error is not a terminal.
const LOG_INTERVAL: Duration = Duration::from_secs(5);
/// The resolution of one job's progress.
const STEPS_PER_JOB: u64 = 10_000;

thread_local! {
    /// The reporter of the job that `ProgressDisplay::run_job` is running on this thread, if any.
    static CURRENT_JOB: RefCell<Option<ProgressReporter>> = const { RefCell::new(None) };
}

/// The combined progress of a set of jobs, shared between the threads that run them.
#[derive(Clone)]
pub(crate) struct ProgressDisplay {
    /// Hidden until `INITIAL_DELAY` has passed, and always on a pipe. Cleared when the last clone is dropped.
    bar: ProgressBar,
    next_output_time: Arc<Mutex<Instant>>,
}

impl ProgressDisplay {
    /// Creates a display that shows `label` and the completed percentage of `job_count` jobs.
    pub(crate) fn new(label: String, job_count: usize) -> Self {
        let style = ProgressStyle::with_template("{msg}: {percent}%").expect("the template is valid");
        let bar = ProgressBar::with_draw_target(
            Some(job_count as u64 * STEPS_PER_JOB),
            ProgressDrawTarget::hidden(),
        );
        Self {
            bar: bar.with_style(style).with_message(label),
            next_output_time: Arc::new(Mutex::new(Instant::now() + INITIAL_DELAY)),
        }
    }

    /// Runs `job` as one of the display's jobs and returns its result. A `ProgressReporter` that `job` creates
    /// reports to this display.
    pub(crate) fn run_job<T>(&self, job: impl FnOnce() -> T) -> T {
        let reporter = ProgressReporter::for_display(self.clone());
        let outer_job = CURRENT_JOB.replace(Some(reporter.clone()));
        let result = job();
        CURRENT_JOB.set(outer_job);
        reporter.report_progress(1.0);
        result
    }

    /// Adds `step_count` completed steps, and shows the bar or logs a line if output is due.
    fn advance(&self, step_count: u64) {
        self.bar.inc(step_count);
        let now = Instant::now();
        let mut next_output_time = self.next_output_time.lock().expect("no thread panics with the lock held");
        if now < *next_output_time {
            return;
        }
        *next_output_time = now + LOG_INTERVAL;
        if !std::io::stderr().is_terminal() {
            let percent = 100.0 * self.bar.position() as f64 / self.bar.length().unwrap_or(1) as f64;
            tracing::info!("{}: {percent:.0}%", self.bar.message());
        } else if self.bar.is_hidden() {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
    }
}

/// Reports the progress of one job to a `ProgressDisplay`.
#[derive(Clone)]
pub(crate) struct ProgressReporter {
    display: ProgressDisplay,
    reported_steps: Rc<Cell<u64>>,
}

impl ProgressReporter {
    /// Returns the reporter of the job that is running on this thread or, outside a job, one with its own display
    /// that shows `label`.
    pub(crate) fn new(label: String) -> Self {
        CURRENT_JOB
            .with_borrow(Clone::clone)
            .unwrap_or_else(|| Self::for_display(ProgressDisplay::new(label, 1)))
    }

    fn for_display(display: ProgressDisplay) -> Self {
        Self { display, reported_steps: Rc::default() }
    }

    /// Records that `fraction` of the job, from 0 to 1, is complete. Progress never decreases.
    pub(crate) fn report_progress(&self, fraction: f64) {
        let steps = (fraction.min(1.0) * STEPS_PER_JOB as f64) as u64;
        let new_steps = steps.saturating_sub(self.reported_steps.get());
        self.reported_steps.set(self.reported_steps.get() + new_steps);
        self.display.advance(new_steps);
    }
}
