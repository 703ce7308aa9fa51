//! The Debian package under a real systemd, and the container image as the DaemonSet runs it.

use std::fs;

use tcps_guest_tests::*;

use crate::MIB;

const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn pack(bed: &Testbed, script: &str) {
    let programs = built("tcps-load").unwrap().parent().unwrap().display().to_string();
    bed.far.run(&format!("'{PROJECT}/scripts/{script}' '{programs}' .")).unwrap();
}

/// A machine whose NIC is `eno2`, and in which systemd runs the package.
struct Installed {
    _systemd: Job,
    machine: Qemu,
}

impl Installed {
    fn boot(bed: &Testbed) -> Self {
        pack(bed, "deb");
        let machine = Qemu::boot(bed, 1, QemuOptions::default()).unwrap();
        ["tun", "overlay"].iter().for_each(|module| machine.load_module(module).unwrap());
        machine.run("ip link set eth0 down; ip link set eth0 name eno2 up").unwrap();
        // The machine's root is the host's and read-only, so systemd gets a layer over it.
        let boot = "mkdir -p /run/layer/upper /run/layer/work /run/root /run/tcps; root=/run/root
        mount -t overlay layer -o lowerdir=/,upperdir=/run/layer/upper,workdir=/run/layer/work $root
        mount -t tmpfs run $root/run; mkdir $root/run/tcps; mount --bind /run/tcps $root/run/tcps
        mount --bind /dev $root/dev; mount -t sysfs sys $root/sys; mount -t cgroup2 none $root/sys/fs/cgroup
        dpkg-deb --fsys-tarfile tcps_*.deb | tar -x --keep-directory-symlink -C $root
        printf 'buffer-mib = 16\nmax-flows = 1024\n[uplink.eno2]\n[port.g]\nsocket = \"/run/tcps/g.sock\"\n' >>$root/etc/tcps/tcps.toml
        mkdir -p $root/etc/systemd/system/tcps.service.d $root/run/none
        printf '[Unit]\nDefaultDependencies=no\nWants=systemd-journald.service\n' >$root/etc/systemd/system/tcps.service.d/alone.conf
        ln -sf /dev/null $root/etc/systemd/system/systemd-tmpfiles-setup.service
        export container=test SYSTEMD_GENERATOR_PATH=/run/none
        exec unshare --pid --fork --mount sh -c \"cd $root; mount -t proc proc proc; mount --move . /; exec chroot . /lib/systemd/systemd --unit=tcps.service\"";
        let installed = Self { _systemd: machine.spawn(boot).unwrap(), machine };
        wait_until("the unit to start", 180, || {
            Ok(installed.run("systemctl is-active tcps").is_ok())
        })
        .unwrap();
        installed
    }

    fn run(&self, script: &str) -> anyhow::Result<String> {
        fs::write(self.machine.lab().path("inside.sh"), script)?;
        self.machine.run("nsenter -t $(pgrep -o -x systemd) --mount --pid --root --wd sh -ec \"$(cat inside.sh)\"")
    }
}

#[test]
fn every_command_of_the_daily_tasks_runs_from_the_installed_package() {
    let bed = Testbed::new(Backend::Bridge, Wire::Veth).unwrap();
    let installed = Installed::boot(&bed);
    installed.machine.load_module("vxlan").unwrap();
    let page = include_str!("../../../docs/daily-tasks.md");
    let mut blocks = page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let run = |block: &str| {
        installed.run(&format!("sudo() {{ \"$@\"; }}; export no_proxy='*'\n{block}")).unwrap()
    };
    let mut output = run(blocks.next().unwrap());
    // This guest has another MAC address than its port, so there are drops to capture.
    let guest = NestedGuest(&installed.machine);
    guest.attach("/run/tcps/web.sock").unwrap();
    let _ping = guest.spawn("ping -b -i 0.2 -w 300 -I eth0 255.255.255.255").unwrap();
    let mut blocks: Vec<_> = blocks.collect();
    let removal = blocks.pop().unwrap();
    output.extend(blocks.into_iter().map(run));
    for expected in [
        "deny tcp 25",
        "2001:db8:bad::/48",
        "suspended",
        "\"wire_bytes\"",
        "wire_bytes_total{",
        "forged_mac",
        "vx-red",
    ] {
        assert!(output.contains(expected), "{expected} is not in {output}");
    }
    let look = "tcps block list; tcps ports --json | jq -c 'sort_by(.name) | map(.options)'";
    let before = run(look);
    assert!(before.contains("rate-out=100mbit") && before.contains("mirror=eno2"), "{before}");
    // As a reboot does.
    run("systemctl stop tcps; rm -r /run/tcps/state; systemctl start tcps");
    assert_eq!(run(look), before);
    run(removal);
    let left = "tcps status --json | jq -c .kept; tcps ports --json | jq -c 'map(.name) | sort'";
    assert_eq!(run(left), "{}\n[\"g\",\"ids\"]\n");
}

#[test]
fn systemd_starts_reloads_and_restarts_the_package_under_load() {
    let bed = Testbed::new(Backend::Bridge, Wire::Veth).unwrap();
    let installed = Installed::boot(&bed);
    let inside = |command: &str| installed.run(command);
    assert_eq!(inside("SYSTEMD_LOG_LEVEL=warning systemd-analyze verify --man=no --recursive-errors=no tcps.service").unwrap(), "");
    inside("test -s /usr/share/man/man1/tcps-port-add.1.gz; test -s /usr/share/bash-completion/completions/tcps").unwrap();

    let guest = NestedGuest(&installed.machine);
    guest.attach("/run/tcps/g.sock").unwrap();
    let load = Verification::between(&bed.far, &guest, 4).unwrap();
    inside("printf \"weight = 4\\nrate = \\\"10mbit\\\"\\n\" >>/etc/tcps/tcps.toml; systemctl reload tcps").unwrap();
    let state = |ask: &str| {
        serde_json::from_str::<serde_json::Value>(
            &inside(&format!("tcps {ask} --json")).unwrap_or_default(),
        )
        .unwrap_or_default()
    };
    wait_until("the reload", 60, || Ok(state("ports")[0]["weight"] == 4)).unwrap();
    for command in ["systemctl restart tcps", "systemctl kill --signal KILL tcps"] {
        let before = state("status")["pid"].clone();
        inside(command).unwrap();
        wait_until("a new process to have the connections", 120, || {
            let status = state("status");
            Ok(status["pid"] != before && status["connections"]["terminated"] == 4)
        })
        .unwrap();
    }
    inside("tcps port add h=/run/tcps/h.sock; grep -q h.sock /var/lib/tcps/ports.json").unwrap();
    assert!(inside("echo nonsense >>/etc/tcps/tcps.toml; systemctl reload tcps").is_err());
    load.finish().unwrap();
}

#[test]
fn the_image_does_the_main_job_with_the_daemonsets_arguments_and_capabilities() {
    let bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    pack(&bed, "image");
    let manifest =
        fs::read_to_string(format!("{PROJECT}/deploy/kubernetes/daemonset.yaml")).unwrap();
    let arguments = manifest
        .split("args:\n")
        .nth(1)
        .unwrap()
        .lines()
        .map_while(|line| line.trim().strip_prefix("- "));
    let (arguments, capability) = (
        arguments.collect::<Vec<_>>().join(" "),
        manifest.split("add: [").nth(1).unwrap().split(']').next().unwrap(),
    );
    let capability = capability.replace(", ", ",//I -e s/cap_");
    bed.host.sh("ip link set uplink down name eno2; ip link set eno2 up").unwrap();
    let host = NamespaceHost::new(&bed.lab, bed.host.clone(), 2);
    // As a container runtime would, with the root read-only.
    let container = host.spawn(&format!(
        "mkdir oci root run; tar -xf tcps-image.tar -C oci; tar -xf \"$(ls -S oci/blobs/sha256/* | head -n 1)\" -C root
        mkdir -p root/proc root/run/tcps root/etc/tcps; cp '{PROJECT}/deploy/kubernetes/tcps.toml' root/etc/tcps/
        exec unshare --mount sh -ec 'mount --bind root root; mount -o remount,bind,ro root; mount --bind run root/run/tcps
            mount -t proc proc root/proc
            exec capsh --drop=$(capsh --decode=1ffffffffff | cut -d= -f2 | sed -e s/cap_{capability},//I) --chroot=root --shell=/usr/bin/tcps -- {arguments}'"
    ));

    let container = container.unwrap();
    container.wait_for("running").unwrap();
    host.run("chroot root /usr/bin/tcps-device-plugin --version").unwrap();
    host.run("root/usr/bin/tcps port add vm1=/run/tcps/vm1.sock --control run/control.sock; ln -s run/vm1.sock").unwrap();
    let guest = Qemu::boot(&bed, 1, QemuOptions::default()).unwrap();
    transfer(Family::V4, &guest, &bed.far, true, 4 * MIB).unwrap();
    transfer(Family::V4, &bed.far, &guest, true, 4 * MIB).unwrap();
    let checks = "curl -sf --noproxy '*' 127.0.0.1:9477/readyz; curl -sf --noproxy '*' 127.0.0.1:9477/metrics | grep terminated_bytes_total";
    assert_eq!(host.run(checks).unwrap().matches(&format!("\"}} {}", 4 * MIB)).count(), 2);
    assert!(!container.output().contains("WARN"), "{}", container.output());
}
