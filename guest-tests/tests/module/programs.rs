//! Real programs in the guest. Each must have had a connection on rings.

use tcps_guest_tests::programs::{LOADS, Program, Stage};
use tcps_guest_tests::*;

use crate::{boot, unpacked};

/// Runs `server` in the guest until its output shows `ready`, and then `client` on the far host.
fn assert_serves(setup: &str, server: &str, ready: &str, client: &str) {
    let (guest, bed) = boot(QemuOptions::for_module());
    bed.far.run(&format!("head -c 1000000 /dev/urandom >file; {setup}")).unwrap();
    let server = guest.spawn(server).unwrap();
    server.wait_for(ready).unwrap();
    bed.far.run(&format!("SERVER={}; set -f; {client}", guest.ip(Family::V4))).unwrap();
    assert_has_used_rings(&bed);
    guest.check_kernel().unwrap();
}

fn assert_has_used_rings(bed: &Testbed) {
    let port = &bed.tcps().ports().unwrap()[0];
    println!("{} moves, and back for {}", port["moves_in"], port["moves_back"]);
    assert!(port["moves_in"].as_u64() > Some(0), "{port}");
    assert_eq!(bed.tcps().metric("tcps_tcp_moves_back_total", &["invalid"]).unwrap(), 0);
}

#[test]
fn nginx_with_workers_sends_files_and_takes_them_through_a_reload() {
    let setup = r#"temp=$(for kind in client_body proxy fastcgi uwsgi scgi; do echo "${kind}_temp_path temp;"; done)
        echo "daemon off; worker_processes 3; user root; pid pid; error_log stderr notice; events {}
            http { access_log off; client_max_body_size 0; sendfile on; tcp_nopush on; $temp
                server { listen 80 reuseport; root .; dav_methods PUT; } }" >nginx.conf"#;
    let server = format!(
        "mkdir /run/www; cp file nginx.conf /run/www; cd /run/www
        (until [ -e /run/lab/reload ]; do sleep 0.2; done; kill -HUP $(cat pid)) &
        '{}' -p . -e stderr -c nginx.conf",
        guest_image().unwrap().join("nginx").display()
    );
    let client = r#"fetch="curl -sSf --noproxy * --retry 2 --retry-all-errors -Z --parallel-max 4"
        $fetch -o "got#1" "http://$SERVER/file?[1-30]"; touch reload
        $fetch -T file "http://$SERVER/put[1-30]"; $fetch -o "back#1" "http://$SERVER/put[1-30]"
        for number in $(seq 30); do cmp file got$number; cmp file back$number; done"#;
    assert_serves(setup, &server, "start worker process", client);
}

#[test]
fn openssh_copies_both_ways() {
    let setup = "for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key-key; done
        (grep -v ^sshd: /etc/passwd; echo sshd:x:990:65534::/run/sshd:/bin/false) >passwd";
    let server = format!(
        "mkdir /run/sshd; mount --bind passwd /etc/passwd
        {} -De -f /dev/null -h /run/lab/host-key -o StrictModes=no -o AuthorizedKeysFile=/run/lab/user-key.pub",
        unpacked("usr/sbin/sshd")
    );
    let client = "for copy in $(seq 8); do cat file; done >long
        ssh -F none -i user-key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null root@$SERVER cat <long >copy
        cmp long copy";
    assert_serves(setup, &server, "Server listening", client);
}

#[test]
fn a_static_go_program_serves_files() {
    let setup = r#"echo 'package main
        import ("fmt"; "net"; "net/http")
        func main() {
            listener, _ := net.Listen("tcp", ":80")
            fmt.Println("listening")
            panic(http.Serve(listener, http.FileServer(http.Dir("/run/www"))))
        }' >server.go
        CGO_ENABLED=0 GOCACHE=$PWD/cache go build server.go; ! ldd server"#;
    let client = r#"curl -sSf --noproxy * -Z --parallel-max 2 -o "got#1" "http://$SERVER/file?[1-40]"
        for number in $(seq 40); do cmp file got$number; done"#;
    assert_serves(
        setup,
        "mkdir /run/www; cp file server /run/www; /run/www/server",
        "listening",
        client,
    );
}

/// pgbench fails at any answer that is not right.
#[test]
fn postgresql_answers_pgbench() {
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth).unwrap();
    let mut stage = Stage::with_qemu(|| Qemu::boot(&bed, 1, QemuOptions::for_module())).unwrap();
    let load = LOADS.iter().find(|load| load.program == Program::Postgres && load.guest_serves);
    let expected = stage.prepare(&bed, load.unwrap()).unwrap();
    assert!(stage.run(&bed, load.unwrap(), expected, None).unwrap().rate > 0.0);
    assert_has_used_rings(&bed);
}
