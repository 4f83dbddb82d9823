//! Maps the requests of the control protocol to operations of the [`Controller`].

use anyhow::{Context, Result};
use fairswitch_cli::protocol::{ChangeResult, Request};
use fairswitch_pipelines::{
    Config,
    explain::{self, Classification, UnresolvedExplanation},
    hosts,
    stats::{LearnedHost, Report, ReportOptions},
};
use serde::{Serialize, Serializer};

use super::controller::Controller;

/// The `result` field of a successful reply. The client's thread serializes it, not the control thread.
#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum ControlResponse {
    Stats(Report),
    /// Converted to TOML during serialization, which takes seconds for a million classes.
    #[serde(serialize_with = "serialize_as_toml")]
    Config(Box<Config>),
    Macs(Vec<LearnedHost>),
    PageUrl(String),
    Applied(ChangeResult),
    /// The rules' line numbers are resolved during serialization, which parses the configuration file.
    Explained(Box<UnresolvedExplanation>),
    Classified(Vec<Classification>),
}

fn serialize_as_toml<S: Serializer>(config: &Config, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&config.to_toml())
}

/// Executes control protocol requests on the control thread.
#[derive(Clone)]
pub(crate) struct RequestHandler {
    page_url: Option<String>,
}

impl RequestHandler {
    /// `page_url` is the URL of the status page, including its token, or `None` if `metrics` is not set.
    pub(crate) fn new(page_url: Option<String>) -> RequestHandler {
        RequestHandler { page_url }
    }

    /// Executes `request` on `controller`, and logs the request if it is a change that was applied.
    pub(super) fn handle_request(
        &self,
        controller: &mut Controller,
        request: Request,
    ) -> Result<ControlResponse> {
        let result = match &request {
            Request::Stats {} => {
                return Ok(ControlResponse::Stats(controller.build_report(ReportOptions::default())));
            }
            Request::Find { query } => return Ok(ControlResponse::Stats(controller.query_classes(query)?)),
            Request::Config {} => {
                return Ok(ControlResponse::Config(controller.plan().config().clone().into()));
            }
            Request::Macs {} => {
                return Ok(ControlResponse::Macs(hosts::list_hosts(controller.plan(), controller.now())));
            }
            Request::Page {} => {
                let message = "there is no status page: set `metrics` in [switch] and restart";
                return self.page_url.clone().map(ControlResponse::PageUrl).context(message);
            }
            Request::Explain { port, packet } => {
                let explanation = controller.reloader().explain_packet(controller.plan(), port, packet)?;
                return Ok(ControlResponse::Explained(explanation.into()));
            }
            Request::Classify { port, packets } => {
                return Ok(ControlResponse::Classified(explain::classify_packets(
                    controller.plan(),
                    port,
                    packets,
                )?));
            }
            Request::Reload { dry_run: true, force } => {
                return Ok(ControlResponse::Applied(controller.preview_reload(*force)?));
            }
            Request::Reload { dry_run: false, force } => controller.reload_config(*force)?,
            _ => controller.apply_edit(&request)?,
        };
        tracing::info!("applied {}", serde_json::to_string(&request)?);
        Ok(ControlResponse::Applied(result))
    }
}
