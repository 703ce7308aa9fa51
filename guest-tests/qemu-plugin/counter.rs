//! A plugin for QEMU 10 that counts the guest's instructions. Each connection to `instructions.sock`, in
//! QEMU's directory, is told the count so far.

use std::ffi::{c_char, c_int, c_void};
use std::io::Write;
use std::os::unix::net::UnixListener;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// `QEMU_PLUGIN_INLINE_ADD_U64`.
const ADD: c_int = 0;

/// `qemu_plugin_u64`: a number for each CPU.
#[repr(C)]
struct Counter {
    scoreboard: *mut c_void,
    offset: usize,
}

type OnTranslation = unsafe extern "C" fn(u64, *mut c_void);

unsafe extern "C" {
    safe fn qemu_plugin_scoreboard_new(element_size: usize) -> *mut c_void;
    safe fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: OnTranslation);
    fn qemu_plugin_tb_n_insns(block: *const c_void) -> usize;
    fn qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(
        block: *mut c_void,
        operation: c_int,
        counter: Counter,
        operand: u64,
    );
    fn qemu_plugin_u64_sum(counter: Counter) -> u64;
}

#[unsafe(export_name = "qemu_plugin_version")]
static VERSION: c_int = 4;
static SCOREBOARD: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());

fn counter() -> Counter {
    Counter { scoreboard: SCOREBOARD.load(Relaxed), offset: 0 }
}

unsafe extern "C" fn on_translation(_id: u64, block: *mut c_void) {
    // SAFETY: QEMU passes a block that is valid during this call, and the scoreboard is never freed.
    unsafe {
        let count = qemu_plugin_tb_n_insns(block) as u64;
        qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(block, ADD, counter(), count);
    }
}

#[unsafe(no_mangle)]
extern "C" fn qemu_plugin_install(
    id: u64,
    _info: *const c_void,
    _count: c_int,
    _arguments: *const *const c_char,
) -> c_int {
    let Ok(listener) = UnixListener::bind("instructions.sock") else { return -1 };
    SCOREBOARD.store(qemu_plugin_scoreboard_new(size_of::<u64>()), Relaxed);
    qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation);
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            // SAFETY: the scoreboard is never freed, and moves only while QEMU adds a CPU.
            let _ = write!(client, "{}", unsafe { qemu_plugin_u64_sum(counter()) });
        }
    });
    0
}
