//! The tests that run the tcps binary. `TCPS_FULL=1` gives them their full sizes and pauses.

mod bills;
mod blocking;
mod bypass;
mod changes;
mod command_line;
mod configuration;
mod confinement;
mod control_model;
mod datagrams;
mod differential;
mod filters;
mod first_flights;
mod floods;
mod forgery;
mod headers;
mod host;
mod insight;
mod isolation;
mod large_frames;
mod libvirt;
mod long_headers;
mod migration;
mod mishaps;
mod module;
mod multicast;
mod networks;
mod nics;
mod operator;
mod packages;
mod path_changes;
mod path_mtu;
mod programs;
mod qemu;
mod recovery;
mod redundancy;
mod rings;
mod routers;
mod scene;
mod scheduling;
mod socket_options;
mod socket_rings;
mod sockets;
mod state;
mod switch;
mod switched;
mod tenants;
mod timeouts;
mod tracing;
mod tracking;
mod uplink_reloads;
mod uplinks;
mod urgent;
mod vmms;

const MIB: u64 = 1 << 20;

fn sized<T>(short: T, full: T) -> T {
    if std::env::var_os("TCPS_FULL").is_some() { full } else { short }
}
