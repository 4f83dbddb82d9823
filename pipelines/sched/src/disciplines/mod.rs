//! This crate's disciplines. To add one, write its file, then add its definition to [`built_in`] and list it in `BUILT_IN`.

mod any;
pub(crate) mod built_in;
mod drr;
mod edd;
mod ewfq;
mod ewrr;
mod fifo;
mod gated;
mod gfq;
mod priority;
mod priority_fifo;
mod rcsp;
mod rpq;
mod scfq;
mod stop_and_go;
mod weight_zero;
mod wf2q_plus;
mod wfq;
mod wireless;
mod wrr;

pub use self::any::{AnyDiscipline, DisciplineVisitor};
pub use self::weight_zero::weight_zero_last;
