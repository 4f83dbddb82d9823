//! The querier of one VLAN and IP version, and the timers that follow from its queries (RFC 3376, 8).
//!
//! A querier is the router or switch that sends IGMP or MLD queries. A domain is one VLAN and IP version.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use fairswitch_units::{Nanos, Time};

use crate::{
    packet::PortId,
    wire::{IpAddressBits, MembershipQuery},
};

/// A lower bound on the maximum response time, since no host answers instantly.
const MIN_RESPONSE_TIME: Nanos = Nanos(100 * Nanos::MILLISECOND.0);

/// The parameters that a querier announces, from which the protocol's intervals are computed.
#[derive(Clone, Copy)]
pub(super) struct QuerierTimers {
    robustness: u64,
    query_interval: Nanos,
    max_response_time: Nanos,
}

impl QuerierTimers {
    pub(super) const DEFAULT: QuerierTimers = QuerierTimers {
        robustness: 2,
        query_interval: Nanos(125 * Nanos::SECOND.0),
        max_response_time: Nanos(10 * Nanos::SECOND.0),
    };

    /// Returns these parameters, overridden by those that `query` carries.
    pub(super) fn with_query(self, query: &MembershipQuery) -> QuerierTimers {
        QuerierTimers {
            robustness: query.robustness.unwrap_or(self.robustness),
            query_interval: query.query_interval.unwrap_or(self.query_interval),
            max_response_time: query.max_response_time.max(MIN_RESPONSE_TIME),
        }
    }

    /// Returns the group membership interval: how long a membership lasts without a new report.
    pub(super) fn compute_membership_interval(self) -> Nanos {
        Nanos(self.robustness * self.query_interval.0 + self.max_response_time.0)
    }

    /// Returns the other querier present interval: how long a querier counts as present after a query.
    pub(super) fn compute_querier_present_interval(self) -> Nanos {
        Nanos(self.robustness * self.query_interval.0 + self.max_response_time.0 / 2)
    }

    /// The last member query time, if these parameters come from a group-specific query.
    pub(super) fn compute_last_member_query_time(self) -> Nanos {
        Nanos(self.robustness * self.max_response_time.0)
    }
}

/// The querier state of one domain. Concurrent queries on two lcores may mix their values until the next query.
#[derive(Default)]
pub(super) struct Querier {
    /// The time by which every host has answered a general query, so that all members are known.
    membership_complete_time: AtomicU64,
    /// Up to this time some querier is present.
    present_until: AtomicU64,
    /// When the elected querier expires. The remaining fields describe that querier.
    elected_until: AtomicU64,
    /// Derived from the querier's address. The lowest rank wins the election.
    election_rank: AtomicU64,
    port: AtomicUsize,
    robustness: AtomicU64,
    query_interval: AtomicU64,
    max_response_time: AtomicU64,
}

impl Querier {
    fn is_present(&self, now: Time) -> bool {
        self.present_until.load(Relaxed) > now.0
    }

    /// Whether all members are known at `now`: a querier is present, and hosts have had time to answer a general query.
    pub(super) fn is_membership_complete(&self, now: Time) -> bool {
        self.is_present(now) && self.membership_complete_time.load(Relaxed) <= now.0
    }

    /// Returns the elected querier's parameters, or the protocol defaults if no querier is present at `now`.
    pub(super) fn get_timers(&self, now: Time) -> QuerierTimers {
        if !self.is_present(now) {
            return QuerierTimers::DEFAULT;
        }
        QuerierTimers {
            robustness: self.robustness.load(Relaxed).max(1),
            query_interval: Nanos(self.query_interval.load(Relaxed)),
            max_response_time: Nanos(self.max_response_time.load(Relaxed)),
        }
    }

    /// Applies a general query with `timers`, sent by `source` and received on `port` at `now`. If `source` loses the
    /// querier election, the query only extends the time for which a querier is present.
    pub(super) fn handle_general_query(
        &self,
        timers: QuerierTimers,
        source: IpAddressBits,
        port: PortId,
        now: Time,
    ) {
        // The lowest address is elected. Address 0 is a switch's proxy querier, which ranks last.
        let rank = (source as u64).wrapping_sub(1);
        let is_present = self.is_present(now);
        let expiry = (now + timers.compute_querier_present_interval()).0;
        if is_present && self.elected_until.load(Relaxed) > now.0 && rank > self.election_rank.load(Relaxed) {
            self.present_until.fetch_max(expiry, Relaxed);
            return;
        }
        // Memberships timed by earlier queries may expire before a query with a much longer response time is answered.
        let previous_timers = self.get_timers(now);
        if !is_present
            || timers.max_response_time.0 + previous_timers.query_interval.0
                > previous_timers.compute_membership_interval().0
        {
            self.membership_complete_time.store((now + timers.max_response_time).0, Relaxed);
        }
        self.robustness.store(timers.robustness, Relaxed);
        self.query_interval.store(timers.query_interval.0, Relaxed);
        self.max_response_time.store(timers.max_response_time.0, Relaxed);
        self.election_rank.store(rank, Relaxed);
        self.port.store(port, Relaxed);
        self.elected_until.store(expiry, Relaxed);
        self.present_until.store(expiry, Relaxed);
    }

    pub(super) fn is_on_port(&self, port: PortId) -> bool {
        self.port.load(Relaxed) == port
    }

    /// Marks the querier as absent, so that all groups are flooded until hosts have answered the next general query.
    pub(super) fn clear_presence(&self) {
        self.present_until.store(0, Relaxed);
    }
}
