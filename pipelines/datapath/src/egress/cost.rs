//! What a frame costs: the bytes that it takes on the link, which every rate, burst and limit counts.

use serde::{Deserialize, Serialize};

/// Ethernet pads shorter frames.
pub const MIN_FRAME: u32 = 60;
/// An ATM cell, and the part of it that is payload. A frame's last cell is sent whole.
const CELL: u64 = 53;
const CELL_PAYLOAD: u64 = 48;
/// PTM puts a sync byte before each block of this many bytes.
const BLOCK_PAYLOAD: u64 = 64;

/// The cells or blocks that a DSL line cuts frames into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Framing {
    Atm,
    Ptm,
}

/// How a link wraps each frame: the port's keys `overhead`, `min_cost` and `framing`, which apply in that order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encapsulation {
    /// It is negative if the link carries less than the frame, as one does that strips the Ethernet header.
    pub overhead: i32,
    pub min_cost: u32,
    pub framing: Option<Framing>,
}

impl Encapsulation {
    /// The cost of a frame of `length`. It is never 0, and never less for a longer frame.
    #[inline]
    pub fn cost(self, length: u32) -> u32 {
        let padded = u64::from(length.max(MIN_FRAME));
        let carried = padded.saturating_add_signed(self.overhead.into()).max(self.min_cost.max(1).into());
        let cost = match self.framing {
            None => carried,
            Some(Framing::Atm) => CELL * carried.div_ceil(CELL_PAYLOAD),
            Some(Framing::Ptm) => carried + carried.div_ceil(BLOCK_PAYLOAD),
        };
        cost.try_into().unwrap_or(u32::MAX)
    }

    /// Whether every frame costs just its padded length and the overhead.
    pub(super) fn is_plain(self) -> bool {
        self.framing.is_none() && MIN_FRAME.checked_add_signed(self.overhead) == Some(self.cost(0))
    }

    /// The cost of a frame on a link that [is plain](Self::is_plain).
    #[inline(always)]
    pub(super) fn plain_cost(self, length: u32) -> u32 {
        length.max(MIN_FRAME).wrapping_add_signed(self.overhead)
    }
}

#[cfg(test)]
mod tests {
    use super::{
        Framing::{Atm, Ptm},
        *,
    };

    #[test]
    fn padding_comes_first_then_the_overhead_then_the_minimum_and_last_the_framing() {
        for (overhead, min_cost, framing, length, cost) in [
            (24, 0, None, 42, 84),
            (-14, 0, None, 42, 46),
            (-14, 0, None, 1514, 1500),
            (4, 100, None, 96, 100),
            (4, 100, None, 97, 101),
            // 96 bytes fill two cells, and one more takes a third.
            (-4, 0, Some(Atm), 100, 106),
            (-4, 0, Some(Atm), 101, 159),
            (-12, 0, Some(Atm), 14, 53),
            (-12, 49, Some(Atm), 14, 106),
            // 128 bytes fill two blocks, and one more takes a third sync byte.
            (8, 0, Some(Ptm), 120, 130),
            (8, 0, Some(Ptm), 121, 132),
            (0, 65, Some(Ptm), 60, 67),
        ] {
            let link = Encapsulation { overhead, min_cost, framing };
            assert_eq!(link.cost(length), cost, "{length} bytes on {link:?}");
        }
    }

    #[test]
    fn a_cost_is_never_zero_and_never_wraps_and_the_shortcut_agrees_with_it() {
        for framing in [None, Some(Atm), Some(Ptm)] {
            for overhead in [-1024, -61, -60, -59, 0, 24, 1024] {
                for min_cost in [0, 1, 84, 85, 1024] {
                    let link = Encapsulation { overhead, min_cost, framing };
                    let costs: Vec<u32> =
                        (0..=9242).chain([u32::MAX]).map(|length| link.cost(length)).collect();
                    // A queue entry has 16 bits for the cost of the longest frame that any port sends.
                    assert!(costs[0] > 0 && costs.is_sorted() && costs[9242] <= u16::MAX.into(), "{link:?}");
                    let agrees = (0..=9242).all(|length| link.plain_cost(length) == link.cost(length));
                    assert_eq!(link.is_plain(), agrees, "{link:?}");
                }
            }
        }
    }
}
