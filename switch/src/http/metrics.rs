//! Serves Prometheus scrapes. Concurrent scrapes of the same series share one read of the counters and one formatted
//! body.

use std::{fmt, sync::Arc};

use fairswitch_pipelines::stats::{PrometheusMetrics, Report, ReportOptions};
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};

use super::{
    query_string::QueryString,
    rate_limiter::JobRateLimiter,
    reply::{HttpReply, make_shutdown_response, run_blocking},
};

const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Formats the series that describe the state directory in a report.
struct StateMetrics<'a>(&'a Report);

impl fmt::Display for StateMetrics<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let series = [
            (
                "config_fallback",
                "1 if the stored configuration runs in place of a rejected one.",
                &self.0.fallback_reason,
            ),
            ("state_failed", "1 if the state directory could not be read or written.", &self.0.state_error),
        ];
        series.into_iter().try_for_each(|(name, help, cause)| {
            PrometheusMetrics::write_unlabeled(f, name, help, u8::from(cause.is_some()))
        })
    }
}

/// The series that describe the logger and the scrape itself.
struct ServerStatus {
    dropped_line_count: usize,
    includes_classes: bool,
}

impl fmt::Display for ServerStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let help = "Log lines dropped because standard error was blocked.";
        PrometheusMetrics::write_unlabeled(f, "log_lines_dropped_total", help, self.dropped_line_count)?;
        let help = "1 if the series of classes are omitted because this local user may not read them.";
        PrometheusMetrics::write_unlabeled(f, "class_series_omitted", help, u8::from(!self.includes_classes))
    }
}

/// The most recent reply for one combination of scrape options.
struct CachedScrape {
    reply: HttpReply,
    /// The time at which the read of the counters started.
    read_at: Instant,
    /// The earliest start of the next read. Formatting is followed by a pause of equal duration.
    next_read_time: Instant,
}

/// Caches the latest reply for each combination of scrape options, and limits the rate of new reads.
pub(super) struct ScrapeCache {
    /// Indexed by `active_only`, so that a small read does not wait for the pause after a large one.
    rate_limiters: [JobRateLimiter; 2],
    /// Indexed by `active_only` and then by `histograms`, so that a small scrape does not wait while a large one is
    /// formatted.
    latest: [[Arc<Mutex<Option<CachedScrape>>>; 2]; 2],
    /// The latest scrape for clients that may not read the series of classes.
    latest_without_classes: Arc<Mutex<Option<CachedScrape>>>,
}

impl ScrapeCache {
    /// Creates an empty cache. `rate_limiters` holds the limiter for scrapes of all classes, then that for active ones.
    pub(super) fn new(rate_limiters: [JobRateLimiter; 2]) -> ScrapeCache {
        ScrapeCache { rate_limiters, latest: Default::default(), latest_without_classes: Arc::default() }
    }

    /// Returns the metrics that `query` selects, from counters read after the request arrived. Per-class series are
    /// omitted unless `includes_classes` is set.
    pub(super) async fn handle_scrape(
        &self,
        query: QueryString<'_>,
        includes_classes: bool,
    ) -> Result<HttpReply, HttpReply> {
        let mut options = ReportOptions::default();
        options.active_only = query.parse_binary_option("classes", ["all", "active"])?;
        options.histograms = !query.parse_binary_option("histograms", ["true", "false"])?;
        let request_time = Instant::now();
        let latest = if includes_classes {
            &self.latest[usize::from(options.active_only)][usize::from(options.histograms)]
        } else {
            options.active_only = true;
            options.histograms = false;
            &self.latest_without_classes
        };
        let mut latest = Arc::clone(latest).lock_owned().await;
        match &*latest {
            Some(scrape) if scrape.read_at >= request_time => return Ok(scrape.reply.clone()),
            Some(scrape) => sleep_until(scrape.next_read_time).await,
            None => {}
        }
        // A separate task completes the reply for other waiting clients, even if this client is disconnected.
        let rate_limiter = self.rate_limiters[usize::from(options.active_only)].clone();
        let task = tokio::spawn(async move {
            let (read_at, mut report, reload_counters) = rate_limiter
                .run_job(move |controller| {
                    (Instant::now(), controller.build_report(options), controller.reloader().counters())
                })
                .await?;
            if !includes_classes {
                for port in &mut report.ports {
                    port.classes.clear();
                }
            }
            let dropped_line_count = fairswitch_cli::get_dropped_line_count();
            let status = ServerStatus { dropped_line_count, includes_classes };
            let format_start_time = Instant::now();
            let reply = run_blocking(move || {
                HttpReply::from_large_text(
                    CONTENT_TYPE,
                    format_args!(
                        "{reload_counters}{status}{}{}",
                        StateMetrics(&report),
                        PrometheusMetrics(&report)
                    ),
                )
            })
            .await?;
            *latest = Some(CachedScrape {
                reply: reply.clone(),
                read_at,
                next_read_time: Instant::now() + format_start_time.elapsed(),
            });
            Ok(reply)
        });
        task.await.map_err(|_| make_shutdown_response())?
    }
}
