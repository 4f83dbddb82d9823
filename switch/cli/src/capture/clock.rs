//! Makes the timestamps of a capture monotonic.

use std::collections::BTreeMap;

/// A backward step of more nanoseconds is a clock that was set back. A smaller one is reordering between capture queues.
const MAX_REORDERING_NS: u64 = 1_000_000_000;

/// Corrects timestamps that are missing or run backwards.
#[derive(Default)]
pub(super) struct MonotonicClock {
    latest_timestamp: Option<u64>,
    /// By interface index, the nanoseconds that are added to its timestamps since its clock was set back.
    offsets: BTreeMap<usize, u64>,
    corrected_count: u64,
}

impl MonotonicClock {
    /// Returns the arrival time of a packet with `timestamp` on `interface_index`, which is never before the previous
    /// packet's. Packets after a clock step keep their intervals. It is `None` until a packet has had a timestamp. All
    /// times are in nanoseconds; a missing or earlier `timestamp` is counted as corrected.
    pub(super) fn advance(&mut self, interface_index: usize, timestamp: Option<u64>) -> Option<u64> {
        let offset = self.offsets.entry(interface_index).or_default();
        let timestamp = timestamp.map(|timestamp| timestamp.saturating_add(*offset));
        if let (Some(timestamp), Some(latest)) = (timestamp, self.latest_timestamp)
            && latest.saturating_sub(timestamp) > MAX_REORDERING_NS
        {
            *offset += latest - timestamp;
        }
        self.corrected_count += u64::from(timestamp.is_none() || timestamp < self.latest_timestamp);
        self.latest_timestamp = self.latest_timestamp.max(timestamp);
        self.latest_timestamp
    }

    /// Whether any packet has had a timestamp.
    pub(super) fn has_started(&self) -> bool {
        self.latest_timestamp.is_some()
    }

    /// Returns how many timestamps were missing or ran backwards.
    pub(super) fn get_corrected_count(&self) -> u64 {
        self.corrected_count
    }
}
