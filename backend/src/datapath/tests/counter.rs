//! A clock that counts instructions, for a test that runs under callgrind.

use std::cell::RefCell;
use std::fs::File;
use std::io::Read;
use std::process::Command;

/// Names callgrind's log, in the program that it runs.
const LOG: &str = "TCPS_CALLGRIND_LOG";
/// Valgrind's client requests.
const MONITOR_COMMAND: usize = 0x1202;
const TOGGLE_COLLECTION: usize = 0x4354_0002;

pub struct Counter(RefCell<File>);

#[cfg(target_arch = "x86_64")]
fn request(code: usize, argument: usize) {
    let arguments = [code, argument, 0, 0, 0, 0];
    // SAFETY: the rotations add up to two full turns, so these instructions change only the flags.
    // Valgrind takes them for a request, reads the arguments, and answers in rdx.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") arguments.as_ptr(),
            inout("rdx") 0usize => _,
        );
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn request(_: usize, _: usize) {
    panic!("valgrind's client requests are written only for x86-64");
}

impl Counter {
    /// Under callgrind, returns the counter. Otherwise it runs the test of this name there, which must pass.
    pub fn or_rerun(test: &str) -> Option<Self> {
        if let Ok(log) = std::env::var(LOG) {
            return Some(Self(File::open(log).unwrap().into()));
        }
        let log = std::env::temp_dir().join(format!("tcps-callgrind-{}", std::process::id()));
        let output = Command::new("valgrind")
            .args(["--tool=callgrind", "--callgrind-out-file=/dev/null", "--collect-atstart=no"])
            .arg(format!("--log-file={}", log.display()))
            .arg(std::env::current_exe().unwrap())
            .args([test, "--nocapture"])
            .env(LOG, &log)
            .output()
            .expect("valgrind is missing; use `make test`");
        let _ = std::fs::remove_file(log);
        let text = [output.stdout, output.stderr].concat();
        let text = String::from_utf8_lossy(&text);
        println!("{text}");
        assert!(output.status.success() && text.contains("1 passed"));
        None
    }

    /// Counts what `work` does. That gets a clock, whose own instructions do not count.
    pub fn count<T>(&self, work: impl FnOnce(&dyn Fn() -> u64) -> T) -> T {
        let toggle = || request(TOGGLE_COLLECTION, 0);
        toggle();
        let outcome = work(&|| {
            toggle();
            let total = self.total();
            toggle();
            total
        });
        toggle();
        outcome
    }

    /// All that has been counted.
    pub fn total(&self) -> u64 {
        request(MONITOR_COMMAND, c"status internal".as_ptr().expose_provenance());
        let mut text = String::new();
        self.0.borrow_mut().read_to_string(&mut text).unwrap();
        let of_thread = |line: &str| {
            let (thread, count) = line.strip_prefix("events-")?.split_once(": ")?;
            thread.parse::<u32>().ok().and(count.trim().parse::<u64>().ok())
        };
        text.lines().filter_map(of_thread).sum()
    }
}
