//! The package's hook, under a real libvirt daemon.

use std::fs;

use tcps_guest_tests::frames::Station;
use tcps_guest_tests::*;

/// The first XML of a page.
fn xml_of(page: &str) -> &str {
    page.split("```xml\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap()
}

/// The daemon gets an `/etc`, a `/run` and a `/var` of its own, so that the machine's are not touched.
/// It looks its default user up whichever it is told to use. Its probe would use KVM, and have QEMU 10
/// load the other QEMU's modules.
const DAEMON: &str = r#"mkdir -p etc/libvirt/hooks/qemu.d bin
    for file in passwd group; do (cat /etc/$file; sed -n s/^root/libvirt-qemu/p /etc/$file) >etc/$file; done
    cp -a /etc/alternatives /etc/ld.so.cache /etc/nsswitch.conf etc; cp qemu.conf etc/libvirt
    cp "$HOOK" etc/libvirt/hooks/qemu.d/tcps; ln -s "$TCPS" bin/tcps
    printf 'auth_unix_rw = "none"\nauth_unix_ro = "none"\nunix_sock_dir = "%s"\n' "$PWD" >etc/libvirt/libvirtd.conf
    exec unshare --mount sh -ec 'mount --bind etc /etc
        for directory in /run /var/lib /var/log /var/cache /usr/lib/x86_64-linux-gnu/qemu; do mount -t tmpfs none $directory; done
        [ ! -e /dev/kvm ] || mount --bind /dev/null /dev/kvm
        ln -s "$PWD" /run/tcps; PATH=$PWD/bin:$PATH exec libvirtd'"#;

#[test]
fn a_domain_has_its_port_for_as_long_as_it_runs() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let (lab, host) = (bed.lab.clone(), NamespaceHost::new(&bed.lab, bed.host.clone(), 2));
    fs::write(lab.path("tcps.toml"), "[uplink.uplink]\n[filter.web]\nin = ['tcp 7']").unwrap();
    let settings = "user = 'root'\ngroup = 'root'\nsecurity_driver = 'none'\ndynamic_ownership = 0\nnamespaces = []
        cgroup_controllers = []\nstdio_handler = 'file'\nseccomp_sandbox = 0\n";
    fs::write(lab.path("qemu.conf"), settings).unwrap();
    let hook = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/debian/libvirt-hook");
    let daemon = host
        .spawn(&format!("HOOK='{hook}' TCPS='{}'\n{DAEMON}", built("tcps").unwrap().display()))
        .unwrap();
    wait_until("libvirtd", 60, || Ok(lab.path("libvirt-sock").exists() || daemon.is_done()))
        .unwrap();
    // The hook and tcps must know the same users and paths.
    let inside = [
        "nsenter",
        "--mount",
        "--wd",
        "--target",
        host.run("pgrep -n -x libvirtd").unwrap().trim(),
    ]
    .map(str::to_owned);
    let start = || {
        let inside = inside.each_ref().map(String::as_str);
        Tcps::start_under(&lab, &host.namespace, &inside, "--config tcps.toml").unwrap()
    };
    bed.adopt(start());
    let virsh = |command: &str| {
        host.run(&format!("virsh -c \"qemu+unix:///system?socket=$PWD/libvirt-sock\" {command}"))
    };

    let options = QemuOptions { version: Version::Ten, boot: Boot::Alone, ..Default::default() };
    let (kernel, initrd, line) = options.kernel(&lab, 1).unwrap();
    let [kernel, initrd, emulator, console] =
        [kernel, initrd, options.program().unwrap(), lab.path("vm1.console")]
            .map(|path| path.display().to_string());
    let devices = format!(
        "<devices><emulator>{emulator}</emulator><serial type='file'><source path='{console}'/></serial>"
    );
    let domain = format!(
        "<domain type='qemu'><name>my web</name><memory unit='MiB'>256</memory><features><acpi/></features>
        <os><type arch='x86_64' machine='pc'>hvm</type><kernel>{kernel}</kernel><initrd>{initrd}</initrd><cmdline>{line}</cmdline></os>
        {}{}</domain>",
        xml_of(include_str!("../../../docs/libvirt.md")).replace("192.0.2.10", "198.18.0.11"),
        xml_of(include_str!("../../../README.md")).replace("<devices>", &devices),
    );
    let create = |xml: &str| {
        fs::write(lab.path("vm1.xml"), xml)
            .map_err(Into::into)
            .and_then(|()| virsh("create vm1.xml"))
    };
    let refusal = create(&domain.replace("weight=", "wieght=")).unwrap_err().to_string();
    assert!(refusal.contains("did you mean weight?"), "{refusal}");

    create(&domain).unwrap();
    let port = &bed.tcps().ports().unwrap()[0];
    assert_eq!(
        (&port["name"], &port["weight"], &port["filter"]["name"]),
        (&"my_web-abcd01".into(), &3.into(), &"web".into())
    );
    assert!(port["options"].as_array().unwrap().contains(&"mac=52:54:00:ab:cd:01".into()));
    wait_until("the guest", 180, || Ok(lab.read("vm1.console").contains("listening"))).unwrap();
    Verification::start(&bed.far, (Station::guest(1).1, 7).into(), 2, "")
        .and_then(Verification::finish)
        .unwrap();
    assert_eq!(bed.tcps().metric("tcps_tcp_takeovers_total", &[]).unwrap(), 2);

    // It is saved while it is owed bytes. Its port waits for it, also through a crash of tcps.
    let load = Verification::start(&bed.far, (Station::guest(1).1, 7).into(), 2, "").unwrap();
    bed.tcps().ask("port set my_web-abcd01 rate=2mbit").unwrap();
    wait_until("a backlog", 60, || {
        Ok(bed
            .tcps()
            .flows("")?
            .iter()
            .any(|flow| flow["held_bytes"]["to_guest"].as_u64() > Some(50_000)))
    })
    .unwrap();
    // However long libvirt takes to stop the guest, some of it is left.
    bed.tcps().ask("port set my_web-abcd01 rate=64kbit").unwrap();
    virsh("save 'my web' saved").unwrap();
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    bed.adopt(start());
    let port = &bed.tcps().ports().unwrap()[0];
    assert!(port["retiring"] == true && port["buffer_bytes"].as_u64() > Some(0), "{port}");
    virsh("restore saved").unwrap();
    load.finish().unwrap();
    let port = &bed.tcps().ports().unwrap()[0];
    assert_eq!((&port["retiring"], &port["rate_bits"]), (&false.into(), &0.into()));

    // A customer cannot shed a suspension or a bill by stopping and starting its guest.
    bed.tcps().ask("port set my_web-abcd01 suspended=on --keep").unwrap();
    virsh("destroy 'my web'").unwrap();
    create(&domain.replace("weight=", "rate-in='5mbit' mirror='a b' weight=")).unwrap();
    let port = &bed.tcps().ports().unwrap()[0];
    assert!(port["suspended"] == true && port["wire_bytes"]["to_guest"].as_u64() > Some(50_000));
    assert!(port["caps_bits"]["to_guest"] == 5_000_000 && port["mirror"][1] == "b");
    virsh("destroy 'my web'").unwrap();
    assert_eq!(bed.tcps().ports().unwrap(), serde_json::json!([]));
    bed.tcps().ask("port reset my_web-abcd01").unwrap();

    // A port that the operator has made is neither replaced nor removed.
    bed.tcps().ask("port add own=/run/tcps/vm1.sock").unwrap();
    assert!(create(&domain).unwrap_err().to_string().contains("port own has the socket"));
    create(&domain.replace("urn:tcps", "urn:other"))
        .and_then(|_| virsh("destroy 'my web'"))
        .unwrap();
    assert_eq!(bed.tcps().ports().unwrap()[0]["name"], "own");
}

#[test]
fn the_port_of_a_saved_domain_goes_when_its_connections_have_ended_or_another_needs_its_socket() {
    let bed = Testbed::with_tcps(Wire::Veth, "--uplink uplink").unwrap();
    let hook = |name: &str, event: &str| {
        let socket = bed.lab.path("vm1.sock");
        let interface =
            format!("<source path='{}'/><mac address='02:00:00:00:01:01'/>", socket.display());
        let domain = format!(
            "<domain><name>{name}</name><devices><interface type='vhostuser'>{interface}</interface></devices></domain>"
        );
        fs::write(bed.lab.path("vm.xml"), domain).unwrap();
        let tcps = built("tcps").unwrap();
        bed.far
            .run(&format!(
                "'{}' libvirt-hook --control control.sock -- {name} {event} <vm.xml",
                tcps.display()
            ))
            .unwrap();
    };
    let names = || {
        bed.tcps()
            .ports()
            .unwrap()
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["name"].clone())
            .collect::<Vec<_>>()
    };
    hook("idle", "prepare begin -");
    hook("idle", "release end saved");
    assert!(names().is_empty());

    for name in ["one", "two"] {
        hook(name, "prepare begin -");
        assert_eq!(names(), [format!("{name}-000101")]);
        let guest = bed.guest(1).unwrap();
        let sender = format!("touch={name}-open await={name}-paused send=20000 await=never");
        let _talk = converse(Family::V4, (&*guest, "recv"), (&bed.far, &sender)).unwrap();
        bed.lab.wait_for(&format!("{name}-open")).unwrap();
        guest.set_paused(true);
        // A driver sees that it is paused only after its present wait.
        std::thread::sleep(std::time::Duration::from_millis(500));
        bed.lab.touch(&format!("{name}-paused")).unwrap();
        wait_until("a debt", 30, || Ok(bed.tcps().metric("tcps_port_buffer_bytes", &[])? > 0))
            .unwrap();
        hook(name, "release end saved");
        assert_eq!(bed.tcps().ports().unwrap()[0]["retiring"], true);
        if name == "two" {
            guest.set_paused(false);
            wait_until("the delivery", 30, || {
                Ok(bed.tcps().metric("tcps_port_buffer_bytes", &[])? == 0)
            })
            .unwrap();
        }
    }
    wait_until("the port to go", 30, || Ok(names().is_empty())).unwrap();
}
