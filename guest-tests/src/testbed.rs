//! A VM host and a far host, with a wire between them.

use anyhow::{Result, bail};

use crate::addresses::{FAR, guest_mac, guest_number};
use crate::capture::Capture;
use crate::driver::module::Module;
use crate::driver::{self, Driver, Setup, Style};
use crate::frames::Station;
use crate::link::{Faults, Link};
use crate::namespace_guest::Attachment;
use crate::tap::{Framing, Tap};
use crate::{Host, Lab, NamespaceGuest, NamespaceHost, Netns, Qemu, QemuOptions, Tcps};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// With ports `vm1` and `vm2`. `port` is more options for both, each after a comma.
    Tcps { port: &'static str, arguments: &'static str },
    /// A kernel bridge with a TAP for each guest.
    Bridge,
}

impl Backend {
    pub const TCPS: Self = Self::with_port("");

    pub const fn with_port(port: &'static str) -> Self {
        Self::Tcps { port, arguments: "" }
    }
}

#[derive(Clone, Copy)]
pub enum Wire {
    /// A veth pair: fast, with GRO as a NIC has it.
    Veth,
    /// A [`Link`], with real checksums and no GRO.
    Link(Faults),
}

pub struct Testbed {
    pub far: NamespaceHost,
    /// The VM host, whose NIC is `uplink`.
    pub host: Netns,
    pub backend: Backend,
    /// Of its namespace guests' drivers.
    pub style: Style,
    tcps: Option<Tcps>,
    link: Option<Link>,
    capture: Option<Capture>,
    pub lab: Lab,
}

impl Testbed {
    /// With a capture at the far host.
    pub fn new(backend: Backend, wire: Wire) -> Result<Self> {
        let mut bed = Self::without_capture(backend, wire)?;
        bed.capture = Some(Capture::start(&bed.lab, &bed.far.namespace)?);
        Ok(bed)
    }

    pub fn without_capture(backend: Backend, wire: Wire) -> Result<Self> {
        let mut bed = Self::bare(backend, wire)?;
        match backend {
            Backend::Bridge => {
                bed.host.sh("ip link add br0 up type bridge mcast_snooping 0; ip link set uplink master br0")?;
            }
            Backend::Tcps { port, arguments } => {
                let ports = format!("--port vm1=vm1.sock{port} --port vm2=vm2.sock{port}");
                bed.start(&format!("--uplink uplink {ports} {arguments}"))?;
            }
        }
        Ok(bed)
    }

    /// With a tcps that has these arguments alone.
    pub fn with_tcps(wire: Wire, arguments: &str) -> Result<Self> {
        let mut bed = Self::bare(Backend::TCPS, wire)?;
        bed.start(arguments).map(|()| bed)
    }

    /// Starts a tcps, in the place of any that has ended.
    pub fn start(&mut self, arguments: &str) -> Result<()> {
        self.adopt(Tcps::start(&self.lab, &self.host, arguments)?);
        Ok(())
    }

    pub fn adopt(&mut self, tcps: Tcps) {
        self.tcps = Some(tcps);
    }

    /// The network alone, for a caller that starts the backend itself.
    pub fn bare(backend: Backend, wire: Wire) -> Result<Self> {
        let (lab, host, far) = (Lab::new()?, Netns::new()?, Netns::new()?);
        // The host itself stays silent.
        host.sh("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
        let link = match wire {
            Wire::Veth => host.connect("uplink", &far, "eth0").map(|()| None)?,
            Wire::Link(faults) => {
                let ends = (
                    Tap::new(&host, "uplink", Framing::Plain)?,
                    Tap::new(&far, "eth0", Framing::Plain)?,
                );
                Some(Link::new(ends.0, ends.1, faults)?)
            }
        };
        host.sh("ip link set uplink up")?;
        far.sh(&format!("ip link set eth0 address 02:00:00:00:00:{FAR:02x}"))?;
        let far = NamespaceHost::new(&lab, far, FAR);
        far.configure()?;
        Ok(Self { far, host, backend, style: Style::Plain, tcps: None, link, capture: None, lab })
    }

    pub fn tcps(&self) -> &Tcps {
        self.tcps.as_ref().expect("this testbed runs no tcps")
    }

    pub fn tcps_mut(&mut self) -> &mut Tcps {
        self.tcps.as_mut().expect("this testbed runs no tcps")
    }

    pub fn link(&self) -> &Link {
        self.link.as_ref().expect("this testbed's wire is a veth pair")
    }

    pub fn capture(&self) -> &Capture {
        self.capture.as_ref().expect("this testbed has no capture")
    }

    /// A driver on port `vm<index>`, for a test that writes the rings itself.
    pub fn driver(&self, index: u8, features: u64) -> Result<Driver> {
        Driver::open(
            &self.lab.path(&format!("vm{index}.sock")),
            Setup { features, pairs: 1, style: self.style },
        )
    }

    /// A namespace guest with all offloads.
    pub fn guest(&self, index: u8) -> Result<NamespaceGuest> {
        self.guest_with(index, driver::OFFLOADS)
    }

    /// `features` is [`driver::PLAIN`], or [`driver::OFFLOADS`], perhaps with [`driver::LARGE_DATAGRAMS`].
    pub fn guest_with(&self, index: u8, features: u64) -> Result<NamespaceGuest> {
        let host = NamespaceHost::new(&self.lab, Netns::new()?, guest_number(index));
        let (tap, attachment) = self.attach(index, features, &host.namespace, "eth0")?;
        host.configure()?;
        NamespaceGuest::new(host, tap, attachment)
    }

    /// A QEMU guest with the module, for a test that is written for a namespace guest.
    pub fn emulated_guest(&self, index: u8) -> Result<NamespaceGuest> {
        let mut host = NamespaceHost::new(&self.lab, Netns::new()?, guest_number(index));
        host.machine = Some(Qemu::boot(self, index, QemuOptions::for_module())?.into());
        host.sh("echo 0 | tee /proc/sys/net/ipv6/conf/*/accept_dad")?;
        self.tcps().wait_for_module().map(|()| NamespaceGuest::emulated(host))
    }

    /// A namespace guest whose driver has named a channel for socket rings.
    pub fn guest_with_module(&self, index: u8) -> Result<(NamespaceGuest, Module)> {
        let host = NamespaceHost::new(&self.lab, Netns::new()?, guest_number(index));
        let (tap, mut attachment) =
            self.attach(index, driver::OFFLOADS, &host.namespace, "eth0")?;
        let Attachment::VhostUser(driver) = &mut attachment else { bail!("a bridge has no rings") };
        let module = driver.load_module(Station::guest(index).0)?;
        host.configure()?;
        Ok((NamespaceGuest::new(host, tap, attachment)?, module))
    }

    /// Gives a host an `eth1` on port `vm<index>`. It is down, and has that port's MAC address.
    pub fn second_nic(&self, index: u8, host: &NamespaceHost) -> Result<NamespaceGuest> {
        if let Some(machine) = &host.machine {
            return machine.plug_port(index).map(|()| NamespaceGuest::emulated(host.clone()));
        }
        let (tap, attachment) = self.attach(index, driver::OFFLOADS, &host.namespace, "eth1")?;
        NamespaceGuest::new(host.clone(), tap, attachment)
    }

    fn attach(
        &self,
        index: u8,
        features: u64,
        namespace: &Netns,
        nic: &str,
    ) -> Result<(Tap, Attachment)> {
        let name = format!("vm{index}");
        let driver =
            (self.backend != Backend::Bridge).then(|| self.driver(index, features)).transpose()?;
        let has_offloads = driver.as_ref().map_or(features != driver::PLAIN, Driver::has_offloads);
        let framing = match has_offloads {
            true if features & driver::LARGE_DATAGRAMS != 0 => Framing::LargeDatagrams,
            true => Framing::Offloads,
            false => Framing::Header,
        };
        let tap = Tap::new(namespace, nic, framing)?;
        let attachment = match driver {
            Some(driver) => Attachment::VhostUser(driver.into()),
            None => {
                let port = Tap::new(&self.host, &name, framing)?;
                self.host.sh(&format!("ip link set {name} master br0 up"))?;
                Attachment::Tap(port)
            }
        };
        namespace.sh(&format!("ip link set {nic} address {}", guest_mac(index)))?;
        Ok((tap, attachment))
    }
}
