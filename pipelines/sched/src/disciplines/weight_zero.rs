//! Support for weight 0 in disciplines that divide by the weight. Classes of weight 0 bypass the discipline, and
//! share the link equally when it has nothing to send.

use fairswitch_units::Time;

use crate::{
    AnyDiscipline, ArrivalAware, ChannelAware, ClassId, Decision, Discipline, Head, Level, Weights,
    disciplines::{drr::Drr, wireless::csdp::Csdp},
};

/// Wraps `discipline` so that it never sees the classes of weight 0 in `level`. Those share the link equally when
/// `discipline` has nothing to send, and retry failed packets if it does. Returns `discipline` unchanged if there
/// are none.
pub fn weight_zero_last(level: &Level, mut discipline: AnyDiscipline) -> AnyDiscipline {
    if level.classes.iter().all(|class| class.weight > 0.0 || class.is_unused) {
        return discipline;
    }
    let is_zero_weight = level.each_weight().map(|weight| weight == 0.0).collect();
    if discipline.channel_aware().is_some() {
        AnyDiscipline::boxed(WeightZeroLast {
            weighted: discipline,
            zero_weight: Csdp::new(level),
            is_zero_weight,
        })
    } else {
        AnyDiscipline::boxed(WeightZeroLast {
            weighted: discipline,
            zero_weight: <Drr>::new(level),
            is_zero_weight,
        })
    }
}

/// Serves `weighted` with strict priority over `zero_weight`.
struct WeightZeroLast<D> {
    weighted: AnyDiscipline,
    zero_weight: D,
    is_zero_weight: Vec<bool>,
}

impl<D: Discipline> WeightZeroLast<D> {
    /// Returns the discipline that schedules `class_id`.
    fn select_discipline(&mut self, class_id: ClassId) -> &mut dyn Discipline {
        if self.is_zero_weight[class_id as usize] {
            &mut self.zero_weight
        } else {
            self.weighted.as_dyn_mut()
        }
    }
}

impl<D: Discipline> Discipline for WeightZeroLast<D> {
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.select_discipline(class_id).activate(class_id, head, now);
    }

    fn arrival_aware(&mut self) -> Option<&mut dyn ArrivalAware> {
        self.weighted.arrival_aware()?;
        Some(self)
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        self.weighted.channel_aware()?;
        Some(self)
    }

    fn credit(&self, class_id: ClassId) -> i64 {
        self.weighted.credit(class_id)
    }

    fn peek(&mut self, now: Time) -> Decision {
        match self.weighted.peek(now) {
            Decision::Idle => self.zero_weight.peek(now),
            Decision::Wait(time) => match self.zero_weight.peek(now) {
                Decision::Idle => Decision::Wait(time),
                Decision::Wait(other) => Decision::Wait(time.min(other)),
                peek => peek,
            },
            peek => peek,
        }
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.select_discipline(class_id).dequeued(class_id, cost, next, now);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.select_discipline(class_id).head_dropped(class_id, next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.weighted.set_weight(class_id, weight, weights);
    }
}

impl<D: Discipline> ChannelAware for WeightZeroLast<D> {
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time) {
        if let Some(target) = self.select_discipline(class_id).channel_aware() {
            target.failed(class_id, head, now);
        }
    }
}

impl<D: Discipline> ArrivalAware for WeightZeroLast<D> {
    fn enqueued(&mut self, class_id: ClassId, packet: &Head, now: Time) {
        if let Some(target) = self.select_discipline(class_id).arrival_aware() {
            target.enqueued(class_id, packet, now);
        }
    }

    fn withdrawn(&mut self, class_id: ClassId, packet: &Head) {
        if let Some(target) = self.select_discipline(class_id).arrival_aware() {
            target.withdrawn(class_id, packet);
        }
    }
}
