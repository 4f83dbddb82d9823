//! A map from class ids to records.

use fairswitch_sched::ClassId;

/// Records indexed by class id. They are boxed, so that a class without a record costs only a pointer.
pub(super) struct ClassMap<T>(Vec<Option<Box<T>>>);

impl<T> Default for ClassMap<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ClassMap<T> {
    pub(super) fn get(&self, class_id: ClassId) -> Option<&T> {
        self.0.get(class_id as usize)?.as_deref()
    }

    pub(super) fn get_mut(&mut self, class_id: ClassId) -> Option<&mut T> {
        self.0.get_mut(class_id as usize)?.as_deref_mut()
    }

    /// Returns the record of `class_id`, calling `create` first if the class has none.
    pub(super) fn get_or_insert_with(&mut self, class_id: ClassId, create: impl FnOnce() -> T) -> &mut T {
        let index = class_id as usize;
        if index >= self.0.len() {
            self.0.resize_with(index + 1, || None);
        }
        self.0[index].get_or_insert_with(|| Box::new(create()))
    }

    pub(super) fn remove(&mut self, class_id: ClassId) {
        if let Some(record) = self.0.get_mut(class_id as usize) {
            *record = None;
        }
    }
}
