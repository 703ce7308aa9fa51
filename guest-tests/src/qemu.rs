//! The distribution's kernel under QEMU, with its stock drivers.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::addresses::{guest_mac, guest_number};
use crate::lab::{debian_13, image_in, qemu_in};
use crate::testbed::Backend;
use crate::{Host, Lab, Netns, Process, Testbed, built, wait_until};

/// Emulation is too slow, on a busy machine, for the kernel's checks of its timers. With fixed addresses,
/// QEMU translates a program once, and not for each run.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet no_timer_check cryptomgr.notests norandmaps";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Boot {
    /// With the host's root shared read-only, to run jobs from.
    Shared,
    /// The same, with the kernel fetched by the device's iPXE.
    Network,
    /// Sharing nothing, so that it can migrate. It runs no jobs, only `tcps-load serve` on port 7.
    Alone,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    /// The distribution's, which is 7.2 in Debian 12.
    Installed,
    /// Debian 13's.
    Ten,
    /// That of Debian's unstable suite.
    Newest,
}

#[derive(Clone, Copy)]
pub struct QemuOptions {
    pub version: Version,
    /// The directory of `target` that has its kernel.
    pub image: &'static str,
    /// The device, or nothing for a machine without a network, and more properties of it and of its backend, each after a comma.
    pub model: &'static str,
    pub device: &'static str,
    pub netdev: &'static str,
    /// The arguments that provide its memory, and any others.
    pub memory: &'static str,
    pub more: &'static str,
    /// QEMU listens, for a port with `mode=client`. Or it connects, and does so again.
    pub listens: bool,
    pub reconnects: bool,
    pub boot: Boot,
    /// It is given its addresses.
    pub configured: bool,
    /// It loads the module for socket rings.
    pub has_module: bool,
}

impl Default for QemuOptions {
    fn default() -> Self {
        Self {
            version: Version::Installed,
            image: "guest",
            model: "virtio-net-pci",
            device: "",
            netdev: "",
            memory: "-m 512M -object memory-backend-memfd,id=m,size=512M,share=on -machine memory-backend=m",
            more: "",
            listens: false,
            reconnects: false,
            boot: Boot::Shared,
            configured: true,
            has_module: false,
        }
    }
}

pub struct Qemu {
    pub process: Process,
    lab: Lab,
    host: Netns,
    index: u8,
    options: QemuOptions,
    monitor: PathBuf,
}

impl QemuOptions {
    pub fn program(&self) -> Result<PathBuf> {
        Ok(match self.version {
            Version::Installed => "qemu-system-x86_64".into(),
            Version::Ten => debian_13()?.join("qemu"),
            Version::Newest => qemu_in("debian-sid")?.join("qemu"),
        })
    }

    /// For the tests of the module. `TCPS_GUEST` names another image, and `TCPS_GUEST_CPUS` a number of CPUs.
    pub fn for_module() -> Self {
        let setting =
            |name, default: &'static str| std::env::var(name).map_or(default, |it| it.leak());
        let more = format!("-smp {}", setting("TCPS_GUEST_CPUS", "1")).leak();
        let image = setting("TCPS_GUEST", "guest");
        Self {
            version: Version::Ten,
            image,
            more,
            reconnects: true,
            has_module: true,
            ..Self::default()
        }
    }

    /// Two CPUs, and a queue pair for each.
    pub fn with_two_queues(self) -> Self {
        Self { device: ",mq=on", netdev: ",queues=2", more: "-smp 2", ..self }
    }

    /// The argument of `-device`, for guest number `index`.
    pub fn device(&self, index: u8, is_vhost_user: bool) -> Result<String> {
        let rom = if self.boot == Boot::Network { ",bootindex=1" } else { ",romfile=" };
        // Without KVM, QEMU 7.2 segfaults on any vhost-user network device that has MSI-X.
        let vectors = if is_vhost_user && self.major()? < 10 { ",vectors=0" } else { "" };
        Ok(format!(
            "{},id=nic,netdev=n,mac={}{rom}{vectors}{}",
            self.model,
            guest_mac(index),
            self.device
        ))
    }

    pub fn major(&self) -> Result<u32> {
        let output =
            Command::new(self.program()?).arg("--version").output().context("cannot run QEMU")?;
        let text = String::from_utf8_lossy(&output.stdout);
        text.split([' ', '.']).find_map(|word| word.parse().ok()).context("QEMU names no version")
    }

    /// The kernel, its initramfs and its command line.
    pub fn kernel(&self, lab: &Lab, index: u8) -> Result<(PathBuf, PathBuf, String)> {
        let (image, line) = (image_in(self.image)?, format!("{KERNEL_ARGUMENTS} guest=vm{index}"));
        if self.boot != Boot::Alone {
            return Ok((image.join("vmlinuz"), image.join("initrd"), line));
        }
        // A second archive behind the first adds the program, its libraries and the module.
        let script = r#"[ ! -e alone.initrd ] || exit 0; mkdir alone; cp "$1" alone/load
            [ ! -e "$3" ] || cp "$3" alone
            ldd "$1" | grep -o '/[^ ]*' | xargs cp -L --parents -t alone
            (cat "$2"; cd alone; find . | cpio -o -H newc --quiet) >alone.initrd; rm -r alone"#;
        let mut shell = Command::new("sh");
        shell.args(["-ec", script, "sh"]).arg(built("tcps-load")?);
        shell.args(["initrd", "tcps_guest.ko"].map(|file| image.join(file)));
        ensure!(
            shell.current_dir(lab.root()).status()?.success(),
            "cannot make the guest's initramfs"
        );
        Ok((
            image.join("vmlinuz"),
            lab.path("alone.initrd"),
            format!("{line} alone=198.18.0.{} rings={}", guest_number(index), self.has_module),
        ))
    }
}

impl Qemu {
    /// Starts guest number `index` and waits for it.
    pub fn boot(bed: &Testbed, index: u8, options: QemuOptions) -> Result<Self> {
        let mut qemu = Self::start(bed, index, options)?;
        qemu.wait_for_boot()?;
        Ok(qemu)
    }

    pub fn start(bed: &Testbed, index: u8, options: QemuOptions) -> Result<Self> {
        if bed.backend == Backend::Bridge {
            bed.host.sh(&format!(
                "ip tuntap add vm{index} mode tap vnet_hdr; ip link set vm{index} master br0 up"
            ))?;
        }
        let socket =
            (bed.backend != Backend::Bridge).then(|| PathBuf::from(format!("vm{index}.sock")));
        Self::spawn_qemu(&bed.lab, &bed.host, index, options, socket.as_deref(), "")
    }

    /// The same machine on another socket, waiting for its state to come from `source`.
    pub fn twin(&self, socket: &Path, source: &str) -> Result<Self> {
        Self::spawn_qemu(
            &self.lab,
            &self.host,
            self.index,
            self.options,
            Some(socket),
            &format!("-incoming {source}"),
        )
    }

    fn spawn_qemu(
        lab: &Lab,
        host: &Netns,
        index: u8,
        options: QemuOptions,
        socket: Option<&Path>,
        incoming: &str,
    ) -> Result<Self> {
        let (name, monitor) = (format!("vm{index}"), format!("monitor{}", lab.unique()));
        let role = match options {
            QemuOptions { listens: true, .. } => ",server=on",
            QemuOptions { reconnects: false, .. } => "",
            _ if options.major()? < 10 => ",reconnect=1",
            _ => ",reconnect-ms=100",
        };
        let network = match socket {
            Some(socket) => format!(
                "-chardev socket,id=c,path={}{role} -netdev vhost-user,id=n,chardev=c",
                socket.display()
            ),
            None => format!("-netdev tap,id=n,ifname={name},script=no,downscript=no"),
        };
        let shares = match options.boot {
            Boot::Alone => "",
            Boot::Shared | Boot::Network => {
                "-virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap
                -virtfs local,path=.,mount_tag=lab,security_model=none"
            }
        };
        let accelerator = if std::env::var_os("TCPS_KVM").is_some() { "kvm" } else { "tcg" };
        let QemuOptions { memory, more, netdev, .. } = options;
        let network = match options.model {
            "" => "-nic none".into(),
            _ => format!("{network}{netdev} -device {}", options.device(index, socket.is_some())?),
        };
        let arguments = format!(
            "-name {name},debug-threads=on -accel {accelerator} {memory} -nodefaults -display none {network}
            -serial file:{name}.console -serial stdio -monitor unix:{monitor},server=on,wait=off {shares} {more} {incoming}"
        );
        let mut command = host.command(options.program()?);
        command.args(arguments.split_whitespace()).current_dir(lab.root());
        if options.boot != Boot::Network {
            let (kernel, initrd, line) = options.kernel(lab, index)?;
            command.arg("-kernel").arg(kernel).arg("-initrd").arg(initrd).args(["-append", &line]);
        }
        let process = Process::spawn(&mut command, &lab.path(&format!("{name}.log")))?;
        Ok(Self {
            process,
            lab: lab.clone(),
            host: host.clone(),
            index,
            options,
            monitor: lab.path(&monitor),
        })
    }

    /// Runs a command of QEMU's monitor, and returns its output.
    pub fn order(&self, command: &str) -> Result<String> {
        let mut stream = None;
        wait_until("QEMU's monitor", 30, || {
            stream = UnixStream::connect(&self.monitor).ok();
            Ok(stream.is_some())
        })?;
        let (mut stream, mut output) = (stream.context("no monitor")?, String::new());
        stream.set_read_timeout(Some(std::time::Duration::from_secs(120)))?;
        writeln!(stream, "{command}")?;
        while output.matches("(qemu) ").count() < 2 {
            let mut bytes = [0; 4096];
            let len = stream.read(&mut bytes)?;
            ensure!(len > 0, "QEMU has gone: {}", self.lab.read(&format!("vm{}.log", self.index)));
            output += &String::from_utf8_lossy(&bytes[..len]);
        }
        // Its greeting and the echo of the command come first.
        let output =
            output.splitn(3, "\r\n").last().unwrap_or_default().trim_end_matches("(qemu) ");
        ensure!(
            !output.contains("Error") && !output.contains("unknown command"),
            "`{command}`: {output}"
        );
        Ok(output.to_owned())
    }

    /// Plugs an `eth1` in, on port `vm<index>`.
    pub(crate) fn plug_port(&self, index: u8) -> Result<()> {
        self.order(&format!("chardev-add socket,id=c{index},path=vm{index}.sock"))?;
        self.plug_nic(&format!("vhost-user,chardev=c{index}"), index)
    }

    /// Plugs a NIC in that leads to a new one of a namespace.
    pub(crate) fn plug_cable(&self, nic: &str, other: &Netns, other_nic: &str) -> Result<()> {
        self.plug_nic("tap,ifname=cable,script=no,downscript=no,vnet_hdr=off", 9)?;
        self.host.sh(&format!("ip link set cable netns {} name {other_nic}", other.path()))?;
        self.run(&format!("ip link set eth1 name {nic}")).map(drop)
    }

    fn plug_nic(&self, backend: &str, index: u8) -> Result<()> {
        let (id, mac) = (self.lab.unique(), guest_mac(index));
        self.order(&format!("netdev_add {backend},id=n{id}"))?;
        self.order(&format!("device_add virtio-net-pci,netdev=n{id},mac={mac},romfile="))?;
        self.wait_for_nic("eth1")
    }

    pub fn wait_for_nic(&self, nic: &str) -> Result<()> {
        self.run(&format!("until [ -e /sys/class/net/{nic} ]; do sleep 0.1; done")).map(drop)
    }

    /// Resets the machine without warning, as a crash of the guest would.
    pub fn reboot(&mut self) -> Result<()> {
        self.spawn("echo b > /proc/sysrq-trigger")?;
        self.wait_for_boot()
    }

    pub fn wait_for_boot(&mut self) -> Result<()> {
        let [ready, log, console] =
            ["ready", "log", "console"].map(|kind| format!("vm{}.{kind}", self.index));
        wait_until("the guest to boot", 180, || {
            ensure!(self.process.status()?.is_none(), "QEMU has exited: {}", self.lab.read(&log));
            Ok(std::fs::remove_file(self.lab.path(&ready)).is_ok()
                || self.lab.read(&console).contains("listening"))
        })?;
        if self.options.configured && self.options.boot != Boot::Alone {
            self.configure()?;
        }
        if self.options.has_module && self.options.boot != Boot::Alone {
            self.load_socket_rings("")?;
        }
        Ok(())
    }

    /// The thread of its first CPU.
    pub fn cpu(&self) -> Result<nix::unistd::Pid> {
        self.process.thread("CPU 0/TCG").or_else(|_| self.process.thread("CPU 0/KVM"))
    }

    /// The time that that has run.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let line = self.process.read(&format!("task/{}/schedstat", self.cpu()?))?;
        Ok(line.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
    }

    /// Loads `tcps_guest`, with these parameters.
    pub fn load_socket_rings(&self, parameters: &str) -> Result<()> {
        let module = image_in(self.options.image)?.join("tcps_guest.ko");
        self.run(&format!("insmod '{}' {parameters}", module.display())).map(drop)
    }

    /// Fails if the guest's kernel has warned of anything, or has crashed.
    pub fn check_kernel(&self) -> Result<()> {
        let console = self.lab.read(&format!("vm{}.console", self.index));
        let log = if self.options.boot == Boot::Alone { console } else { self.run("dmesg")? };
        let signs =
            ["WARNING:", "BUG:", "Oops", "Call Trace:", "tcps_guest: a socket", "stay allocated"];
        let first = signs.iter().filter_map(|sign| log.find(sign)).min();
        first.map_or(Ok(()), |at| bail!("the guest's kernel says: {}", &log[at..]))
    }

    /// Loads one of the drivers that `scripts/guest-image` has kept.
    pub fn load_module(&self, name: &str) -> Result<()> {
        self.run(&format!("modprobe -d '{}' {name}", image_in(self.options.image)?.display()))
            .map(drop)
    }
}

impl Host for Qemu {
    fn lab(&self) -> &Lab {
        &self.lab
    }

    fn number(&self) -> u8 {
        guest_number(self.index)
    }

    fn launch(&self, job: &str) -> Result<Option<Process>> {
        writeln!(self.process.stdin(), "{job}")?;
        Ok(None)
    }
}
