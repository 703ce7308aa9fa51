//! The driver for Dynamic Resource Allocation: ports whose options a claim or its class carries.

mod allocation;
mod cdi;
mod driver;
mod metadata;
mod options;
mod slice;

pub use driver::Driver;
