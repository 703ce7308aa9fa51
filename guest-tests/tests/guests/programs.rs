//! Real clients and servers, with the guest as each.

use tcps_guest_tests::*;

const FILE_LEN: u64 = 8_000_000;

/// Starts `server`, whose output comes to show `ready`, and runs `client` with `$SERVER` as its
/// address. At least `bytes` must be terminated, and nothing switched but for its small messages.
fn both_ways(setup: &str, server: &str, ready: &str, client: &str, bytes: u64) {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let guest = bed.guest(1).unwrap();
    bed.far.run(&format!("head -c {FILE_LEN} /dev/urandom > file; {setup}")).unwrap();
    for (client_host, server_host) in [(&*guest, &bed.far), (&bed.far, &*guest)] {
        let terminated = || bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]).unwrap();
        let (before, server) = (terminated(), server_host.spawn(server).unwrap());
        server.wait_for(ready).unwrap();
        client_host
            .run(&format!("SERVER={}; rm -f copy*; {client}", server_host.ip(Family::V4)))
            .unwrap();
        assert!(terminated() - before >= bytes);
    }
    let switched = |labels| bed.tcps().metric("tcps_tcp_switched_total", labels).unwrap();
    assert_eq!(switched(&[]), switched(&["small_messages"]));
}

#[test]
fn curl_downloads_from_and_uploads_to_nginx_over_tls() {
    let setup = r#"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key -out cert
        temp=$(for kind in client_body proxy fastcgi uwsgi scgi; do echo "${kind}_temp_path temp;"; done)
        echo "daemon off; master_process off; user root; pid pid; error_log stderr notice; events {}
            http { access_log off; client_max_body_size 0; $temp
                server { listen 443 ssl; ssl_certificate cert; ssl_certificate_key key; root .; dav_methods PUT; } }" > nginx.conf"#;
    let server = format!(
        "'{}' -p . -e stderr -c nginx.conf",
        guest_image().unwrap().join("nginx").display()
    );
    let client = r#"fetch="curl -sSf --noproxy test --cacert cert --resolve test:443:$SERVER"; set -f
        $fetch -o copy1 https://test/file; $fetch -T file https://test/copy2; cmp file copy1; cmp file copy2"#;
    both_ways(setup, &server, "event method", client, 2 * FILE_LEN);
}

#[test]
fn rsync_copies_both_ways_over_ssh() {
    let setup = "mkdir -p home/.ssh; chmod 700 home; dropbearkey -t ed25519 -f host-key
        ssh-keygen -q -t ed25519 -N '' -f user-key; cp user-key.pub home/.ssh/authorized_keys";
    // The server sees a home directory of the test's own.
    let server = "unshare --mount sh -ec 'mount --bind home ~root; exec dropbear -F -E -s -r host-key -P pid'";
    let client = r#"export RSYNC_RSH='ssh -F none -i user-key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null'
        rsync file "root@$SERVER:$PWD/copy1"; rsync "root@$SERVER:$PWD/file" copy2; cmp file copy1; cmp file copy2"#;
    both_ways(setup, server, "Not backgrounding", client, 2 * FILE_LEN);
}

#[test]
fn redis_benchmark_loses_no_command() {
    // One program is both, by the name that it is run under. This package starts no service.
    let setup = r#"ln -s "$(command -v redis-check-rdb)" redis-server"#;
    let client = r#"redis-benchmark -h $SERVER -q -c 50 -n 20000 -d 500 -t set,get,incr
        redis-benchmark -h $SERVER -q -c 50 -n 500 -d 20000 -t set,get
        redis-benchmark -h $SERVER -q -k 0 -n 2000 -t incr
        [ "$(redis-cli -h $SERVER get counter:__rand_int__)" = 22000 ]"#;
    both_ways(
        setup,
        "./redis-server --protected-mode no --save ''",
        "Ready to accept",
        client,
        1000 * 20_000,
    );
}
