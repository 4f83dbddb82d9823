//! Deduplicated storage for the specs of a port's classes.

use std::{
    hash::BuildHasher,
    ops::{Index, IndexMut},
    sync::Arc,
};

use foldhash::{HashMap, quality::FixedState};

use crate::{ClassId, ClassSpec};

/// Read access to a port's class specs by id, independent of their storage.
pub trait ClassSpecSource {
    /// Returns the number of class ids, including unused ones.
    fn class_count(&self) -> usize;

    /// Returns a copy of the spec of `class_id`.
    fn get_spec(&self, class_id: ClassId) -> ClassSpec;
}

impl<T: AsRef<[ClassSpec]> + ?Sized> ClassSpecSource for T {
    fn class_count(&self) -> usize {
        self.as_ref().len()
    }

    fn get_spec(&self, class_id: ClassId) -> ClassSpec {
        self.as_ref()[class_id as usize].clone()
    }
}

/// Copy-on-write specs, indexed by class id. Specs that differ only in `rank` can share one allocation.
///
/// In a borrowed spec, `rank` indicates only whether the class is live. [`ClassSpecSource::get_spec`] and
/// [`SharedClassSpecs::rank`] return the actual rank.
pub struct SharedClassSpecs {
    specs: Vec<Arc<ClassSpec>>,
    ranks: Vec<u32>,
}

/// Returns a hash of the fields of `spec` in which classes commonly differ.
fn compute_fingerprint(spec: &ClassSpec) -> u64 {
    let flags = [spec.is_live(), spec.is_parent, spec.has_aqm, spec.is_reordered];
    let fields = [
        u64::from(spec.parent.unwrap_or(ClassId::MAX)) << 32 | u64::from(spec.priority),
        u64::from(spec.buffer_reservation.packets) << 32 | u64::from(spec.limit.packets),
        flags.into_iter().fold(0, |bits, flag| bits << 1 | u64::from(flag)),
        spec.weight.to_bits(),
        spec.min_rate().0,
        spec.max_rate.map_or(0, |rate| rate.0),
        spec.burst,
        spec.limit.bytes,
        spec.guarantee.latency.0,
    ];
    FixedState::default().hash_one(fields)
}

impl SharedClassSpecs {
    /// Creates `count` ids that all share `unused_spec`.
    pub fn new(unused_spec: ClassSpec, count: usize) -> Self {
        Self {
            ranks: vec![unused_spec.rank; count],
            specs: std::iter::repeat_n(Arc::new(unused_spec), count).collect(),
        }
    }

    /// Returns the index of `class_id` in the configuration, or [`ClassSpec::REMOVED_RANK`].
    pub fn rank(&self, class_id: ClassId) -> u32 {
        self.ranks[class_id as usize]
    }

    /// Replaces the spec and the rank of `class_id` with those of `spec`.
    pub fn set(&mut self, class_id: ClassId, spec: ClassSpec) {
        self.ranks[class_id as usize] = spec.rank;
        let rank = if spec.is_live() { 0 } else { ClassSpec::REMOVED_RANK };
        self.specs[class_id as usize] = Arc::new(ClassSpec { rank, ..spec });
    }

    /// Returns the specs in class id order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &ClassSpec> + Clone {
        self.specs.iter().map(|spec| &**spec)
    }

    /// Returns copies of all specs with their actual ranks, as [`crate::Level`] requires.
    pub fn to_vec(&self) -> Vec<ClassSpec> {
        (0..self.specs.len() as ClassId).map(|class_id| self.get_spec(class_id)).collect()
    }

    /// Makes equal specs among `class_ids` share one allocation. A spec is compared only with the first one that has
    /// its fingerprint, so some duplicates can remain.
    pub fn deduplicate_specs(&mut self, class_ids: impl Iterator<Item = ClassId>) {
        // Allocate all shared specs before freeing any old one. Scattered among freed blocks, each would pin a page.
        let mut specs_by_fingerprint: HashMap<u64, Arc<ClassSpec>> = HashMap::default();
        let shared = class_ids.map(|class_id| {
            let current = &self.specs[class_id as usize];
            let candidate = specs_by_fingerprint
                .entry(compute_fingerprint(current))
                .or_insert_with(|| Arc::new(ClassSpec::clone(current)));
            (class_id, Arc::clone(if candidate == current { candidate } else { current }))
        });
        for (class_id, spec) in shared.collect::<Vec<_>>() {
            self.specs[class_id as usize] = spec;
        }
    }
}

impl ClassSpecSource for SharedClassSpecs {
    fn class_count(&self) -> usize {
        self.specs.len()
    }

    #[inline]
    fn get_spec(&self, class_id: ClassId) -> ClassSpec {
        ClassSpec { rank: self.rank(class_id), ..self[class_id as usize] }
    }
}

impl Index<usize> for SharedClassSpecs {
    type Output = ClassSpec;

    #[inline]
    fn index(&self, class_id: usize) -> &ClassSpec {
        &self.specs[class_id]
    }
}

impl IndexMut<usize> for SharedClassSpecs {
    #[inline]
    fn index_mut(&mut self, class_id: usize) -> &mut ClassSpec {
        Arc::make_mut(&mut self.specs[class_id])
    }
}

#[cfg(test)]
mod tests {
    use fairswitch_units::Rate;

    use super::*;
    use crate::Link;

    #[test]
    fn equal_specs_are_shared_and_copied_on_write() {
        let base_spec = ClassSpec::with_weight(1.0, &Link::ethernet(Rate(1_000_000)));
        let mut expected: Vec<_> =
            [3, 2, 1, ClassSpec::REMOVED_RANK].map(|rank| ClassSpec { rank, ..base_spec }).into();
        // The fingerprint excludes this field.
        expected[2].lead_share = 0.25;
        let mut specs = SharedClassSpecs::new(base_spec, expected.len());
        for (spec, class_id) in expected.iter().zip(0..) {
            specs.set(class_id, spec.clone());
        }
        specs.deduplicate_specs(0..4);
        assert_eq!(specs.to_vec(), expected);
        assert!(std::ptr::eq(&specs[0], &specs[1]) && !specs[3].is_live());

        specs[1].weight = 2.0;
        expected[1].weight = 2.0;
        assert_eq!(specs.to_vec(), expected);
    }
}
