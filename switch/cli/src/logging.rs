//! Logging to standard error.

use std::{
    io::{self, Write},
    sync::{
        Mutex, OnceLock, PoisonError,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    time::Duration,
};

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

/// The number of lines that can wait for standard error. Further lines are dropped.
const MAX_QUEUED_LINES: usize = 8192;
/// How long an exiting process waits for the queued lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

static IS_JSON: AtomicBool = AtomicBool::new(false);
static LOG_QUEUE: OnceLock<NonBlocking> = OnceLock::new();
static LOG_QUEUE_GUARD: Mutex<Option<WorkerGuard>> = Mutex::new(None);

/// Makes logging non-blocking from now on: a thread writes the lines, and those that overflow its queue are dropped.
pub fn start_log_queue() {
    let builder = NonBlockingBuilder::default().buffered_lines_limit(MAX_QUEUED_LINES).thread_name("log");
    let (queue, guard) = builder.lossy(true).finish(io::stderr());
    if LOG_QUEUE.set(queue).is_ok() {
        *LOG_QUEUE_GUARD.lock().unwrap_or_else(PoisonError::into_inner) = Some(guard);
    }
}

/// Writes the queued lines and stops the queue. Returns within `FLUSH_TIMEOUT` even if standard error is blocked.
pub fn flush_log_queue() {
    let Some(guard) = LOG_QUEUE_GUARD.lock().unwrap_or_else(PoisonError::into_inner).take() else { return };
    let (sender, receiver) = mpsc::channel::<()>();
    // The guard prints a message if its own timeout expires, and that write can block too.
    let _ = std::thread::Builder::new().spawn(move || drop((guard, sender)));
    let _ = receiver.recv_timeout(FLUSH_TIMEOUT);
}

/// The number of lines that were dropped because the queue was full.
pub fn get_dropped_line_count() -> usize {
    LOG_QUEUE.get().map_or(0, |queue| queue.error_counter().dropped_lines())
}

/// Returns a writer to the log queue if it has been started, or else to standard error.
fn make_writer() -> Box<dyn Write> {
    match LOG_QUEUE.get() {
        Some(queue) => Box::new(queue.clone()),
        None => Box::new(io::stderr()),
    }
}

/// Writes `text` unformatted, in order with the log lines.
pub(super) fn write_text(text: &str) {
    let _ = make_writer().write_all(text.as_bytes());
}

/// Writes the `error` that ends a command: as a JSON log line under `--log-format json`, and otherwise as plain text.
pub fn log_fatal_error(error: &anyhow::Error) {
    if IS_JSON.load(Ordering::Relaxed) && tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{error:#}");
    } else {
        write_text(&format!("error: {error:#}\n"));
    }
}

/// The flags that control logging.
#[derive(Debug, clap::Args)]
pub struct LogArgs {
    /// The minimum log level: error, warn, info or debug, which adds DPDK's own messages
    #[arg(long, global = true, default_value = "info", value_name = "LEVEL")]
    log_level: LevelFilter,
    /// The format of log lines
    #[arg(long, global = true, value_enum, default_value = "text", value_name = "FORMAT")]
    log_format: LogFormat,
}

impl LogArgs {
    /// Installs the process's logger.
    pub fn init_logger(&self) {
        let logger = tracing_subscriber::fmt()
            .with_writer(make_writer)
            .with_max_level(self.log_level)
            .with_target(false)
            .log_internal_errors(false);
        IS_JSON.store(matches!(self.log_format, LogFormat::Json), Ordering::Relaxed);
        match self.log_format {
            LogFormat::Text => logger.init(),
            LogFormat::Json => logger.json().flatten_event(true).init(),
        }
    }
}
