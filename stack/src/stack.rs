//! The stack's public face. It only delegates: to the bridge, the demultiplexer and the flows.

use std::sync::Arc;

use crate::bridge::block_list::BlockList;
use crate::bridge::fdb::MacView;
use crate::bridge::flaps::Flap;
use crate::bridge::{Bridge, spread};
use crate::counters::{DropReason, MoveBackReason, PortCounters, Usage};
use crate::demux::{self, Demux};
use crate::filter::Filter;
use crate::flow::flows::Flows;
use crate::flow::follow::Follower;
use crate::flow::input::Receive;
use crate::flow::recovery::{Recovered, Recovery};
use crate::flow::review::Review;
use crate::flow::table::State;
use crate::flow::{transmit, view};
use crate::frame::{Frame, Offloads, Payload, VLAN_BITS};
use crate::ids::{FlowId, Leg};
use crate::port::{Links, Membership, PortConfig, PortId, Uplinks};
use crate::rings::layout::GuestMemory;
use crate::route::{Route, Target, Verdict};
use crate::shard::Shard;
use crate::status::{FlowStatus, FlowView};
use crate::store::arena::{CHUNK, Limits};
use crate::store::saved::Saved;
use crate::time::Instant;

/// One shard's switch and TCP.
pub struct Stack<'a> {
    pub(crate) bridge: Bridge,
    demux: Demux,
    flows: Flows<'a>,
    review: Review,
}

impl<'a> Stack<'a> {
    /// `arena` must be [`Limits::arena_len`] bytes, aligned to eight, and zero. If it is `durable`,
    /// it is kept such that [`recover`](Self::recover) can go on from it at any time.
    pub fn new(limits: Limits, shard: Shard, arena: &'a mut [u8], durable: bool) -> Self {
        Self {
            bridge: Bridge::new(shard),
            demux: Demux::new(),
            flows: Flows::new(limits, shard.count, arena, durable),
            review: Review::default(),
        }
    }

    /// Takes over this shard's flows. The ports must be configured, and no frame seen yet.
    pub fn recover(&mut self, now: Instant, saved: &Saved) -> Recovered {
        Recovery { flows: &mut self.flows, bridge: &mut self.bridge }.recover(now, saved)
    }

    // A frame's way.

    /// Checks a frame against its port, learns its source, and finds its destination and its shard.
    /// A frame of a VLAN that has ports loses its tag. [`sort`](Self::sort) comes next.
    #[inline]
    pub fn admit(
        &mut self,
        now: Instant,
        ingress: PortId,
        frame: &mut Frame,
    ) -> Result<Route, DropReason> {
        self.bridge.admit(now, ingress, frame, None::<&[u8]>)
    }

    /// Whether pins or filters look at more of a frame than its head. [`admit`](Self::admit) and
    /// [`filter`](Self::filter) may then refuse what [`admit_whole`](Self::admit_whole) and
    /// [`filter_whole`](Self::filter_whole) let pass.
    #[inline]
    pub fn needs_rest(&self, ingress: PortId, frame: &Frame) -> bool {
        self.bridge.needs_rest(ingress, frame)
    }

    /// Like [`admit`](Self::admit), with what follows the head. Nobody may change that from now on.
    pub fn admit_whole(
        &mut self,
        now: Instant,
        ingress: PortId,
        frame: &mut Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Result<Route, DropReason> {
        self.bridge.admit(now, ingress, frame, Some(rest))
    }

    /// Judges an [admitted](Self::admit) frame, and so all that share its [`RunKey`](crate::RunKey), by
    /// the [block list](Self::set_block_list) and the [filters](Self::set_filter) of its ports. A refusal names
    /// the port that it counts for.
    #[inline]
    pub fn filter(
        &self,
        now: Instant,
        route: &Route,
        frame: &Frame,
    ) -> Result<(), (PortId, DropReason)> {
        if self.review.is_running() {
            self.review.hasten(&self.flows, &self.bridge, now, route, frame);
        }
        self.bridge.filter(now, route, frame, None::<&[u8]>)
    }

    /// Like [`filter`](Self::filter), with what follows the head. Nobody may change that from now on.
    pub fn filter_whole(
        &self,
        now: Instant,
        route: &Route,
        frame: &Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Result<(), (PortId, DropReason)> {
        if self.review.is_running() {
            self.review.hasten(&self.flows, &self.bridge, now, route, frame);
        }
        self.bridge.filter(now, route, frame, Some(rest))
    }

    /// Gives a copy of a frame that another shard has admitted its network and its [tag](Frame::tag) back.
    #[inline]
    pub fn restore(&self, ingress: PortId, tag: u16, frame: &mut Frame) {
        frame.network = self.bridge.ports[ingress].network;
        frame.set_vlan(tag);
    }

    /// Learns the source of a frame that another shard [announces](Route::announce).
    pub fn hear_of(&mut self, now: Instant, port: PortId, frame: &Frame) {
        self.bridge.hear_of(now, port, frame);
    }

    /// Finds the receive queue of a frame that was [admitted](Self::admit), here or on another shard.
    #[inline]
    pub fn sort(&mut self, now: Instant, route: &mut Route, frame: &Frame) {
        self.sort_run(now, route, frame, 1);
    }

    /// The same for a run of `count` frames that share a [`RunKey`](crate::RunKey), by its first.
    #[inline]
    pub fn sort_run(&mut self, now: Instant, route: &mut Route, frame: &Frame, count: u16) {
        self.demux.sort(&mut self.flows, now, route, frame, count);
    }

    /// Does a frame's protocol work. `rest` is what follows its head. The head may be changed.
    #[inline]
    pub fn handle(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &mut Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        if route.target == Target::Flood
            && let Err(reason) = spread(&mut self.bridge, now, route.ingress, frame, rest)
        {
            return Verdict::Drop(reason);
        }
        Receive { flows: &mut self.flows, bridge: &mut self.bridge }.handle(now, route, frame, rest)
    }

    /// Takes the place of [`handle`](Self::handle) and [`transmit`](Self::transmit) for a sorted frame
    /// that is only to be forwarded to one port. Returns false for any other, and has then done nothing.
    #[inline]
    pub fn pass(&mut self, now: Instant, route: &Route, frame: &Frame) -> bool {
        Receive { flows: &mut self.flows, bridge: &mut self.bridge }.pass(now, route, frame)
    }

    /// Whether [`handle`](Self::handle), which has forwarded a run's first frame, would forward the
    /// others too and learn nothing from them.
    #[inline]
    pub fn forwards_alike(&self, route: &Route, first: &Frame) -> bool {
        demux::forwards_alike(&self.flows, route, first)
    }

    /// Whether a flooded frame goes out of a port.
    #[inline]
    pub fn floods_to(&self, ingress: PortId, frame: &Frame, port: PortId) -> bool {
        self.bridge.floods_to(ingress, frame, port)
    }

    /// A query for multicast groups, after a frame that was to be flooded has made one due. It goes to
    /// the ports that [`floods_to`](Self::floods_to) names for that frame's ingress.
    pub fn take_query(&mut self) -> Option<Frame> {
        self.bridge.snooping.take_query()
    }

    // Flows.

    /// Runs a flow's timers and sends what it has to send, stopping soon after `budget` bytes.
    pub fn transmit(
        &mut self,
        now: Instant,
        flow: FlowId,
        budget: u32,
        links: &mut impl Links,
    ) -> FlowStatus {
        transmit::transmit(&mut self.flows, &self.bridge, now, flow, budget, links)
    }

    /// When [`poll_timer`](Self::poll_timer) will next name a flow, or
    /// [`review_filters`](Self::review_filters) or [`wake_guests`](Self::wake_guests) has work.
    pub fn next_timer(&self) -> Instant {
        let next = self.flows.timers.next().min(self.flows.channels.next_wake());
        if self.review.is_running() { Instant(0) } else { next }
    }

    /// A flow that is due a call to [`transmit`](Self::transmit).
    pub fn poll_timer(&mut self, now: Instant) -> Option<FlowId> {
        self.flows.timers.pop_due(now)
    }

    /// Frees a flow that [`transmit`](Self::transmit) reported closed.
    pub fn release(&mut self, flow: FlowId) {
        self.flows.release(flow);
    }

    /// Who pays for the frames that arrive on a leg, as in [`Route::owner`].
    pub fn owner(&self, flow: FlowId, leg: Leg) -> PortId {
        self.flows.owner(flow, leg)
    }

    /// The port of each of a flow's legs, and its VLAN or zero.
    #[inline]
    pub fn path(&self, flow: FlowId) -> ([PortId; 2], u16) {
        let (ports, tag) = self.tagged_path(flow);
        (ports, tag & VLAN_BITS)
    }

    /// The same, with the [tag](Frame::tag) of its frames in the place of its VLAN.
    #[inline]
    pub fn tagged_path(&self, flow: FlowId) -> ([PortId; 2], u16) {
        self.flows.path(flow)
    }

    /// Whether neither end will send more data.
    pub fn is_closing(&self, flow: FlowId) -> bool {
        self.flows.is_closing(flow)
    }

    /// Flow numbers in use are below this.
    pub fn flow_bound(&self) -> u32 {
        self.flows.table.bound()
    }

    /// `None` if there is no such flow.
    pub fn view(&self, now: Instant, flow: FlowId) -> Option<FlowView> {
        view::view(&self.flows, now, flow)
    }

    // Socket rings.

    /// Takes the channel that a guest's kernel has named, in the place of any that its port had. Wake-ups
    /// that can wait do if it `coalesces`. Returns false if the address is outside the memory, or the port's
    /// connections are not taken over.
    pub fn open_channel(
        &mut self,
        now: Instant,
        port: PortId,
        (memory, address): (Arc<dyn GuestMemory>, u64),
        coalesces: bool,
    ) -> bool {
        self.close_channel(now, port, MoveBackReason::Device);
        self.bridge.ports[port].takes_over()
            && self.flows.channels.open(port, (memory, address), coalesces)
    }

    /// Moves a port's connections back. Its guest's memory is not touched again.
    pub fn close_channel(&mut self, now: Instant, port: PortId, reason: MoveBackReason) {
        self.flows.close_channel(now, port, reason);
    }

    /// The ports that have a channel.
    #[inline]
    pub fn channels(&self) -> &[PortId] {
        &self.flows.channels.open
    }

    /// Names each flow that its guest wants a call to [`transmit`](Self::transmit) for. Returns whether
    /// the guest had anything to say.
    #[inline]
    pub fn poll_channel(&self, port: PortId, each: impl FnMut(FlowId)) -> bool {
        self.flows.channels.take_news(port, each)
    }

    /// Says whether guests must kick for their channels to be polled. Returns whether one must be already.
    pub fn set_asleep(&self, is_asleep: bool) -> bool {
        self.flows.channels.set_asleep(is_asleep)
    }

    /// Has `send` wake each guest that must hear of news now. It returns whether it could.
    #[inline]
    pub fn wake_guests(&mut self, now: Instant, send: impl FnMut(PortId) -> bool) {
        self.flows.channels.wake_guests(now, send);
    }

    /// Whether a flow's data goes to and from its guest's memory, and not in frames.
    #[inline]
    pub fn is_on_rings(&self, flow: FlowId) -> bool {
        matches!(self.flows.table.state(flow), State::OnRings(_))
    }

    // Ports.

    /// Adds or changes a port. Without `offload`, its terminated connections are handed back. With
    /// it, those that were handed back are taken over again.
    pub fn configure(&mut self, now: Instant, id: PortId, config: PortConfig) {
        if self.bridge.configure(id, config).offload && !config.offload {
            self.flows.hand_back(now, id);
        }
        self.reserve();
    }

    /// Forgets a port and its flows. [`abort`](Self::abort) those that are terminated first. An uplink's
    /// flows go on through another of its network.
    pub fn remove(&mut self, now: Instant, id: PortId) {
        if self.uplinks().contains(id) {
            Follower { flows: &mut self.flows, bridge: &self.bridge }.leave_uplink(now, id);
        }
        self.flows.remove_port(now, id);
        self.bridge.remove(id);
        self.flows.set_uplinks(&self.bridge.ports.uplinks);
        self.reserve();
    }

    /// Says what a port's device accepts, or that it has stopped.
    pub fn set_device(&mut self, id: PortId, offloads: Option<Offloads>) {
        self.bridge.set_device(id, offloads);
    }

    /// Says whether an uplink has a carrier. Without one, its addresses are forgotten and its flows
    /// look for another.
    pub fn set_carrier(&mut self, id: PortId, has_carrier: bool) {
        self.bridge.set_carrier(id, has_carrier);
    }

    /// Says whether the connections that a guest only routes are taken over. They are not at first.
    pub fn set_offload_routed(&mut self, id: PortId, offload: bool) {
        self.bridge.ports[id].offloads_routed = offload;
    }

    /// Says whom a port can reach. A new port needs this before [`configure`](Self::configure).
    pub fn set_membership(&mut self, now: Instant, id: PortId, membership: &Membership) {
        if self.bridge.set_membership(id, membership) {
            // Those in the VLANs that are left are taken over again.
            self.flows.hand_back(now, id);
        }
        self.flows.set_uplinks(&self.bridge.ports.uplinks);
    }

    /// The ports that lead to the wire.
    #[inline]
    pub fn uplinks(&self) -> &Uplinks {
        &self.bridge.ports.uplinks
    }

    /// Drops all frames from and to these addresses from now on, and returns the list that it had.
    pub fn set_block_list(&mut self, list: Option<Arc<BlockList>>) -> Option<Arc<BlockList>> {
        self.bridge.barriers.set_block_list(list)
    }

    /// Why the frames that [`transmit`](Self::transmit) makes for a flow must be dropped, if they must.
    #[inline]
    pub fn barrier(&self, flow: FlowId) -> Option<DropReason> {
        let barriers = Some(&self.bridge.barriers).filter(|it| it.are_set())?;
        barriers.of_flow(self.flows.table.record(flow))
    }

    /// Gives a guest's port a filter, or none, and returns the one that it had. It applies to the
    /// connections that exist too. Every shard must get the same one.
    pub fn set_filter(
        &mut self,
        now: Instant,
        id: PortId,
        filter: Option<Arc<Filter>>,
    ) -> Option<Arc<Filter>> {
        let old = self.swap_filter(id, filter);
        while self.review_filters(now) {}
        old
    }

    /// Like [`set_filter`](Self::set_filter), but it takes no time for each connection. Frames meet the
    /// new filter at once, and [`review_filters`](Self::review_filters) does the rest.
    pub fn swap_filter(&mut self, id: PortId, filter: Option<Arc<Filter>>) -> Option<Arc<Filter>> {
        filter.iter().for_each(|_| self.review.start(&self.flows, id));
        self.bridge.set_filter(id, filter)
    }

    /// Shows new filters a few of the connections that exist. Returns whether there were any left to show.
    #[inline]
    pub fn review_filters(&mut self, now: Instant) -> bool {
        let is_running = self.review.is_running();
        if is_running {
            self.review.step(&mut self.flows, &self.bridge, now);
        }
        is_running
    }

    /// The addresses that have been learned: [`MAX_MACS`](crate::MAX_MACS) at most.
    pub fn macs(&self, now: Instant) -> impl Iterator<Item = MacView> {
        self.bridge.fdb.list(now)
    }

    /// How often an address has moved to another port within ten seconds of its last move.
    pub fn mac_flaps(&self) -> u64 {
        self.bridge.flaps.count
    }

    /// One such move for each second in which there are any. Its frame is [announced](Route::announce).
    pub fn take_flap(&mut self) -> Option<Flap> {
        self.bridge.flaps.latest.take()
    }

    /// Forgets the addresses that were learned on a port.
    pub fn forget_addresses(&mut self, id: PortId) {
        self.bridge.forget_addresses(id);
    }

    /// Starts to hand back each of a port's terminated connections.
    pub fn hand_back(&mut self, now: Instant, port: PortId) {
        self.flows.hand_back(now, port);
    }

    /// Resets both ends of each of a port's connections that is still terminated, when what is owed
    /// cannot be delivered (rule 3).
    pub fn abort(&mut self, now: Instant, port: PortId, links: &mut impl Links) {
        self.flows.abort(now, port, links);
    }

    /// For a guest that has stopped, to go on elsewhere: how many of its connections would lack
    /// bytes. What is in its ring goes with it. If it `has_left`, its connections go on sending
    /// what they owe through an uplink, and the count is of those that have none to do that by.
    pub fn stranded(&mut self, now: Instant, port: PortId, has_left: bool) -> u32 {
        if has_left {
            self.bridge.forget_addresses(port);
        }
        Follower { flows: &mut self.flows, bridge: &self.bridge }.stranded(now, port, has_left)
    }

    /// A port's counters.
    pub fn counters(&self, port: PortId) -> &PortCounters {
        &self.flows.counters[port.index()]
    }

    /// A port's VLAN, or zero.
    pub fn vlan(&self, port: PortId) -> u16 {
        self.bridge.ports[port].config.vlan
    }

    /// The bytes of the buffer pool that a port's connections have.
    pub fn buffer_bytes(&self, port: PortId) -> u64 {
        u64::from(self.flows.shared.pool.shares.held(port)) * CHUNK as u64
    }

    /// How full the tables are.
    pub fn usage(&self) -> Usage {
        Usage {
            flows: self.flows.table.len() as u32,
            awake: self.flows.connections.len(),
            buffer_bytes: self.flows.shared.pool.used_bytes(),
            ranges: self.flows.shared.ranges.in_use(),
            macs: self.bridge.fdb.len() as u32,
        }
    }

    fn reserve(&mut self) {
        self.flows.reserve_for(&self.bridge.ports.guests);
        self.bridge.reserve_for_ports();
    }
}
