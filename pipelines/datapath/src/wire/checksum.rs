//! The Internet checksum (RFC 1071).

/// The ones' complement sum of `start` and the 16-bit words of `bytes`.
#[inline]
pub(crate) fn compute_sum(start: u32, bytes: &[u8]) -> u16 {
    // The sum is the same in either byte order, up to a swap, so it is taken in the machine's.
    let (words, remainder) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..remainder.len()].copy_from_slice(remainder);
    let total: u64 = words.iter().chain([&last]).map(|&word| u64::from(u32::from_ne_bytes(word))).sum();
    fold_carries(u64::from(u16::from_be(fold_carries(total))) + u64::from(start))
}

/// Returns the checksum of `bytes`, given the partial sum `start`. If `is_udp`, 0 becomes 0xffff, since 0 means no
/// checksum.
pub(crate) fn compute_checksum(start: u32, bytes: &[u8], is_udp: bool) -> u16 {
    match !compute_sum(start, bytes) {
        0 if is_udp => 0xffff,
        checksum => checksum,
    }
}

#[inline]
fn fold_carries(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}
