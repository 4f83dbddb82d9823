//! Routes HTTP requests by path.
//!
//! One thread serves all connections, so a route must not block. A route calls the control thread through
//! [`JobRateLimiter::run_job`], and passes any other long computation to [`run_blocking`].

use std::sync::Arc;

use hyper::{Method, StatusCode, http::request::Parts};
use tokio::sync::Semaphore;

use super::{
    hosts,
    metrics::ScrapeCache,
    page,
    peers::PeerAddresses,
    query_string::QueryString,
    rate_limiter::JobRateLimiter,
    reply::{HttpReply, make_shutdown_response, run_blocking},
    token::AccessToken,
};
use crate::control::ControlHandle;

/// The state that all HTTP requests share.
pub(super) struct HttpState {
    /// Limits short queries to the control thread. It is separate from the scrapes' limiters, so queries do not wait
    /// behind scrapes.
    query_limiter: JobRateLimiter,
    scrape_cache: ScrapeCache,
    /// Has one permit, since identifying a peer parses the socket tables of the whole network namespace.
    peer_lookups: Arc<Semaphore>,
    token: AccessToken,
    /// The host names that are accepted in the Host header without configuration.
    machine_names: Vec<String>,
}

impl HttpState {
    /// Creates the state of a server that submits jobs through `control_handle` and protects the status page with
    /// `token`.
    pub(super) fn new(control_handle: ControlHandle, token: AccessToken) -> HttpState {
        let create_limiter = || JobRateLimiter::new(control_handle.clone());
        HttpState {
            query_limiter: create_limiter(),
            scrape_cache: ScrapeCache::new([create_limiter(), create_limiter()]),
            peer_lookups: Arc::new(Semaphore::new(1)),
            token,
            machine_names: hosts::read_machine_names(),
        }
    }
}

/// Returns the reply to `request` from `peer`, using `state`. `Err` holds an error reply. The caller compresses either
/// reply if the client accepts gzip.
pub(super) async fn route_request(
    state: &HttpState,
    request: &Parts,
    peer: PeerAddresses,
) -> Result<HttpReply, HttpReply> {
    let path = request.uri.path();
    hosts::check_host_header(request, &state.machine_names, &state.query_limiter).await?;
    if ![Method::GET, Method::HEAD].contains(&request.method) {
        return Err(HttpReply::from_error(StatusCode::METHOD_NOT_ALLOWED, "Only GET and HEAD are served."));
    }
    let query = QueryString::new(request.uri.query().unwrap_or_default());
    if path == "/metrics" {
        let permit =
            Arc::clone(&state.peer_lookups).acquire_owned().await.map_err(|_| make_shutdown_response())?;
        // The closure owns the permit, so a client that disconnects does not release it early.
        let includes_classes = run_blocking(move || {
            let _permit = permit;
            peer.can_read_classes()
        })
        .await?;
        return state.scrape_cache.handle_scrape(query, includes_classes).await;
    }
    let help = "`fairswitch ctl page` prints the status page's URL, and the metrics are at /metrics.";
    match state.token.strip_from_path(path) {
        Some("/") => page::handle_page_request(query, &state.query_limiter).await,
        Some(asset_path) => {
            page::find_asset(asset_path).ok_or_else(|| HttpReply::from_error(StatusCode::NOT_FOUND, help))
        }
        None => {
            Err(HttpReply::from_error(StatusCode::FORBIDDEN, &format!("The URL has no valid token. {help}")))
        }
    }
}
