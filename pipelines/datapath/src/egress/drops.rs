//! Drops packets that are already queued, and keeps the discipline informed.

use fairswitch_sched::{AnyDiscipline, ClassId, Discipline};
use fairswitch_units::Time;

use super::queues::{Queues, Slot};
use crate::packet::{DropReason, Packet};

/// Drops the packet in `slot`, and the rest of its video frame.
#[inline(never)]
pub(super) fn drop_queued<P: Packet>(
    discipline: &mut AnyDiscipline,
    queues: &mut Queues<P>,
    class_id: ClassId,
    slot: Slot,
    reason: DropReason,
    now: Time,
) {
    if let (Some(frames), DropReason::Late) = (&mut queues.policy.frames, reason) {
        frames.note_late(class_id, queues.classes[class_id].bytes, now);
    }
    remove(discipline, queues, class_id, slot, reason, now);
    purge(discipline, queues, now);
}

/// Drops what is queued of the video frames that have lost a packet.
pub(super) fn purge<P: Packet>(discipline: &mut AnyDiscipline, queues: &mut Queues<P>, now: Time) {
    while let Some((class_id, slot)) = queues.policy.frames.as_mut().and_then(|frames| frames.next_to_purge())
    {
        remove(discipline, queues, class_id, slot, DropReason::Frame, now);
    }
}

fn remove<P: Packet>(
    discipline: &mut AnyDiscipline,
    queues: &mut Queues<P>,
    class_id: ClassId,
    slot: Slot,
    reason: DropReason,
    now: Time,
) {
    if let Some(aware) = discipline.arrival_aware() {
        aware.withdrawn(class_id, &queues.describe(slot));
    }
    let was_head = slot == queues.classes[class_id].head;
    queues.discard(class_id, slot, reason);
    let next = queues.head(class_id).filter(|_| was_head);
    if was_head {
        discipline.head_dropped(class_id, next.as_ref(), now);
    }
    // A head is in no flow's list, so the packet that takes its place leaves its own.
    queues.remove_from_flow(class_id, next.map_or(slot, |head| head.slot));
}
