//! Test networks and guests for tcps. They run its binary and know nothing of its insides.
//!
//! A [`Testbed`] is a VM host and a far host, each a network namespace, joined by a 1500-byte wire.
//! The host runs tcps or, for reference, a kernel bridge. Its guests are [`Qemu`] machines or
//! [`NamespaceGuest`]s. Both, like the far host, are a [`Host`] that runs shell commands.

mod addresses;
pub mod capture;
pub mod cpus;
pub mod driver;
pub mod frames;
mod host;
mod lab;
pub mod link;
mod namespace_guest;
mod nested_guest;
mod netns;
pub mod pattern;
mod process;
pub mod programs;
mod qemu;
mod spread;
mod tap;
mod tcps;
mod testbed;
pub mod topology;
mod transfer;
pub mod two_hosts;
mod worker;

pub use host::{Family, Host, Job, NamespaceHost};
pub use lab::{Lab, built, debian_13, guest_image, target_directory, wait_until};
pub use namespace_guest::NamespaceGuest;
pub use nested_guest::NestedGuest;
pub use netns::Netns;
pub use nix::sys::signal::Signal;
pub use process::Process;
pub use qemu::{Boot, Qemu, QemuOptions, Version};
pub use spread::spread;
pub use tcps::Tcps;
pub use testbed::{Backend, Testbed, Wire};
pub use transfer::{
    Conversation, Verification, converse, figure, goodput, serve, serve_files, transfer,
};
