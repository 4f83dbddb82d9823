//! The event loop of all TCP senders and receivers in a scenario.
//!
//! An application is one of the `count` instances of a TCP source. A transfer is a connection with a fixed size; a bulk
//! flow sends until its source stops. A source with `off` idles between consecutive transfers.

use std::collections::HashMap;

use fairswitch_datapath::packet::HeapPacket;
use fairswitch_pipelines::ConfigError;
use fairswitch_units::Time;

use super::{
    application::TcpApplication,
    path::TcpPath,
    receiver::TcpReceiver,
    segment::{AckSegment, DataSegment},
    sender::TcpSender,
};
use crate::{
    event_queue::{EventKey, EventQueue},
    measure::{RunRecorder, TcpEvent},
    scenario::{Network, PortAddress, SourceKind},
    traffic::{PacketStamp, headers::FlowEndpoints},
};

/// Bounds memory when transfers arrive faster than they complete: further transfers are rejected.
const MAX_CONNECTIONS: usize = 65_536;
const DEFAULT_RECEIVE_WINDOW_BYTES: u64 = 4_000_000;

/// A scheduled event. Its destination is an application index for `OpenConnection`, and otherwise a connection id.
enum HostEvent {
    /// An application opens a connection.
    OpenConnection,
    /// A bulk flow's active interval ends.
    StopFlow,
    Timer,
    /// A frame reaches the first switch of its direction.
    FrameArrival(HeapPacket<PacketStamp>),
    /// An ACK reaches the sender.
    AckArrival(AckSegment),
}

/// The route id and stamp sequence numbers of one direction of a connection.
#[derive(Default)]
struct DirectionState {
    route: Option<u16>,
    last_ingress_sequence: u32,
    /// The stamp sequence number of the last packet that left the network.
    last_egress_sequence: u32,
}

/// Both endpoints of one open connection.
struct TcpConnection {
    application_index: usize,
    endpoints: FlowEndpoints,
    open_time: Time,
    /// The size of the transfer, or `None` for a bulk flow.
    transfer_bytes: Option<u64>,
    sender: TcpSender,
    receiver: TcpReceiver,
    /// The pending `Timer` event. It may precede both endpoints' deadlines, which avoids rescheduling it on every
    /// ACK.
    timer: Option<EventKey>,
    /// The data direction, then the ACK direction.
    directions: [DirectionState; 2],
}

impl TcpConnection {
    /// Returns the total payload bytes of the segments numbered below `number`.
    fn count_bytes_before(&self, number: u32, path: &TcpPath) -> u64 {
        (u64::from(number.saturating_sub(1)) * u64::from(path.mss))
            .min(self.transfer_bytes.unwrap_or(u64::MAX))
    }
}

/// All TCP applications and connections of a scenario, and their pending events.
pub(crate) struct TcpHosts<'a> {
    network: &'a Network<'a>,
    /// Each application with its stream id and its index into `paths`.
    applications: Vec<(TcpApplication<'a>, u16, usize)>,
    paths: Vec<TcpPath>,
    connections: HashMap<u32, TcpConnection>,
    last_connection_id: u32,
    events: EventQueue<HostEvent, u32>,
}

impl<'a> TcpHosts<'a> {
    /// Creates the hosts of the TCP sources of `network`. Returns `None` if there are none.
    pub(crate) fn new(network: &'a Network) -> Result<Option<Self>, ConfigError> {
        let settings = &network.scenario.settings;
        let mut stream_ids = 0..=u16::MAX;
        let mut applications = Vec::new();
        let mut paths = Vec::new();
        let mut events = EventQueue::new();
        for (index, source) in network.scenario.sources.iter().enumerate() {
            let copies = (0..source.copy_count()).zip(&mut stream_ids);
            if source.kind != SourceKind::Tcp {
                copies.for_each(drop);
                continue;
            }
            let path = TcpPath::new(network, index)
                .map_err(|error| error.with_list_entry("source", index, &source.name))?;
            for (copy, stream_id) in copies {
                let mut application =
                    TcpApplication::new(source, index, copy, settings.seed, settings.duration);
                if let Some(time) = application.schedule_first_connection(&path) {
                    events.schedule(applications.len() as u32, HostEvent::OpenConnection, time);
                }
                applications.push((application, stream_id, paths.len()));
            }
            paths.push(path);
        }
        let hosts = TcpHosts {
            network,
            applications,
            paths,
            connections: HashMap::new(),
            last_connection_id: 0,
            events,
        };
        Ok((!hosts.paths.is_empty()).then_some(hosts))
    }

    pub(crate) fn next_time(&self) -> Time {
        self.events.next_time()
    }

    /// Processes events due by `now` until a frame enters a switch, and returns its ingress port and the frame, which
    /// is already recorded in `recorder`. Returns `None` when no event is due.
    pub(crate) fn poll_frame(
        &mut self,
        now: Time,
        recorder: &mut RunRecorder,
    ) -> Option<(PortAddress, HeapPacket<PacketStamp>)> {
        while let Some((id, event)) = self.events.pop_due(now) {
            if let HostEvent::OpenConnection = event {
                self.open_connection(id as usize, now, recorder);
                continue;
            }
            let Some(connection) = self.connections.get_mut(&id) else { continue };
            let (ref application, stream_id, path) = self.applications[connection.application_index];
            let record_event = |event| recorder.record_tcp_event(application.source_index, event, now);
            match event {
                HostEvent::FrameArrival(mut frame) => {
                    let is_ack = frame.label.is_ack;
                    let ingress = match self.paths[path].ack_ingress_port {
                        Some(port) if is_ack => port,
                        _ => self.network.ingress_ports[application.source_index],
                    };
                    let direction = &mut connection.directions[usize::from(is_ack)];
                    direction.last_ingress_sequence = direction.last_ingress_sequence.wrapping_add(1);
                    frame.label = PacketStamp {
                        send_time: now,
                        sequence: direction.last_ingress_sequence,
                        stream_id,
                        connection_id: id,
                        ..frame.label
                    };
                    recorder.record_offered_tcp(
                        application.source_index,
                        ingress,
                        &mut frame,
                        &mut direction.route,
                    );
                    return Some((ingress, frame));
                }
                HostEvent::AckArrival(ack) => connection.sender.handle_ack(&ack, now, record_event),
                HostEvent::Timer => {
                    connection.timer = None;
                    connection.sender.handle_timer(now, record_event);
                    if let Some(ack) = connection.receiver.handle_timer(now) {
                        self.send_ack(id, ack, now);
                    }
                }
                HostEvent::StopFlow | HostEvent::OpenConnection => connection.sender.stop_new_data(),
            }
            self.poll_connection(id, now, recorder);
        }
        None
    }

    /// Handles `frame`, a data segment or an ACK that left the last switch of its direction by `egress` at `now`.
    /// Records it in `recorder`, then passes data to the receiver or schedules the ACK's arrival at the sender.
    pub(crate) fn deliver_frame(
        &mut self,
        egress: PortAddress,
        frame: &HeapPacket<PacketStamp>,
        now: Time,
        recorder: &mut RunRecorder,
    ) {
        let id = frame.label.connection_id;
        let Some(connection) = self.connections.get_mut(&id) else {
            return recorder.record_delivered_tcp(egress, frame, false, now);
        };
        let last = &mut connection.directions[usize::from(frame.label.is_ack)].last_egress_sequence;
        let sequence_delta = frame.label.sequence.wrapping_sub(std::mem::replace(last, frame.label.sequence));
        recorder.record_delivered_tcp(egress, frame, sequence_delta as i32 <= 0, now);
        let (ref application, _, path) = self.applications[connection.application_index];
        let path = &self.paths[path];
        if frame.label.is_ack {
            self.events.schedule(
                id,
                HostEvent::AckArrival(AckSegment::from_frame(frame)),
                now + path.one_way_delay,
            );
            return;
        }
        let (data, is_marked) = DataSegment::from_frame(frame, application.source.is_ipv6());
        let bytes_before = connection.count_bytes_before(connection.receiver.rcv_nxt(), path);
        let ack = connection.receiver.receive_segment(data, is_marked, now);
        let bytes_after = connection.count_bytes_before(connection.receiver.rcv_nxt(), path);
        if bytes_after > bytes_before {
            recorder.record_tcp_event(
                application.source_index,
                TcpEvent::PayloadReceived { copy: application.copy_index, bytes: bytes_after - bytes_before },
                now,
            );
            if connection.transfer_bytes == Some(bytes_after) {
                let event =
                    TcpEvent::TransferCompleted { bytes: bytes_after, time: now - connection.open_time };
                recorder.record_tcp_event(application.source_index, event, connection.open_time);
            }
        }
        match ack {
            Some(ack) => self.send_ack(id, ack, now),
            None => self.poll_connection(id, now, recorder),
        }
    }

    /// Opens a connection for `applications[application_index]` at `now`, and schedules the next one unless the source
    /// has `off`. A transfer beyond `MAX_CONNECTIONS` is recorded as rejected instead.
    fn open_connection(&mut self, application_index: usize, now: Time, recorder: &mut RunRecorder) {
        let (ref mut application, _, path) = self.applications[application_index];
        let path = &self.paths[path];
        let source = application.source;
        let (endpoints, bytes) = application.open_connection();
        let stop = application.get_stop_time();
        // A source with `off` and a bulk flow have one connection at a time, so the limit does not apply to them.
        let is_rejected =
            bytes.is_some() && source.off.is_none() && self.connections.len() >= MAX_CONNECTIONS;
        if let Some(bytes) = bytes {
            recorder.record_tcp_event(
                application.source_index,
                TcpEvent::TransferStarted { bytes, is_rejected },
                now,
            );
        }
        if source.off.is_none()
            && let Some(time) = application.schedule_next_connection(path, now)
        {
            self.events.schedule(application_index as u32, HostEvent::OpenConnection, time);
        }
        if is_rejected {
            return;
        }
        let segments = bytes.map_or(u32::MAX - 1, |bytes| 1 + bytes.div_ceil(path.mss.into()) as u32);
        let window = source.window.map_or(DEFAULT_RECEIVE_WINDOW_BYTES, |size| size.0) / u64::from(path.mss);
        let connection = TcpConnection {
            application_index,
            endpoints,
            open_time: now,
            transfer_bytes: bytes,
            sender: TcpSender::new(source.congestion.unwrap_or_default(), segments, window.max(1) as u32),
            receiver: TcpReceiver::default(),
            timer: None,
            directions: Default::default(),
        };
        self.last_connection_id = self.last_connection_id.wrapping_add(1);
        self.connections.insert(self.last_connection_id, connection);
        if bytes.is_none() {
            self.events.schedule(self.last_connection_id, HostEvent::StopFlow, stop);
        }
        self.poll_connection(self.last_connection_id, now, recorder);
    }

    /// Sends `ack` of connection `id` through the switches if the source has a `return_port`, and otherwise directly
    /// to the sender.
    fn send_ack(&mut self, id: u32, ack: AckSegment, now: Time) {
        let connection = &self.connections[&id];
        let path = &self.paths[self.applications[connection.application_index].2];
        match path.ack_ingress_port {
            Some(_) => {
                self.events.schedule(id, HostEvent::FrameArrival(ack.build_frame(&connection.endpoints)), now)
            }
            None => self.events.schedule(id, HostEvent::AckArrival(ack), now + path.one_way_delay),
        };
    }

    /// Sends every segment that connection `id` may send at `now`. Then sets its timer, or closes it if all data is
    /// acknowledged. Closing schedules the next connection of a source with `off`.
    fn poll_connection(&mut self, id: u32, now: Time, recorder: &mut RunRecorder) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        let (ref mut application, _, path) = self.applications[connection.application_index];
        let path = &self.paths[path];
        while let Some(data) = connection.sender.poll_transmit(now) {
            let payload = connection.count_bytes_before(data.sequence + 1, path)
                - connection.count_bytes_before(data.sequence, path);
            let frame = data.build_frame(&connection.endpoints, application.source.ecn, payload as u32);
            let arrival = application.transmit_frame(path, frame.length, now);
            self.events.schedule(id, HostEvent::FrameArrival(frame), arrival);
            recorder.record_tcp_event(
                application.source_index,
                TcpEvent::SegmentSent { is_retransmission: data.is_retransmission },
                now,
            );
        }
        let is_done = connection.sender.is_done();
        let deadline = connection.sender.next_deadline().min(connection.receiver.next_deadline());
        if let Some(timer) = connection.timer.take_if(|timer| is_done || deadline < timer.time()) {
            self.events.cancel(timer);
        }
        if !is_done {
            connection.timer.get_or_insert_with(|| self.events.schedule(id, HostEvent::Timer, deadline));
            return;
        }
        if application.source.off.is_some()
            && let Some(time) = application.schedule_next_connection(path, now)
        {
            self.events.schedule(connection.application_index as u32, HostEvent::OpenConnection, time);
        }
        self.connections.remove(&id);
    }
}
