//! What the stack counts, and the reasons that it counts by.

/// Declares an enum of reasons, with the list of them and their names in metrics.
macro_rules! reasons {
    ($(#[$doc:meta])* $name:ident { $($(#[$each:meta])* $variant:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name { $($(#[$each])* $variant,)* }

        impl $name {
            /// Every reason, in the order of `as usize`.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The reason's name in metrics and JSON.
            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }
    };
}

reasons! {
    /// Why a frame went nowhere.
    DropReason {
        /// Shorter than an Ethernet header, or from a multicast or zero address.
        Malformed = "malformed",
        /// Its virtio header contradicts it, or asks for something that cannot be done.
        BadOffload = "bad_offload",
        /// Longer than the largest frame, or than the receiver's buffers.
        TooLong = "too_long",
        /// Its destination is on the port that it came from.
        NotForUs = "not_for_us",
        /// Its receive queue was full.
        QueueFull = "queue_full",
        /// It had to wait, and the memory for waiting frames was used up.
        NoMemory = "no_memory",
        /// The destination had no room for too long.
        RingFull = "ring_full",
        /// The uplink's ring was full, so it never reached tcps.
        Overrun = "overrun",
        /// The uplink's queueing discipline or driver turned it down.
        Refused = "refused",
        /// The destination has no running device.
        PortDown = "port_down",
        /// A segment of a terminated connection had a wrong checksum.
        Checksum = "checksum",
        /// A segment or an ICMP error did not fit its terminated connection.
        Unacceptable = "unacceptable",
        /// Its port has flooded more than its share.
        FloodLimit = "flood_limit",
        /// A SYN waited too long for its listener.
        Admission = "admission",
        /// It claims a MAC address that its port may not use.
        ForgedMac = "forged_mac",
        /// It claims an IP address that its port may not use, or is not IP on a pinned port.
        ForgedIp = "forged_ip",
        /// It has a VLAN tag that its port may not use.
        ForgedVlan = "forged_vlan",
        /// A guest's frame came back in through another uplink.
        Looped = "looped",
        /// Its port and its destination are both isolated.
        Isolated = "isolated",
        /// A port's filter does not list it, or denies it.
        Filtered = "filtered",
        /// It would open a connection, and its port's filter has no room to track another.
        FilterFull = "filter_full",
        /// A copy of it has already come through another uplink.
        Duplicate = "duplicate",
        /// Its source or its destination is on the block list.
        Blocked = "blocked",
        /// It is from or for a port that is suspended.
        Suspended = "suspended",
    }
}

reasons! {
    /// Why a connection is switched rather than terminated.
    SwitchReason {
        /// The port has `offload=off`.
        OffloadOff = "offload_off",
        /// Both ends are guests of this switch.
        Local = "local",
        /// TCP-MD5 or TCP-AO.
        Authenticated = "authenticated",
        /// Multipath TCP.
        Multipath = "mptcp",
        /// A SYN or SYN-ACK with data.
        FastOpen = "fast_open",
        /// A TCP option that is unknown, malformed or out of range, no MSS, or Accurate ECN.
        UnknownOption = "unknown_option",
        /// IP options, extension headers or fragments.
        IpOptions = "ip_options",
        /// Both ends sent a SYN.
        SimultaneousOpen = "simultaneous_open",
        /// The whole handshake was not seen.
        Unseen = "handshake_not_seen",
        /// No flow record or no buffer was left.
        NoMemory = "no_memory",
        /// Handed back after hours of silence.
        Idle = "idle",
        /// Handed back on request.
        Drained = "drained",
        /// The guest only routes it, so it could be moved to where tcps cannot follow.
        Routed = "routed",
        /// Handed back when an end sent urgent data.
        Urgent = "urgent",
        /// Handed back when its segments began to go round tcps.
        Bypassed = "bypassed",
        /// Handed back when an end had not answered for long.
        Stalled = "stalled",
        /// Handed back because it carries only small messages, to a near peer and from a prompt guest.
        SmallMessages = "small_messages",
        /// It has just left its guest's socket rings.
        MovedBack = "moved_back",
    }
}

reasons! {
    /// Why a connection has left its guest's socket rings. A guest names the first seven by their numbers.
    MoveBackReason {
        /// One of its ends closes it.
        Closed = "closed",
        /// A program uses something that only the guest's TCP can do.
        Call = "call",
        /// It has made no progress for a while.
        Idle = "idle",
        /// Its route, its next hop or its uplink has changed, or ICMP has reported on it.
        Path = "path",
        /// The guest has no memory for it.
        NoMemory = "no_memory",
        /// The guest has removed the module, or taken the interface down.
        Unloaded = "unloaded",
        /// The guest has heard nothing from tcps, or has got a segment by another way.
        HostSilent = "host_silent",
        /// A segment has urgent data or IP options, or acknowledges what tcps has not sent.
        Segment = "segment",
        /// The far end has not acknowledged in time.
        Timeout = "timeout",
        /// It has been there for two minutes.
        Lease = "lease",
        /// Its port is drained or migrating, has `socket-rings=off`, or has a filter that refuses it.
        Drained = "drained",
        /// The VMM has stopped or changed the device.
        Device = "device",
        /// The guest has written something impossible.
        Invalid = "invalid",
    }
}

/// Times, counted in buckets that are a factor of four apart.
#[derive(Clone, Copy, Debug, Default)]
pub struct Histogram {
    /// One for each of [`BOUNDS`](Self::BOUNDS), and one for the rest.
    pub counts: [u64; Self::BOUNDS.len() + 1],
    /// The sum of all times.
    pub micros: u64,
}

impl Histogram {
    /// The longest time in each bucket, in microseconds.
    pub const BOUNDS: [u32; 9] =
        [16, 64, 256, 1 << 10, 1 << 12, 1 << 14, 1 << 16, 1 << 18, 1 << 20];

    /// Counts one time.
    #[inline]
    pub fn add(&mut self, micros: u32) {
        let bucket = (micros.max(9) - 1).ilog2() / 2 - 1;
        self.counts[Self::BOUNDS.len().min(bucket as usize)] += 1;
        self.micros += u64::from(micros);
    }

    /// Adds another's counts.
    pub fn merge(&mut self, other: &Self) {
        add_each(&mut self.counts, &other.counts);
        self.micros += other.micros;
    }
}

fn add_each(sums: &mut [u64], more: &[u64]) {
    sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
}

/// One port's TCP counters.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PortCounters {
    /// Payload that tcps acknowledged, by the [`Leg`](crate::Leg) that it arrived on.
    pub terminated_bytes: [u64; 2],
    /// Segments sent again, by [`Leg`](crate::Leg).
    pub retransmits: [u64; 2],
    /// Connections that are terminated now.
    pub terminated: u32,
    /// Connections that are switched now.
    pub switched: u32,
    /// Connections ever taken over.
    pub takeovers: u64,
    /// Connections given up because an end stopped answering while bytes were owed to it.
    pub timeouts: u64,
    /// Connections ever switched, by [`SwitchReason`].
    pub switched_by: [u64; SwitchReason::ALL.len()],
    /// Connections that are on socket rings now.
    pub on_rings: u32,
    /// Connections that have ever moved there.
    pub moves_in: u64,
    /// Those that have left, by [`MoveBackReason`].
    pub moves_back: [u64; MoveBackReason::ALL.len()],
    /// Round trips to far ends.
    pub rtt: Histogram,
}

impl PortCounters {
    /// Adds another shard's counts.
    pub fn merge(&mut self, other: &Self) {
        add_each(&mut self.terminated_bytes, &other.terminated_bytes);
        add_each(&mut self.retransmits, &other.retransmits);
        add_each(&mut self.switched_by, &other.switched_by);
        add_each(&mut self.moves_back, &other.moves_back);
        self.on_rings += other.on_rings;
        self.moves_in += other.moves_in;
        self.terminated += other.terminated;
        self.switched += other.switched;
        self.takeovers += other.takeovers;
        self.timeouts += other.timeouts;
        self.rtt.merge(&other.rtt);
    }
}

/// How full the stack's tables are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Flow records in use.
    pub flows: u32,
    /// Terminated connections that are not dormant.
    pub awake: u32,
    /// Bytes of the buffer pool in use.
    pub buffer_bytes: u64,
    /// Entries in use for sent and out-of-order ranges.
    pub ranges: u32,
    /// Addresses in the switch's table.
    pub macs: u32,
}
