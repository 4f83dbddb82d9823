//! The per-packet metadata by which the lab identifies a packet at egress.

use fairswitch_units::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum VideoFrameType {
    I = 1,
    P = 2,
    B = 3,
}

/// A packet's position in a video frame. From the most significant bit: 12 bits of frame number, 2 bits of frame type
/// (0 if not video), a first-packet flag and a last-packet flag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct VideoTag(u16);

impl VideoTag {
    pub(super) fn new(number: u64, kind: VideoFrameType, first: bool, last: bool) -> VideoTag {
        VideoTag((number as u16) << 4 | (kind as u16) << 2 | u16::from(first) << 1 | u16::from(last))
    }

    pub(crate) fn frame_type(self) -> Option<VideoFrameType> {
        [None, Some(VideoFrameType::I), Some(VideoFrameType::P), Some(VideoFrameType::B)]
            [usize::from(self.0 >> 2 & 3)]
    }

    pub(crate) fn frame_number(self) -> u16 {
        self.0 >> 4
    }

    pub(crate) fn is_first(self) -> bool {
        self.0 & 2 != 0
    }

    pub(crate) fn is_last(self) -> bool {
        self.0 & 1 != 0
    }
}

/// The send time and identity of a generated packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PacketStamp {
    pub(crate) send_time: Time,
    pub(crate) sequence: u32,
    /// Identifies one of the `count` instances of one source.
    pub(crate) stream_id: u16,
    /// The packet's expected egress classes, as an id in `RouteTable`. The `gen` command stores its run id here
    /// instead.
    pub(crate) route_id: u16,
    pub(crate) video_tag: VideoTag,
    /// The TCP header length in bytes, or 0 for other packets. This field and the following ones are not encoded in
    /// frames.
    pub(crate) tcp_header_length: u8,
    pub(crate) is_ack: bool,
    pub(crate) connection_id: u32,
}

/// On a DPDK port the stamp is encoded in the last `ENCODED_BYTES` of the frame.
#[cfg(feature = "dpdk")]
impl PacketStamp {
    const ENCODED_BYTES: usize = 18;

    /// Encodes the stamp at the end of `frame`, unless `frame` is too short.
    pub(crate) fn write_to_frame(&self, frame: &mut [u8]) {
        if let Some(bytes) = frame.last_chunk_mut::<{ PacketStamp::ENCODED_BYTES }>() {
            bytes[..8].copy_from_slice(&self.send_time.0.to_le_bytes());
            bytes[8..12].copy_from_slice(&self.sequence.to_le_bytes());
            bytes[12..].copy_from_slice(
                [self.stream_id, self.route_id, self.video_tag.0].map(u16::to_le_bytes).as_flattened(),
            );
        }
    }

    /// Decodes the stamp at the end of `frame`. Returns `None` if `frame` is too short. Does not check that the bytes
    /// are a stamp.
    pub(crate) fn from_frame(frame: &[u8]) -> Option<PacketStamp> {
        let (send_time, tail) = frame.last_chunk::<{ PacketStamp::ENCODED_BYTES }>()?.split_first_chunk()?;
        let (sequence, tail) = tail.split_first_chunk()?;
        let [stream_id, route_id, video_tag] =
            [0, 2, 4].map(|offset| u16::from_le_bytes([tail[offset], tail[offset + 1]]));
        Some(PacketStamp {
            send_time: Time(u64::from_le_bytes(*send_time)),
            sequence: u32::from_le_bytes(*sequence),
            stream_id,
            route_id,
            video_tag: VideoTag(video_tag),
            ..PacketStamp::default()
        })
    }
}
