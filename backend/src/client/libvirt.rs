//! libvirt's hook: a domain gets its ports before it starts, and loses them once it has stopped.

use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::User;
use roxmltree::{Document, Node};

use crate::cli::{Control, complain};
use crate::config::{LISTS, PortSpec, SocketMode, edit};
use crate::control::manager::Departure;
use crate::operator::{Request, control_path};

const NAMESPACE: &str = "urn:tcps:libvirt:1";
const MAX_XML: u64 = 16 << 20;
/// The part of a port's name that the domain's name may take. A dash and six digits follow.
const MAX_PREFIX: usize = 57;
/// The users that Debian's and Fedora's libvirt run QEMU as.
const QEMU_USERS: [&str; 2] = ["libvirt-qemu", "qemu"];

struct Domain {
    /// What the names of its ports start with.
    prefix: String,
    ports: Vec<PortSpec>,
    has_metadata: bool,
}

/// For `release`, libvirt gives the `reason` why the domain has stopped.
pub fn run(control: &Control, operation: &str, reason: Option<&str>) -> Result<()> {
    let mut xml = String::new();
    io::stdin().take(MAX_XML).read_to_string(&mut xml)?;
    let runtime = control_path(control.path.as_deref());
    let read = || Domain::read(&xml, runtime.parent().unwrap_or(&runtime));
    let outcome = match operation {
        "prepare" => return read()?.add(control, true),
        "reconnect" => read().and_then(|domain| domain.add(control, false)),
        "release" => read().and_then(|domain| domain.remove(control, departure(reason))),
        _ => Ok(()),
    };
    // libvirt would destroy a running domain whose hook fails.
    outcome.unwrap_or_else(|error| complain(&format!("{error:#}")));
    Ok(())
}

/// A domain whose restore has failed can be restored again. libvirt 9 gives no reason.
fn departure(reason: Option<&str>) -> Departure {
    match reason {
        Some("shutdown" | "destroyed" | "crashed") => Departure::Ended,
        Some("migrated") => Departure::Moved,
        Some("-") | None => Departure::Unknown,
        Some(_) => Departure::Saved,
    }
}

fn child<'a>(node: Node<'a, 'a>, name: &str) -> Option<Node<'a, 'a>> {
    node.children().find(|child| child.has_tag_name(name))
}

impl Domain {
    /// An interface is tcps's if its socket is in `runtime`, or if the metadata names it.
    fn read(xml: &str, runtime: &Path) -> Result<Self> {
        let document = Document::parse(xml).context("the domain's XML cannot be read")?;
        let root = document.root_element();
        let name =
            child(root, "name").and_then(|name| name.text()).context("the domain has no name")?;
        let plain = |c: char| if c.is_ascii_alphanumeric() || "-.".contains(c) { c } else { '_' };
        let mut prefix: String = name.chars().map(plain).collect();
        if !prefix.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            prefix.insert_str(0, "vm");
        }
        prefix.truncate(MAX_PREFIX);

        let mut metadata = Vec::new();
        for node in root.descendants().filter(|node| node.tag_name().namespace() == Some(NAMESPACE))
        {
            for node in node.descendants().filter(Node::is_element) {
                match node.tag_name().name() {
                    "port" if !metadata.contains(&node) => metadata.push(node),
                    "ports" if node.attributes().len() > 0 => {
                        bail!("the options of tcps belong on a <port> element")
                    }
                    "port" | "ports" => {}
                    other => {
                        bail!("the metadata of tcps has <{other}>; it takes <ports> and <port>")
                    }
                }
            }
        }
        let mut domain = Self { prefix, ports: Vec::new(), has_metadata: !metadata.is_empty() };
        let mut unused = metadata.clone();
        for interface in child(root, "devices").iter().flat_map(Node::children) {
            let get = |element: &str, key: &str| child(interface, element)?.attribute(key);
            let (Some("vhostuser"), Some(socket), Some(mac)) =
                (interface.attribute("type"), get("source", "path"), get("mac", "address"))
            else {
                continue;
            };
            let names_it = |node: &&Node| {
                node.attribute("interface").is_some_and(|it| it.eq_ignore_ascii_case(mac))
            };
            if !Path::new(socket).starts_with(runtime)
                && !metadata.iter().any(|node| names_it(&node))
            {
                continue;
            }
            let digits = mac.replace(':', "").to_lowercase();
            let mut port = PortSpec::new(
                &format!("{}-{}", domain.prefix, digits.get(6..).unwrap_or_default()),
                socket.into(),
            )?;
            port.set("mac", mac)?;
            port.set("queues", get("driver", "queues").unwrap_or("1"))?;
            port.mode = if get("source", "mode") == Some("server") {
                SocketMode::Client
            } else {
                SocketMode::Server
            };
            let exists = |user: &&str| User::from_name(user).is_ok_and(|user| user.is_some());
            port.user = QEMU_USERS.into_iter().find(exists).map(Into::into);
            // Those for all interfaces come first, so that those for this one override them.
            let general = metadata.iter().filter(|node| !node.has_attribute("interface"));
            for node in general.chain(metadata.iter().filter(names_it)) {
                set_options(&mut port, node)
                    .with_context(|| format!("the metadata for interface {mac}"))?;
                unused.retain(|other| other != node);
            }
            domain.ports.push(port);
        }
        // A filter that applied to nothing would leave a guest open without a word.
        ensure!(
            unused.is_empty(),
            "a <port> in the metadata of tcps fits no interface; it needs one of type vhostuser whose socket is in {}, or whose MAC address it has as interface=",
            runtime.display()
        );
        Ok(domain)
    }

    fn is_own(&self, name: &str) -> bool {
        let digits = name.strip_prefix(&self.prefix).and_then(|rest| rest.strip_prefix('-'));
        digits.is_some_and(|it| it.len() == 6 && it.bytes().all(|byte| byte.is_ascii_hexdigit()))
    }

    /// A port that an earlier run has left is replaced if the domain `starts`.
    fn add(&self, control: &Control, starts: bool) -> Result<()> {
        if self.ports.is_empty() {
            return Ok(());
        }
        let running: Vec<_> = match control.report() {
            // tcps takes a retiring port back into use, or has it make room.
            Ok(report) => report.ports.into_iter().filter(|port| !port.retiring).collect(),
            Err(error) if self.has_metadata => return Err(error),
            // Its ports may be in the configuration of a tcps with another control socket.
            Err(error) => {
                complain(&format!("{error:#}"));
                return Ok(());
            }
        };
        for port in &self.ports {
            match running
                .iter()
                .find(|other| port.socket == Path::new(&other.socket) || port.name == other.name)
            {
                Some(other) if !self.is_own(&other.name) => {
                    ensure!(
                        !self.has_metadata,
                        "port {} has the socket {} already; remove it, or the domain's metadata for tcps",
                        other.name,
                        other.socket
                    );
                    continue;
                }
                Some(_) if !starts => continue,
                Some(other) => {
                    ensure!(
                        other.state != "running",
                        "port {} is in use by another guest",
                        other.name
                    );
                    let (name, departure) = (other.name.clone(), Departure::Saved);
                    control.order(&Request::RemovePort { name, departure, may_return: true })?;
                }
                None => {}
            }
            control.order(&Request::AddPort { port: port.clone() })?;
        }
        Ok(())
    }

    fn remove(&self, control: &Control, departure: Departure) -> Result<()> {
        if self.ports.is_empty() {
            return Ok(());
        }
        let mut ports = control.report()?.ports;
        ports.retain(|it| {
            self.is_own(&it.name)
                && self.ports.iter().any(|own| own.socket == Path::new(&it.socket))
        });
        ports.into_iter().try_for_each(|port| {
            control.order(&Request::RemovePort { name: port.name, departure, may_return: true })
        })
    }
}

/// Each attribute is an option. A list takes several values, with spaces or commas between them.
fn set_options(port: &mut PortSpec, node: &Node) -> Result<()> {
    let mut options = Vec::new();
    for (key, value) in node.attributes().map(|it| (it.name(), it.value())) {
        match key {
            "interface" => {}
            _ if LISTS.contains(&key) => {
                options.extend(
                    value
                        .split([' ', ','])
                        .filter(|it| !it.is_empty())
                        .map(|it| format!("{key}={it}")),
                );
            }
            _ => options.push(format!("{key}={value}")),
        }
    }
    edit::apply_all(port, options.iter().map(String::as_str))
}
