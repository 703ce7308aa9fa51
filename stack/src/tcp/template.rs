//! What one host puts in its headers.

use bytemuck::{Pod, Zeroable};

/// The layout is part of the arena's format.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Template {
    /// Destination and source.
    pub macs: [u8; 12],
    pub flow_label: u32,
    pub ts_val: u32,
    pub ts_ecr: u32,
    /// The largest segment that it accepts, options included.
    pub mss: u16,
    pub window_shift: u8,
    pub hop_limit: u8,
    /// The DSCP, in the upper six bits.
    pub traffic_class: u8,
    pub dont_fragment: u8,
    pub reserved: [u8; 2],
}
