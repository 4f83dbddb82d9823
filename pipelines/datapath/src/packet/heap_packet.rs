//! A packet on the heap, for driving the data path in virtual time without DPDK.

use std::rc::Rc;

use super::handle::Packet;

/// A frame on the heap, with a `label` that the data path carries but never reads.
#[derive(Clone, Debug)]
pub struct HeapPacket<L> {
    /// The frame's bytes, or only a prefix if a capture truncated the frame.
    pub data: Rc<Vec<u8>>,
    /// The length of the whole frame in bytes.
    pub length: u32,
    /// The caller's metadata. [`Packet::share`] clones it.
    pub label: L,
}

impl<L: Clone> Packet for HeapPacket<L> {
    fn bytes(&self) -> &[u8] {
        &self.data
    }

    fn length(&self) -> u32 {
        self.length
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        Some(Rc::make_mut(&mut self.data).as_mut_slice())
    }

    fn grow_front(&mut self, count: usize) -> Option<&mut [u8]> {
        Rc::make_mut(&mut self.data).splice(..0, std::iter::repeat_n(0, count));
        self.length = self.length.saturating_add(count as u32);
        self.bytes_mut()
    }

    fn trim_front(&mut self, count: usize) {
        Rc::make_mut(&mut self.data).drain(..count);
        self.length -= count as u32;
    }

    fn pad_to(&mut self, length: u32) -> bool {
        // A truncated frame only gets a larger `length`, since `data` does not reach its end.
        if self.length < length && self.data.len() == self.length as usize {
            Rc::make_mut(&mut self.data).resize(length as usize, 0);
        }
        self.length = self.length.max(length);
        true
    }

    fn share(&self) -> Self {
        self.clone()
    }
}

impl<L: Default> From<Vec<u8>> for HeapPacket<L> {
    fn from(data: Vec<u8>) -> Self {
        Self { length: data.len() as u32, data: Rc::new(data), label: L::default() }
    }
}
