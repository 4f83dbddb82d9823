//! The HTTP server at the `metrics` address, which serves the Prometheus metrics and the status page.

mod hosts;
mod metrics;
mod page;
mod peers;
mod query_string;
mod rate_limiter;
mod reply;
mod router;
mod server;
mod token;

pub(crate) use self::server::HttpListener;
