//! Containers for disciplines: a heap ([`TagHeap`]), linked lists ([`Links`]) and a bitmap ([`Bitmap`]).
//! None of the three allocates after construction.

mod bitmap;
mod branchless_vec;
mod calendar_queue;
mod class_ring;
mod interner;
mod jump_pointers;
mod links;
mod prefaulted_vec;
mod prefetch;
mod profile_table;
mod table;
mod tag_heap;
mod timer_heap;
mod two_tier_calendar;

pub use self::{bitmap::Bitmap, links::Links, tag_heap::TagHeap};
// For the other crates of this workspace only.
#[doc(hidden)]
pub use self::{
    branchless_vec::BranchlessVec, interner::Interner, prefaulted_vec::allocate_prefaulted_vec,
    prefetch::prefetch, profile_table::ProfileTable, table::Table,
};
pub(crate) use self::{
    calendar_queue::CalendarQueue,
    class_ring::{ClassRing, RingEntry},
    jump_pointers::JumpPointers,
    timer_heap::TimerHeap,
    two_tier_calendar::TwoTierCalendar,
};
