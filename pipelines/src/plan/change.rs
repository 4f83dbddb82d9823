//! The result of a live change.

use fairswitch_datapath::{egress::Update, ingress::ForwardingUpdate, packet::PortId};

/// What the data path must apply for a live change: first each port's update, then the rerouting on every ingress.
/// An update that moves classes between lcores also has an [`Update::migration`] around the rerouting.
#[derive(Default)]
#[must_use]
pub struct PlanChange {
    /// The update for each changed port, for [`fairswitch_datapath::egress::Egress::apply`].
    pub updates: Vec<(PortId, Update)>,
    /// The new forwarding tables for each ingress, if they have changed.
    pub rerouting: Option<ForwardingUpdate>,
}
