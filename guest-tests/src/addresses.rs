//! The addresses of the guests and of the far host.

/// All but the last byte, which is the guest's index.
pub const GUEST_MAC: [u8; 5] = [2, 0, 0, 0, 1];
pub const FAR_MAC: [u8; 6] = [2, 0, 0, 0, 0, FAR];
pub const FAR: u8 = 1;

pub fn guest_mac(index: u8) -> String {
    GUEST_MAC.iter().map(|byte| format!("{byte:02x}:")).collect::<String>()
        + &format!("{index:02x}")
}

pub fn guest_number(index: u8) -> u8 {
    10 + index
}
