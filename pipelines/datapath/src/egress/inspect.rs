//! What happens to a packet before it is queued: the MTU check, the meter and marker, the due-date tag, and the
//! cost of the frame as it will leave.

use fairswitch_sched::ClassId;

use super::{
    batch::{Batch, Descriptor, Flag},
    queues::Queues,
};
use crate::{
    packet::{DropReason, Packet},
    wire::{ETHERNET_HEADER_LENGTH, EthernetHeader, due_date},
};

impl<P: Packet> Queues<P> {
    /// Prepares the packets of `batch`, and drops those that are refused.
    #[inline(never)]
    pub(super) fn inspect(&mut self, batch: &mut Batch<P>) {
        batch.retain(|packet, class_id, descriptor| {
            let Err(reason) = self.condition(packet, class_id, descriptor) else { return true };
            self.cold.count_drops(class_id, reason, 1);
            false
        });
    }

    /// Prepares one packet, or says why it is refused.
    pub(super) fn condition(
        &mut self,
        packet: &mut P,
        class_id: ClassId,
        descriptor: &mut Descriptor,
    ) -> Result<(), DropReason> {
        let (length, longest) = (packet.length(), self.link.mtu + ETHERNET_HEADER_LENGTH as u32);
        let tags = || {
            EthernetHeader::parse(packet.bytes())
                .map_or(0, |link| link.vlan_tags.iter().flatten().count() as u32)
        };
        if length > longest && length > longest + 4 * tags() {
            return Err(DropReason::Oversize);
        }
        // A frame that only looks tagged gets a tag too, or the neighbour would trust and remove a host's bytes.
        let needs_tag = self.link.sends_due_dates
            && (self.policy.delay(class_id).is_some() || due_date::has_tag_ethertype(packet.bytes()));
        if let Some(Some(conditioner)) = self.policy.conditioners.get(class_id as usize) {
            let cost = self.link.cost(length + u32::from(needs_tag) * due_date::TAG_LENGTH);
            conditioner.apply(packet, cost, descriptor.arrival, &mut self.cold.special[class_id].meter)?;
        }
        let is_tagged = needs_tag && due_date::insert_tag(packet).map_err(|_| DropReason::NoBuffer)?;
        descriptor.add_if(Flag::Tagged, is_tagged);
        descriptor.resize(packet.length(), self.link.cost(packet.length()));
        Ok(())
    }
}
