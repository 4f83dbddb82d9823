//! Discarding video by whole frames (the thesis's PPD and APPD). A frame is the packets of one RTP
//! stream with one timestamp.
//!
//! When one packet of a frame is dropped, all the rest of it is. A class is under pressure when its
//! queue is at its limit, or holds more than has been getting through within its `delay`. Frames that
//! have not started to leave then go first, the least important first, and for a while afterwards lesser
//! frames are turned away earlier, which leaves room for the frames that matter to finish.

mod streams;

use fairswitch_sched::{
    ClassId, ClassSpec, ClassSpecSource, Head, SharedClassSpecs, Timing,
    parts::{Links, Table},
};
use fairswitch_units::{Nanos, Time};

use self::streams::{STREAMS, Streams};
use super::{LinkSpec, queues::Slot};
use crate::wire::{FrameImportance, RtpPacket};

type FrameId = u32;
const NONE: u32 = u32::MAX;

/// The kinds of [`FrameImportance`].
const RANKS: usize = 3;
/// How long pressure is remembered. The estimate of what gets through doubles in this time.
const MEMORY: Nanos = Nanos::SECOND;
/// Under pressure, a new frame of each importance is taken while the queue is below so many eighths.
const EIGHTHS: [u64; RANKS] = [3, 5, u64::MAX];

/// What tells the importance of a video frame.
#[derive(Clone, Copy, Debug)]
pub enum ImportanceBy {
    H264,
    Dscp,
}

#[derive(Clone, Copy, Debug)]
struct Frame {
    class_id: ClassId,
    /// Its queued packets, in order.
    first: Slot,
    last: Slot,
    /// Its packets that hold a slot, and one more while it is its stream's latest.
    references: u32,
    /// `None` until a packet has shown it; until then it is treated as a key frame.
    importance: Option<FrameImportance>,
    /// Whether it has been held against the pressure, which is done once its importance is known.
    is_judged: bool,
    has_started: bool,
    is_doomed: bool,
}

impl Frame {
    const fn new(class_id: ClassId) -> Frame {
        Frame {
            class_id,
            first: NONE,
            last: NONE,
            references: 1,
            importance: None,
            is_judged: false,
            has_started: false,
            is_doomed: false,
        }
    }

    fn rank(&self) -> usize {
        self.importance.unwrap_or(FrameImportance::Key) as usize
    }
}

#[derive(Clone, Debug)]
struct Video {
    kind: ImportanceBy,
    timing: Option<Timing>,
    /// The backlog that gets through in time: what its contract covers, the latest estimate, and all that
    /// the link could send.
    room: [u64; 3],
    estimated_at: Time,
    pressure_until: Time,
}

impl Video {
    fn room(&self, now: Time) -> u64 {
        let [_, estimate, most] = self.room;
        let grown = u128::from(estimate) * u128::from((now - self.estimated_at).0) / u128::from(MEMORY.0);
        estimate.saturating_add(grown.try_into().unwrap_or(u64::MAX)).min(most)
    }

    /// How many eighths of its room `backlog` takes. What `jitter` holds back is no sign of pressure, so it is left out of
    /// both. It is reckoned from how long the `head` has waited, as if the packets had come evenly.
    fn eighths(&self, backlog: u64, head: Option<Head>, now: Time) -> u64 {
        let eighths = 8.0 * backlog as f64 / self.room(now).max(1) as f64;
        let Some(timing) = self.timing.filter(|timing| timing.hold_time().0 > 0) else {
            return eighths as u64;
        };
        let Some(head) = head else { return 0 };
        let waited = (now - head.arrival).0;
        let released =
            waited.saturating_sub(timing.hold_time().0 + head.slack.0) as f64 / waited.max(1) as f64;
        (eighths * released * timing.delay.0 as f64 / timing.window_length().0 as f64) as u64
    }
}

pub(crate) struct Frames {
    streams: Streams,
    frames: Table<Frame>,
    /// The frames that have packets queued and have sent none, in a list for each class and importance.
    unstarted: Links,
    free: Vec<FrameId>,
    /// By slot: the packet's frame, and the next packet of that frame.
    members: Vec<(FrameId, Slot)>,
    /// By class id.
    videos: Vec<Option<Box<Video>>>,
    /// Doomed frames that still have packets queued.
    to_purge: Vec<FrameId>,
}

impl Frames {
    /// `None` if no class has `frames`.
    pub(super) fn new(
        link: &LinkSpec,
        classes: &SharedClassSpecs,
        kinds: &[Option<ImportanceBy>],
    ) -> Option<Box<Frames>> {
        let video = |(class, kind): (&ClassSpec, &Option<ImportanceBy>)| {
            let most = class.timing.map_or(u64::MAX, |timing| {
                link.rate.compute_size_in(timing.delay).0 + u64::from(link.max_cost())
            });
            let room = [
                class.max_conforming_backlog_bytes.max(link.max_cost().into()),
                most,
                most.max(class.max_conforming_backlog_bytes),
            ];
            Some(Box::new(Video {
                kind: (*kind)?,
                timing: class.timing,
                room,
                estimated_at: Time::ZERO,
                pressure_until: Time::ZERO,
            }))
        };
        let count = link.slots() + STREAMS + 1;
        (!kinds.is_empty()).then(|| {
            Box::new(Frames {
                streams: Streams::new(),
                frames: Table::filled(Frame::new(0), count),
                unstarted: Links::new(count, RANKS * classes.class_count()),
                free: (0..count as FrameId).rev().collect(),
                members: vec![(NONE, NONE); link.slots()],
                videos: classes.iter().zip(kinds).map(video).collect(),
                to_purge: Vec::with_capacity(count),
            })
        })
    }

    pub(super) fn follows(&self, class_id: ClassId) -> bool {
        self.videos[class_id as usize].is_some()
    }

    /// Notes which frame the packet that is about to get `slot` belongs to, if any.
    pub(super) fn identify(&mut self, class_id: ClassId, slot: Slot, bytes: &[u8], length: usize) {
        let Some((video, rtp)) = self.videos[class_id as usize]
            .as_ref()
            .and_then(|video| Some((video, RtpPacket::parse(bytes, length, class_id.into())?)))
        else {
            return;
        };
        let importance = match video.kind {
            ImportanceBy::H264 => rtp.get_h264_importance(),
            ImportanceBy::Dscp => Some(rtp.get_dscp_importance()),
        };
        let id = self.streams.frame_of(rtp.stream_hash, rtp.timestamp).unwrap_or_else(|| {
            let id = self.free.pop().expect("there is a frame for each slot and each stream");
            self.frames[id] = Frame::new(class_id);
            self.streams
                .begin(rtp.stream_hash, rtp.timestamp, id)
                .into_iter()
                .for_each(|displaced| self.release(displaced));
            id
        });
        self.frames[id].references += 1;
        self.members[slot as usize] = (id, NONE);
        if importance > self.frames[id].importance {
            let was_listed = self.unlist(id);
            self.frames[id].importance = importance;
            if was_listed {
                self.enlist(id);
            }
        }
    }

    #[cfg(feature = "testing")]
    pub(super) fn is_fully_released(&self) -> bool {
        self.free.len() >= self.members.len()
    }

    fn release(&mut self, id: FrameId) {
        self.frames[id].references -= 1;
        if self.frames[id].references == 0 {
            self.free.push(id);
        }
    }

    fn enlist(&mut self, id: FrameId) {
        let frame = self.frames[id];
        self.unstarted.push_back(RANKS * frame.class_id as usize + frame.rank(), id);
    }

    fn unlist(&mut self, id: FrameId) -> bool {
        self.unstarted.is_listed(id).then(|| self.unstarted.remove(id)).is_some()
    }

    fn frame_at(&self, slot: Slot) -> Option<FrameId> {
        Some(self.members[slot as usize].0).filter(|&id| id != NONE)
    }

    fn doom(&mut self, id: FrameId) {
        self.unlist(id);
        let frame = &mut self.frames[id];
        if !std::mem::replace(&mut frame.is_doomed, true) && frame.first != NONE {
            frame.references += 1;
            self.to_purge.push(id);
        }
    }

    /// Whether the arrival in `slot` is to be dropped for its frame's sake. `fullness` is how many eighths
    /// of its limit the queue would hold with it, and `backlog` how many bytes. `head` is the queue's.
    pub(super) fn turns_away(
        &mut self,
        slot: Slot,
        fullness: u64,
        backlog: u64,
        head: Option<Head>,
        now: Time,
    ) -> bool {
        let Some(id) = self.frame_at(slot) else { return false };
        let frame = &mut self.frames[id];
        let is_new = frame.importance.is_some()
            && !std::mem::replace(&mut frame.is_judged, true)
            && !frame.has_started;
        let is_crowded = self.videos[frame.class_id as usize].as_ref().is_some_and(|video| {
            now < video.pressure_until
                && backlog > video.room[0]
                && fullness.max(video.eighths(backlog, head, now)) >= EIGHTHS[frame.rank()]
        });
        frame.is_doomed || (is_new && is_crowded)
    }

    /// Whether `backlog` bytes are more than `class_id` gets through in time. `slack` is the link's work in the
    /// time that the last of them has brought along.
    pub(super) fn exceeds_room(&self, class_id: ClassId, backlog: u64, slack: u64, now: Time) -> bool {
        self.videos[class_id as usize]
            .as_ref()
            .is_some_and(|video| backlog > video.room(now).saturating_add(slack))
    }

    /// Dooms a frame to make room for the arrival in `slot`, and says whether there was one: the newest of
    /// the least important that have not started. It must matter less than the arrival's own frame or, if
    /// that has started, no more.
    pub(super) fn shed_for(&mut self, class_id: ClassId, slot: Slot, now: Time) -> bool {
        let own = self
            .frame_at(slot)
            .map(|id| self.frames[id])
            .map_or(RANKS, |frame| frame.rank() + usize::from(frame.has_started));
        let Some(video) = &mut self.videos[class_id as usize] else { return false };
        video.pressure_until = now + MEMORY;
        let victim = (0..own).find_map(|rank| self.unstarted.last(RANKS * class_id as usize + rank));
        victim.map(|id| self.doom(id)).is_some()
    }

    /// The arrival in `slot` has joined its queue.
    pub(super) fn queued(&mut self, slot: Slot) {
        let Some(id) = self.frame_at(slot) else { return };
        let frame = &mut self.frames[id];
        let last = std::mem::replace(&mut frame.last, slot);
        if frame.first != NONE {
            self.members[last as usize].1 = slot;
        } else {
            frame.first = slot;
            if !frame.has_started {
                self.enlist(id);
            }
        }
    }

    /// The head in `slot` is on its way to the wire.
    pub(super) fn sent(&mut self, slot: Slot) {
        let Some(id) = self.frame_at(slot) else { return };
        self.unlist(id);
        (self.frames[id].has_started, self.frames[id].first) = (true, self.members[slot as usize].1);
        self.members[slot as usize].0 = NONE;
        self.release(id);
    }

    /// The packet in `slot` has been dropped, and takes its frame with it.
    pub(super) fn dropped(&mut self, slot: Slot) {
        let Some(id) = self.frame_at(slot) else { return };
        self.doom(id);
        self.members[slot as usize].0 = NONE;
        self.release(id);
    }

    /// A packet of `class_id` was late with `backlog` bytes behind it, so less than that gets through in time.
    pub(super) fn note_late(&mut self, class_id: ClassId, backlog: u64, now: Time) {
        if let Some(video) = &mut self.videos[class_id as usize] {
            // The packets that were already waiting at the last estimate tell nothing new.
            let delay = video.timing.map_or(Nanos(0), |timing| timing.delay);
            if video.estimated_at > Time::ZERO && now < video.estimated_at + delay {
                return;
            }
            let room = video.room(now);
            // What is behind a late packet can be little by chance, so the estimate falls in steps.
            video.room[1] = (backlog - backlog / 8).clamp(room / 2, room).max(video.room[0]);
            (video.estimated_at, video.pressure_until) = (now, now + MEMORY);
        }
    }

    /// A queued packet of a doomed frame.
    pub(super) fn next_to_purge(&mut self) -> Option<(ClassId, Slot)> {
        while let Some(&id) = self.to_purge.last() {
            let Frame { class_id, first, .. } = self.frames[id];
            if first == NONE {
                self.to_purge.pop();
                self.release(id);
                continue;
            }
            let (owner, next) = self.members[first as usize];
            self.frames[id].first = next;
            if owner == id {
                return Some((class_id, first));
            }
        }
        None
    }
}
