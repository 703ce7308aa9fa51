//! The HTTP routes behind `--metrics`.

use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};

use anyhow::{Result, anyhow};
use socket2::{Domain, Socket, Type};

use super::server::MAX_REQUEST;
use super::{metrics, report};
use crate::control::manager::PortManager;

pub fn open_metrics(address: SocketAddr) -> Result<TcpListener> {
    listen(address).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => anyhow!("--metrics {address} is in use; choose another port"),
        ErrorKind::AddrNotAvailable => {
            anyhow!("--metrics {address} is not an address of this host; choose one that is")
        }
        _ => anyhow!("cannot listen on --metrics {address}: {error}"),
    })
}

/// `[::]` stands for every address of both IP versions, also on a host without IPv6.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    if address.ip() != Ipv6Addr::UNSPECIFIED {
        return TcpListener::bind(address);
    }
    let Ok(socket) = Socket::new(Domain::IPV6, Type::STREAM, None) else {
        return TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port()));
    };
    socket.set_only_v6(false)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(128).map(|()| socket.into())
}

pub fn answer(manager: &PortManager, bytes: &[u8], mut client: &Socket) -> Option<io::Result<()>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let (status, body) = match request.parse(bytes) {
        Ok(httparse::Status::Complete(_)) => route(manager, request.method?, request.path?),
        Ok(httparse::Status::Partial) if bytes.len() < MAX_REQUEST => return None,
        Ok(httparse::Status::Partial) => ("431 Request Header Fields Too Large", String::new()),
        Err(error) => ("400 Bad Request", format!("{error}\n")),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    let body = if request.method == Some("HEAD") { "" } else { &body };
    Some([&*head, body].iter().try_for_each(|part| client.write_all(part.as_bytes())))
}

/// A switch that was given none lacks none.
fn has_uplink(manager: &PortManager) -> bool {
    let uplinks = manager.uplinks.all();
    uplinks.is_empty() || uplinks.iter().any(|uplink| uplink.state().has_carrier())
}

fn route(manager: &PortManager, method: &str, target: &str) -> (&'static str, String) {
    let body = match (method, target.split('?').next().unwrap_or_default()) {
        ("GET" | "HEAD", "/metrics") => {
            let has_rules =
                !target.split(['?', '&']).any(|part| ["rules=off", "rules=false"].contains(&part));
            let mut text =
                report::report(manager, false).and_then(|report| metrics::render(&report));
            text.iter_mut()
                .filter(|_| has_rules)
                .for_each(|text| metrics::add_rules(text, &manager.ports()));
            text
        }
        ("GET" | "HEAD", "/readyz") if target.ends_with("?uplink") && !has_uplink(manager) => {
            Err(anyhow!("no uplink has a carrier"))
        }
        // The listener opens last, so a PPE that answers is both alive and ready.
        ("GET" | "HEAD", "/healthz" | "/readyz") => {
            manager.engine.each(|_| ()).map(|_| "ok\n".to_owned())
        }
        ("GET" | "HEAD", _) => {
            return ("404 Not Found", "try /metrics, /healthz or /readyz\n".to_owned());
        }
        _ => return ("405 Method Not Allowed", String::new()),
    };
    body.map_or_else(
        |error| ("503 Service Unavailable", format!("{error:#}\n")),
        |body| ("200 OK", body),
    )
}
