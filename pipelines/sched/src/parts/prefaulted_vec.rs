//! Preallocation of vectors that grow on the data path.

/// Returns an empty vector of `capacity` whose memory has been written, so that filling it causes no page fault.
/// `filler` must not be all zeros, which the allocator could provide without writing.
pub fn allocate_prefaulted_vec<T: Clone>(filler: T, capacity: usize) -> Vec<T> {
    let mut vector = std::hint::black_box(vec![filler; capacity]);
    vector.clear();
    vector
}
