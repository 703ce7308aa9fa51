//! What `tcps run` is told, by its flags and by its file, and the checks that need only the words.

mod doubt;
pub mod edit;
pub mod file;
mod filter;
mod flags;
mod folder;
mod port;
mod port_text;
pub mod prefix;
mod print;
mod resolved;
mod uplink;
mod words;

pub use doubt::{Given, doubts, only_denies};
pub use filter::{Filters, Line};
pub use flags::Flags;
pub use port::{Absent, LISTS, PortSpec, UPLINK_NAME};
pub use resolved::{
    Config, MAX_MIRRORS, Process, check_count, check_filter, check_new_port, check_ports,
};
pub use uplink::{UplinkMode, UplinkSpec};
pub use words::{Admission, CpuList, DEFAULT_NETWORK, Policy, Seccomp, SocketMode, Word, show_mac};
