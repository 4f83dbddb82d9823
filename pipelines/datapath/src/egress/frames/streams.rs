//! The latest frame of each RTP stream, in a table of fixed size. A stream that does not fit displaces
//! the one in its set that has gone longest without a new frame.

use super::FrameId;

const WAYS: usize = 4;
pub(super) const STREAMS: usize = 2048 * WAYS;

#[derive(Clone, Copy)]
struct Stream {
    identity: u64,
    timestamp: u32,
    frame: FrameId,
}

pub(super) struct Streams(Vec<[Option<Stream>; WAYS]>);

impl Streams {
    pub(super) fn new() -> Self {
        Self(vec![[None; WAYS]; STREAMS / WAYS])
    }

    pub(super) fn frame_of(&self, identity: u64, timestamp: u32) -> Option<FrameId> {
        let mut set = self.0[identity as usize % (STREAMS / WAYS)].iter().flatten();
        set.find(|stream| (stream.identity, stream.timestamp) == (identity, timestamp))
            .map(|stream| stream.frame)
    }

    /// Makes `frame` its stream's latest, and returns the frame that is no longer in the table.
    pub(super) fn begin(&mut self, identity: u64, timestamp: u32, frame: FrameId) -> Option<FrameId> {
        let set = &mut self.0[identity as usize % (STREAMS / WAYS)];
        let way = set
            .iter()
            .position(|stream| stream.is_some_and(|stream| stream.identity == identity))
            .unwrap_or(WAYS - 1);
        set[..=way].rotate_right(1);
        set[0].replace(Stream { identity, timestamp, frame }).map(|stream| stream.frame)
    }
}
