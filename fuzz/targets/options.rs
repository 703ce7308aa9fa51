//! Any text as the value of `--port`, `--uplink` and `--ppe-cpus`.

#![no_main]
#![expect(dead_code, reason = "only the parsers are used")]

#[path = "../../backend/src/config.rs"]
mod config;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(port) = text.parse::<config::PortSpec>() {
        assert!(port.name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\/".contains(&byte)));
        assert!(port.weight > 0);
    }
    if let Ok(uplink) = text.parse::<config::UplinkSpec>() {
        assert!(!uplink.interface.is_empty());
    }
    if let Ok(cpus) = text.parse::<config::CpuList>() {
        assert!(!cpus.0.is_empty());
    }
});
