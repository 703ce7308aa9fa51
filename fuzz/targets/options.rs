//! Any text as the value of `--port`, `--uplink` and `--ppe-cpus`, and as a configuration file.

#![no_main]
#![expect(dead_code, unused_imports, reason = "only the parsers are used")]

#[path = "../../backend/src/config/mod.rs"]
mod config;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(port) = text.parse::<config::PortSpec>() {
        assert!(port.name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\/".contains(&byte)));
        assert!(port.weight > 0);
    }
    if let Ok(uplink) = text.parse::<config::UplinkSpec>() {
        assert!(!uplink.interface.is_empty());
    }
    if let Ok(config::CpuList::These(cpus)) = text.parse() {
        assert!(!cpus.is_empty());
    }
    let _ = config::file::parse(text.as_bytes(), "/".as_ref(), false);
    config::prefix::read_lines(text).for_each(drop);
});
