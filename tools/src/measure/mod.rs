//! Measures a run from outside the switches, so that `sim` and `live` share one method: the offered packets and the
//! departure time of each. A packet is attributed to its class on the last port of its route.

mod experiment_results;
mod interval_stats;
mod recorder;
mod results;
mod routes;
mod tcp;

pub(crate) use self::{
    experiment_results::{ExperimentResults, ResultTable},
    recorder::RunRecorder,
    results::{ClassResult, RunResult},
    tcp::TcpEvent,
};
