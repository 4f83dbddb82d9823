//! Sets of ports.

/// A set of ports: bit `n` is port `n`.
pub type PortMask = u64;
