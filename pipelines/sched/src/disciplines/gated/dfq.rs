//! Delayed frame queueing: a set of rotating FIFOs for each *jitter level*, which is the classes whose windows are
//! the same number of periods long. Service goes period by period, and within one period level by level, tightest
//! first. So when more falls due than the link can send, it is the loosest level that loses.
//!
//! Packets are held and dropped as under [`super::mgfq`], which needs only one set of FIFOs. The due-date tag stands in
//! for the paper's resource management cells.
//!
//! H. L. Pocher, V. C. M. Leung and D. W. Gillies, "An Efficient ATM Voice Service with Flexible Jitter and Delay
//! Guarantees", IEEE J. Select. Areas Commun. 17(1), pp. 51-62, 1999. This follows the description in sections 4.1 and
//! 4.4 of the thesis.

use super::mgfq::RotatingFifos;
use crate::{
    ClassId, ClassSpec, Level,
    parts::{CalendarQueue, Table},
};

/// The maximum number of jitter levels. If a port has more distinct window lengths, the longest share the last
/// level.
const MAX_JITTER_LEVELS: usize = 8;

/// One calendar queue per jitter level.
pub(crate) struct JitterLevels {
    /// Ordered by window length, shortest first.
    calendars: Vec<CalendarQueue>,
    /// Each class's index in `calendars`.
    calendar_indices: Table<u8>,
}

impl RotatingFifos for JitterLevels {
    fn new(level: &Level, bucket_count: u64) -> Self {
        let window = |class: &ClassSpec| Some(class.timing?.window_length().0 / level.link.period.0);
        let mut windows: Vec<u64> = level.classes.iter().filter_map(window).collect();
        windows.sort_unstable();
        windows.dedup();
        windows.truncate(MAX_JITTER_LEVELS);
        let find_level_index =
            |class| window(class).map_or(0, |own| windows.partition_point(|&other| other <= own) as u8 - 1);
        Self {
            calendars: windows
                .iter()
                .map(|_| CalendarQueue::new(level.class_count(), bucket_count))
                .collect(),
            calendar_indices: level.classes.iter().map(find_level_index).collect(),
        }
    }

    fn insert(&mut self, class_id: ClassId, end_period: u64, current_period: u64) {
        self.calendars[usize::from(self.calendar_indices[class_id])].insert(
            class_id,
            end_period,
            current_period,
        );
    }

    fn remove(&mut self, class_id: ClassId) -> bool {
        self.calendars[usize::from(self.calendar_indices[class_id])].remove(class_id)
    }

    fn first(&mut self, current_period: u64) -> Option<(ClassId, u64)> {
        // For equal periods, `min_by_key` returns the first, which belongs to the shortest window.
        self.calendars
            .iter_mut()
            .filter_map(|calendar| calendar.first(current_period))
            .min_by_key(|&(_, end_period)| end_period)
    }

    fn prefetch(&self, class_id: ClassId) {
        self.calendar_indices.prefetch(class_id);
    }
}
