//! The distribution's kernel under QEMU, with its stock virtio-net driver.

use std::io::Write;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::lab::guest_image;
use crate::testbed::{Backend, guest_mac, guest_number};
use crate::{Host, Lab, Process, Testbed, wait_until};

#[derive(Clone, Copy)]
pub struct QemuOptions {
    /// More properties of the `virtio-net-pci` device, each after a comma.
    pub device: &'static str,
    /// The arguments that provide 512 MB of memory.
    pub memory: &'static str,
    /// QEMU listens, for a port with `mode=client`.
    pub listens: bool,
    /// It is given its addresses.
    pub configured: bool,
}

impl Default for QemuOptions {
    fn default() -> Self {
        let memory =
            "-object memory-backend-memfd,id=m,size=512M,share=on -machine memory-backend=m";
        Self { device: "", memory, listens: false, configured: true }
    }
}

pub struct Qemu {
    pub process: Process,
    lab: Lab,
    name: String,
    number: u8,
    configured: bool,
}

impl Qemu {
    /// Starts guest number `index` and waits for it.
    pub fn boot(bed: &Testbed, index: u8, options: QemuOptions) -> Result<Self> {
        let mut qemu = Self::start(bed, index, options)?;
        qemu.wait_for_boot()?;
        Ok(qemu)
    }

    pub fn start(bed: &Testbed, index: u8, options: QemuOptions) -> Result<Self> {
        let (image, lab, name) = (guest_image()?, bed.lab.clone(), format!("vm{index}"));
        let mut device =
            format!("virtio-net-pci,netdev=n,romfile=,mac={}{}", guest_mac(index), options.device);
        let network = match bed.backend {
            Backend::Bridge => {
                bed.host.sh(&format!(
                    "ip tuntap add {name} mode tap vnet_hdr; ip link set {name} master br0 up"
                ))?;
                format!("-netdev tap,id=n,ifname={name},script=no,downscript=no")
            }
            Backend::Tcps { .. } => {
                if Self::crashes_with_vectors()? {
                    device += ",vectors=0";
                }
                let server = if options.listens { ",server=on" } else { "" };
                format!(
                    "-chardev socket,id=c,path={name}.sock{server} -netdev vhost-user,id=n,chardev=c"
                )
            }
        };
        let accelerator = if std::env::var_os("TCPS_KVM").is_some() { "kvm" } else { "tcg" };
        let arguments = format!(
            "-accel {accelerator} -m 512M {} -nodefaults -display none {network} -device {device}
            -serial file:{name}.console -serial stdio
            -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap
            -virtfs local,path=.,mount_tag=lab,security_model=none",
            options.memory
        );
        let mut command = bed.host.command("qemu-system-x86_64");
        command.args(arguments.split_whitespace()).current_dir(lab.root());
        command.arg("-kernel").arg(image.join("vmlinuz")).arg("-initrd").arg(image.join("initrd"));
        // Emulation is too slow, on a busy machine, for the kernel's checks of its timers.
        command.args([
            "-append",
            &format!("console=ttyS0 quiet no_timer_check cryptomgr.notests guest={name}"),
        ]);
        let process = Process::spawn(&mut command, &lab.path(&format!("{name}.log")))?;
        Ok(Self { process, lab, name, number: guest_number(index), configured: options.configured })
    }

    /// Without KVM, QEMU 7.2 segfaults on any vhost-user network device that has MSI-X.
    pub fn crashes_with_vectors() -> Result<bool> {
        let output = Command::new("qemu-system-x86_64")
            .arg("--version")
            .output()
            .context("cannot run QEMU")?;
        let text = String::from_utf8_lossy(&output.stdout);
        let major = text.split([' ', '.']).find_map(|word| word.parse::<u32>().ok());
        Ok(major.context("QEMU names no version")? < 10)
    }

    /// Resets the machine without warning, as a crash of the guest would.
    pub fn reboot(&mut self) -> Result<()> {
        self.spawn("echo b > /proc/sysrq-trigger")?;
        self.wait_for_boot()
    }

    fn wait_for_boot(&mut self) -> Result<()> {
        let ready = self.lab.path(&format!("{}.ready", self.name));
        wait_until("the guest to boot", 180, || {
            let log = || self.lab.read(&format!("{}.log", self.name));
            ensure!(self.process.status()?.is_none(), "QEMU has exited: {}", log());
            Ok(std::fs::remove_file(&ready).is_ok())
        })?;
        if self.configured {
            self.configure()?;
        }
        Ok(())
    }
}

impl Host for Qemu {
    fn lab(&self) -> &Lab {
        &self.lab
    }

    fn number(&self) -> u8 {
        self.number
    }

    fn launch(&self, job: &str) -> Result<Option<Process>> {
        writeln!(self.process.stdin(), "{job}")?;
        Ok(None)
    }
}
