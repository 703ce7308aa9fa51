//! More hosts, cables and routes for a [`Testbed`], and changes to them. Each applies to IPv4 and IPv6.

use anyhow::{Context, Result};

use crate::{Family, Host, Lab, NamespaceHost, Netns, Testbed};

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

/// A switch between the wire and the far host, into which more hosts can be plugged.
pub struct Lan {
    pub namespace: Netns,
    lab: Lab,
}

impl Lan {
    /// Call it before the far host has connections. The switch's port to the VM host is `wire`.
    pub fn insert(bed: &Testbed) -> Result<Self> {
        let (lan, far) = (Self { namespace: Netns::new()?, lab: bed.lab.clone() }, &bed.far);
        let address = mac(far)?;
        lan.namespace.sh("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
        far.namespace.sh(&format!("ip link set eth0 netns {}", lan.namespace.path()))?;
        lan.namespace.sh(
            "ip link add br0 up type bridge mcast_snooping 0
            ip link set eth0 name wire address 02:00:00:00:03:00; ip link set wire master br0 up",
        )?;
        lan.plug("far", far, "eth0")?;
        far.namespace.sh(&format!("ip link set eth0 address {address}"))?;
        far.configure()?;
        lan.settle().map(|()| lan)
    }

    /// Joins a new port to a new NIC, which is down.
    pub fn plug(&self, port: &str, host: &NamespaceHost, nic: &str) -> Result<()> {
        host.connect(nic, &self.namespace, port)?;
        // A wire's frames have finished checksums.
        host.sh(&format!("ethtool -K {nic} tx off"))?;
        self.namespace
            .sh(&format!("ethtool -K {port} gro off; ip link set {port} master br0 up"))
            .map(drop)
    }

    pub fn host(&self, number: u8) -> Result<NamespaceHost> {
        let host = NamespaceHost::new(&self.lab, Netns::new()?, number);
        self.plug(&format!("host{number}"), &host, "eth0")?;
        host.configure()?;
        self.settle().map(|()| host)
    }

    /// Linux can take a second to act on a carrier, unless it is asked about that link.
    pub fn settle(&self) -> Result<()> {
        let script = "for port in $(ip -br link | sed 's/[@ ].*//'); do ip link show $port; done";
        self.namespace.sh(script).map(drop)
    }
}

/// Of its `eth0`.
pub fn mac(host: &NamespaceHost) -> Result<String> {
    let line = host.sh("ip -br link show eth0")?;
    Ok(line.split_whitespace().nth(2).context("eth0 has no address")?.to_owned())
}

/// Sends a gratuitous ARP or a neighbour advertisement for each address of `eth0`.
pub fn announce(host: &NamespaceHost) -> Result<()> {
    // Linux does so whenever the MAC address is set, even to what it was.
    let script =
        "cd /proc/sys/net; echo 1 | tee ipv4/conf/eth0/arp_notify ipv6/conf/eth0/ndisc_notify";
    host.sh(&format!("{script}; ip link set eth0 address {}", mac(host)?)).map(drop)
}

/// Lets a host take packets on a NIC by which it would not answer them.
pub fn allow_asymmetry(host: &NamespaceHost) -> Result<()> {
    host.sh("echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter").map(drop)
}

/// A point-to-point link between new NICs. Both have one MAC address, so neither needs ARP or an IP
/// address of its own.
pub fn cable(one: (&NamespaceHost, &str), other: (&NamespaceHost, &str)) -> Result<()> {
    one.0.connect(one.1, &other.0.namespace, other.1)?;
    for (host, nic) in [one, other] {
        host.sh(&format!("ip link set {nic} address 02:00:00:00:02:00 arp off up"))?;
        allow_asymmetry(host)?;
    }
    // As in `Lan::settle`.
    [one, other]
        .iter()
        .try_for_each(|(host, nic)| host.sh(&format!("ip link show {nic}")).map(drop))
}

/// Makes `from` send its packets for `to` out of a NIC.
pub fn route_by(from: &NamespaceHost, to: &dyn Host, nic: &str) -> Result<()> {
    for_each_family(from, |family| {
        format!("route replace {} dev {nic} congctl cubic", to.ip(family))
    })
}

/// Makes `from` send its packets for `to` to a router on its `eth0`.
pub fn route_via(from: &NamespaceHost, to: &dyn Host, router: &dyn Host) -> Result<()> {
    for_each_family(from, |family| {
        format!("route replace {} via {} dev eth0 congctl cubic", to.ip(family), router.ip(family))
    })
}

/// Runs the `ip` command that `command` gives for each family.
pub fn for_each_family(host: &NamespaceHost, command: impl Fn(Family) -> String) -> Result<()> {
    let commands = FAMILIES.map(command).join("\n");
    host.sh(&format!("ip -batch - <<END\n{commands}\nEND")).map(drop)
}

pub fn set_forwarding(host: &NamespaceHost, on: bool) -> Result<()> {
    let files = "/proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding";
    host.sh(&format!("echo {} | tee {files}", u8::from(on))).map(drop)
}

/// A new host whose only way out is `router`.
pub fn host_behind(router: &NamespaceHost, number: u8) -> Result<NamespaceHost> {
    let host = NamespaceHost::new(router.lab(), Netns::new()?, number);
    add_router(router, &host, "eth0")?;
    host.configure().map(|()| host)
}

/// Makes `router` forward to `host`, over a cable from its new NIC `inner` to the host's new `nic`.
pub fn add_router(router: &NamespaceHost, host: &NamespaceHost, nic: &str) -> Result<()> {
    cable((router, "inner"), (host, nic))?;
    route_by(router, host, "inner")?;
    set_forwarding(router, true)
}

/// Adds an nftables chain, such as `type filter hook input priority 0`, with one rule.
pub fn add_rule(host: &NamespaceHost, chain: &str, rule: &str) -> Result<()> {
    if let Some(machine) = &host.machine {
        machine.load_module("-a nft_ct nft_reject_inet nft_masq nft_chain_nat")?;
    }
    let table =
        format!("table inet t{} {{\nchain c {{\n{chain};\n{rule}\n}}\n}}", host.lab().unique());
    host.sh(&format!("nft -f - <<END\n{table}\nEND")).map(drop)
}

/// Gives what `router` sends out of `eth0` the router's own address, as a container host does.
pub fn masquerade(router: &NamespaceHost) -> Result<()> {
    add_rule(router, "type nat hook postrouting priority 100", "oifname eth0 masquerade")
}
