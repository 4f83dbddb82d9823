//! The settings that classes share, and what becomes of their AQM state at a live change.

use fairswitch_sched::{ClassId, ClassSpec};
use fairswitch_units::{BucketState, TokenBucket};

use super::{Aqm, AqmSpec, Long, Order, Profile};
use crate::{
    egress::{LinkSpec, queues::Queues, reprofiling::Reprofiling},
    packet::Packet,
};

impl Profile {
    pub(in crate::egress) fn new(class: &ClassSpec, spec: AqmSpec, link: &LinkSpec) -> Self {
        let (rate, frame) = (class.guarantee.rate, u64::from(link.max_cost()));
        let guarantee = (rate.0 > 0).then(|| TokenBucket::new(rate, class.burst.max(frame) + frame));
        Profile { spec, guarantee, long: Long::new(class, spec.law, link) }
    }
}

impl Aqm {
    /// A class whose guarantee changes is forgiven what it has sent, which was counted at the old rate. What it has
    /// queued counts at the new one. Its kind of AQM stays the same.
    pub(in crate::egress) fn reprofile(&mut self, new: &Reprofiling<Profile>) {
        for (class_id, profile) in new.add_to(&mut self.profiles) {
            let class = &mut self.classes[class_id];
            let old = std::mem::replace(&mut class.profile, profile);
            if self.profiles[old].guarantee != self.profiles[class.profile].guarantee {
                class.fill = BucketState::default();
            }
        }
    }
}

impl<P: Packet> Queues<P> {
    /// Lets a backlogged class carry on from where it was under the `old` AQM, if its settings are the same. Its flows
    /// have been adopted.
    pub(in crate::egress) fn inherit_aqm(&mut self, class_id: ClassId, old: &Aqm) -> Option<()> {
        let (aqm, before) = (self.policy.aqm.as_mut()?, old.classes.get(class_id)?);
        let class = &mut aqm.classes[class_id];
        let (profile, old_profile) = (aqm.profiles.get(class.profile)?, old.profiles.get(before.profile)?);
        (profile.spec == old_profile.spec).then_some(())?;
        class.overload = before.overload;
        if profile.guarantee == old_profile.guarantee {
            class.fill = before.fill;
        }
        let mut slot = self.classes[class_id].head;
        while let Some(next) = self.behind(slot) {
            let aqm = self.policy.aqm.as_mut()?;
            let state = match before.order {
                Order::Whole(codel) => codel,
                Order::Split(_) => old.flows.state_of(next)?,
            };
            if let Order::Whole(codel) = &mut aqm.classes[class_id].order {
                *codel = state;
                break;
            }
            aqm.flows.set_state(next, state);
            slot = next;
        }
        Some(())
    }
}
