//! Handles requests for the status page and its static assets.

use fairswitch_pipelines::stats::{self, ClassSortOrder};
use hyper::StatusCode;

use super::{params::PageParams, view};
use crate::http::{
    query_string::QueryString,
    rate_limiter::JobRateLimiter,
    reply::{HttpReply, run_blocking},
};

const HTML_CONTENT_TYPE: &str = "text/html; charset=utf-8";
/// The number of classes per port in the list of those with the highest loss and delay.
const WORST_CLASS_COUNT: usize = 10;

/// Returns the style sheet or the script at `path`, or `None` for any other path.
pub(in crate::http) fn find_asset(path: &str) -> Option<HttpReply> {
    match path {
        "/page.css" => Some(HttpReply::new("text/css; charset=utf-8", include_str!("page.css"))),
        "/page.js" => Some(HttpReply::new("text/javascript; charset=utf-8", include_str!("page.js"))),
        _ => None,
    }
}

/// Renders the status page for the parameters in `query`. The reports are fetched through `rate_limiter`.
pub(in crate::http) async fn handle_page_request(
    query: QueryString<'_>,
    rate_limiter: &JobRateLimiter,
) -> Result<HttpReply, HttpReply> {
    let params = PageParams::parse(query)?;
    let fetch_report = async |query: stats::ClassQuery| {
        let report = rate_limiter.run_job(move |controller| controller.query_classes(&query)).await?;
        report.map_err(|error| HttpReply::from_error(StatusCode::NOT_FOUND, &format!("{error:#}")))
    };
    let report = fetch_report(params.to_query()).await?;
    let mut worst_query = params.to_query();
    worst_query.is_top_level_only = false;
    worst_query.history = false;
    worst_query.order = ClassSortOrder::Severity;
    worst_query.limit = Some(WORST_CLASS_COUNT);
    let worst_report = if params.search.is_none() { Some(fetch_report(worst_query).await?) } else { None };
    run_blocking(move || {
        HttpReply::new(
            HTML_CONTENT_TYPE,
            view::render_page(&params, &report, worst_report.as_ref()).into_string(),
        )
    })
    .await
}
