//! Computes the egress classes that a packet reaches if it is not dropped. A lost packet is attributed to those
//! classes.
//!
//! A stream is one of the `count` instances of a source.

use std::collections::HashMap;

use fairswitch_datapath::{
    classified::ClassifiedPacket,
    ingress::Ingress,
    packet::{Burst, HeapPacket, PortId},
};

use crate::{
    scenario::{Network, PortAddress, SourceKind},
    traffic::PacketStamp,
};

/// The last port of a route, and the index of a class on that port.
type EgressClass = (PortAddress, usize);

/// Interns routes as 16-bit ids. A route is the list of egress classes that a packet reaches.
pub(super) struct RouteTable<'a> {
    network: &'a Network<'a>,
    /// A second ingress for each switch, so that tracing does not change the state of the one that carries traffic.
    trace_ingresses: Vec<Ingress>,
    egress_classes: Vec<EgressClass>,
    egress_class_indices: HashMap<EgressClass, usize>,
    /// By route id: indices into `egress_classes`.
    routes: Vec<Vec<usize>>,
    route_ids: HashMap<Vec<usize>, u16>,
    /// The route id by stream id. Capture streams are not cached, because their packets can take different routes.
    stream_route_cache: Vec<Option<u16>>,
}

impl<'a> RouteTable<'a> {
    pub(super) fn new(network: &'a Network) -> Self {
        Self {
            network,
            trace_ingresses: network.plans.iter().map(|plan| plan.build_isolated_ingress()).collect(),
            egress_classes: Vec::new(),
            egress_class_indices: HashMap::new(),
            routes: Vec::new(),
            route_ids: HashMap::new(),
            stream_route_cache: vec![None; 1 << 16],
        }
    }

    pub(super) fn egress_classes(&self) -> &[EgressClass] {
        &self.egress_classes
    }

    /// Returns the indices into `egress_classes` of the route with id `route`. Empty for an unknown id.
    pub(super) fn get_route(&self, route: u16) -> &[usize] {
        self.routes.get(usize::from(route)).map_or(&[], Vec::as_slice)
    }

    /// Returns the route id of `frame` of `source`, from the cache if possible. Otherwise resolves the route and caches
    /// it.
    pub(super) fn lookup_stream_route(&mut self, source: usize, frame: &HeapPacket<PacketStamp>) -> u16 {
        let stream = usize::from(frame.label.stream_id);
        if let Some(route) = self.stream_route_cache[stream] {
            return route;
        }
        let route = self.resolve_route(source, self.network.ingress_ports[source], frame);
        self.stream_route_cache[stream] =
            (self.network.scenario.sources[source].kind != SourceKind::Capture).then_some(route);
        route
    }

    /// Traces `frame` of `source` from `ingress`, and returns its route id. Adds the route and its egress classes to
    /// the table if they are new.
    pub(super) fn resolve_route(
        &mut self,
        source: usize,
        ingress: PortAddress,
        frame: &HeapPacket<PacketStamp>,
    ) -> u16 {
        let mut class_indices = Vec::new();
        self.trace_frame(source, ingress, frame.clone(), &mut class_indices);
        // Routes whose index exceeds 16 bits share the id `u16::MAX`.
        *self.route_ids.entry(class_indices).or_insert_with_key(|class_indices| {
            self.routes.push(class_indices.clone());
            (self.routes.len() - 1).try_into().unwrap_or(u16::MAX)
        })
    }

    /// Follows `frame` of `source` from `ingress` across all links, and appends each egress class that it reaches to
    /// `class_indices`.
    fn trace_frame(
        &mut self,
        source: usize,
        ingress: PortAddress,
        frame: HeapPacket<PacketStamp>,
        class_indices: &mut Vec<usize>,
    ) {
        let now = frame.label.send_time;
        let mut trace = Vec::<(PortId, ClassifiedPacket<_>)>::new();
        self.trace_ingresses[ingress.node].receive_burst(
            ingress.port,
            &mut Burst::from_iter([frame]),
            now,
            &mut trace,
        );
        for (port, arrival) in trace {
            let egress = PortAddress { port, ..ingress };
            let (class, frame) = self.network.plans[ingress.node].classify_and_mark(port, arrival);
            match self.network.find_next_hop(egress, source) {
                Some((next, _)) => self.trace_frame(source, next, frame, class_indices),
                None => class_indices.push(*self.egress_class_indices.entry((egress, class)).or_insert_with(
                    || {
                        self.egress_classes.push((egress, class));
                        self.egress_classes.len() - 1
                    },
                )),
            }
        }
    }
}
