//! Scheduling algorithms that several disciplines share. They are built from the containers in [`crate::parts`],
//! and do not allocate after construction.

mod best_effort_drr;
mod deferred_classes;
mod deficit_table;
mod gps_clock;
mod period_clock;
mod residual_allocator;
mod retry_table;
mod seff_queue;
mod start_tag_queue;
mod virtual_cells;

pub(crate) use self::{
    best_effort_drr::BestEffortDrr,
    deferred_classes::DeferredClasses,
    deficit_table::{ActiveList, DeficitTable},
    gps_clock::GpsClock,
    period_clock::PeriodClock,
    residual_allocator::ResidualAllocator,
    retry_table::RetryTable,
    seff_queue::SeffQueue,
    start_tag_queue::StartTagQueue,
    virtual_cells::{CellParams, CellRegulator, CellState, ServiceWindow},
};
