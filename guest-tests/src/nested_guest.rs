//! A namespace guest inside a QEMU machine, for tests in which that machine is the VM host.

use anyhow::Result;

use crate::{Host, Lab, Process, Qemu};

pub struct NestedGuest<'a>(pub &'a Qemu);

impl NestedGuest<'_> {
    /// `socket` is a path in the machine, whose `tun` module must be loaded.
    pub fn attach(&self, socket: &str) -> Result<()> {
        let pump = self.0.spawn(&format!(
            "touch /run/nested; unshare --net=/run/nested \"$LOAD\" guest {socket}"
        ))?;
        pump.wait_for("attached").and_then(|()| self.configure())
    }
}

impl Host for NestedGuest<'_> {
    fn lab(&self) -> &Lab {
        self.0.lab()
    }

    fn number(&self) -> u8 {
        20
    }

    fn launch(&self, job: &str) -> Result<Option<Process>> {
        std::fs::write(
            self.lab().path(&format!("nested-{job}.sh")),
            format!("nsenter --net=/run/nested sh {job}.sh"),
        )?;
        self.0.launch(&format!("nested-{job}"))
    }
}
