//! The tests that run the tcps binary. `TCPS_FULL=1` gives them their full sizes and pauses.

mod command_line;
mod differential;
mod headers;
mod operator;
mod programs;
mod qemu;
mod rings;
mod switch;
mod switched;

const MIB: u64 = 1 << 20;

fn sized<T>(short: T, full: T) -> T {
    if std::env::var_os("TCPS_FULL").is_some() { full } else { short }
}
