//! The plugin and a real tcps, against a stand-in for the kubelet that speaks gRPC on its sockets.

use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tcps_device_plugin::device_plugin_client::DevicePluginClient;
use tcps_device_plugin::pod_resources_lister_server::{
    PodResourcesLister, PodResourcesListerServer,
};
use tcps_device_plugin::registration_server::{Registration, RegistrationServer};
use tcps_device_plugin::*;
use tcps_guest_tests::{Family, Lab, Process, Signal, Testbed, Wire, built, transfer};
use tokio::net::UnixListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::{Channel, Server};
use tonic::{Request, Response, Status};

const RESOURCE: &str = "tcps.internal/port";
const LABEL: &str = "system_u:object_r:container_file_t:s0";

#[derive(Clone)]
struct Kubelet {
    registered: mpsc::UnboundedSender<RegisterRequest>,
    in_use: Arc<Mutex<Vec<String>>>,
}

#[tonic::async_trait]
impl Registration for Kubelet {
    async fn register(&self, request: Request<RegisterRequest>) -> Result<Response<Empty>, Status> {
        self.registered.send(request.into_inner()).unwrap();
        Ok(Response::new(Empty {}))
    }
}

#[tonic::async_trait]
impl PodResourcesLister for Kubelet {
    async fn list(&self, _: Request<Empty>) -> Result<Response<Pods>, Status> {
        let ours =
            Held { resource_name: RESOURCE.into(), ids: self.in_use.lock().unwrap().clone() };
        let another = Held {
            resource_name: "example.com/gpu".into(),
            ids: vec!["pod0".into(), "pod1".into()],
        };
        Ok(Response::new(Pods {
            pods: vec![Pod { containers: vec![Container { resources: vec![ours, another] }] }],
        }))
    }
}

/// Starts as the kubelet does, by emptying its directory. Returns once the plugin has registered.
async fn start_kubelet(
    lab: &Lab,
    in_use: &Arc<Mutex<Vec<String>>>,
) -> (JoinSet<()>, DevicePluginClient<Channel>) {
    let ((registered, mut requests), mut servers) = (mpsc::unbounded_channel(), JoinSet::new());
    let kubelet = Kubelet { registered, in_use: in_use.clone() };
    for directory in ["device-plugins", "pod-resources"].map(|name| lab.path("kubelet").join(name))
    {
        fs::create_dir_all(&directory).unwrap();
        fs::read_dir(&directory)
            .unwrap()
            .for_each(|entry| drop(fs::remove_file(entry.unwrap().path())));
        let listener =
            UnixListenerStream::new(UnixListener::bind(directory.join("kubelet.sock")).unwrap());
        let server = Server::builder()
            .add_service(RegistrationServer::new(kubelet.clone()))
            .add_service(PodResourcesListerServer::new(kubelet.clone()));
        servers.spawn(async { server.serve_with_incoming(listener).await.unwrap() });
    }
    let request =
        tokio::time::timeout(Duration::from_secs(30), requests.recv()).await.unwrap().unwrap();
    assert_eq!((&*request.version, &*request.resource_name), ("v1beta1", RESOURCE));
    servers.spawn(async move { while requests.recv().await.is_some() {} });
    let endpoint =
        format!("unix://{}", lab.path("kubelet/device-plugins").join(request.endpoint).display());
    (servers, DevicePluginClient::connect(endpoint).await.unwrap())
}

fn start_plugin(lab: &Lab) -> Process {
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_tcps-device-plugin"));
    command
        .args([
            "--ports",
            "4",
            "--interval",
            "1",
            "--grace",
            "1",
            "--port-options",
            "weight=2",
            "--selinux-label",
            LABEL,
            "--tcps",
        ])
        .arg(built("tcps").unwrap());
    for (flag, name) in [
        ("--control", "control.sock"),
        ("--socket-dir", "pods"),
        ("--kubelet-dir", "kubelet"),
        ("--device-info-dir", "info"),
    ] {
        command.arg(flag).arg(lab.path(name));
    }
    Process::spawn(&mut command, &lab.path("plugin.log")).unwrap()
}

async fn until(what: &str, done: impl Fn() -> bool) {
    for _ in 0..600 {
        if done() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("still waiting for {what}");
}

async fn until_health(stream: &mut tonic::Streaming<Devices>, health: &str) {
    let next = async {
        while !stream
            .message()
            .await
            .unwrap()
            .unwrap()
            .devices
            .iter()
            .map(|device| &device.health)
            .eq([health; 4])
        {}
    };
    tokio::time::timeout(Duration::from_secs(30), next).await.unwrap();
}

#[tokio::test]
async fn a_pod_gets_a_port_keeps_it_through_restarts_and_gives_it_back() {
    let mut bed = Testbed::with_tcps(Wire::Veth, "--uplink uplink").unwrap();
    let (lab, in_use) =
        (bed.lab.clone(), Arc::new(Mutex::new(vec!["pod1".to_owned(), "pod2".to_owned()])));
    let mut process = start_plugin(&lab);
    let (kubelet, mut plugin) = start_kubelet(&lab, &in_use).await;
    plugin.options(Empty {}).await.unwrap();
    let mut devices = plugin.list_and_watch(Empty {}).await.unwrap().into_inner();
    until_health(&mut devices, "Healthy").await;

    let wanting = |ids: &[&str]| AllocateRequest {
        containers: vec![Wanted { ids: ids.iter().map(|&id| id.into()).collect() }],
    };
    assert!(
        plugin
            .allocate(wanting(&["../x"]))
            .await
            .unwrap_err()
            .message()
            .contains("there is no device")
    );
    let granted = plugin
        .allocate(wanting(&["pod1", "pod2"]))
        .await
        .unwrap()
        .into_inner()
        .containers
        .remove(0);
    assert_eq!(
        granted.environment["TCPS_SOCKETS"],
        "/var/run/tcps/pod1/vhost.sock /var/run/tcps/pod2/vhost.sock"
    );
    assert_eq!(
        (&*granted.mounts[0].container_path, granted.mounts[0].read_only),
        ("/var/run/tcps/pod1", true)
    );
    let mut label = [0; 64];
    let len =
        rustix::fs::getxattr(&granted.mounts[0].host_path, "security.selinux", &mut label).unwrap();
    assert!(label[..len].starts_with(LABEL.as_bytes()));
    let info = "info/tcps.internal-port-pod1-device.json";
    let expected = r#"{"type":"vhost-user","version":"1.1.0","vhost-user":{"mode":"client","path":"/var/run/tcps/pod1/vhost.sock"}}"#;
    assert_eq!(lab.read(info), expected);
    std::os::unix::fs::symlink(
        format!("{}/vhost.sock", granted.mounts[0].host_path),
        lab.path("vm1.sock"),
    )
    .unwrap();
    let guest = bed.guest(1).unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, 1 << 20).unwrap();

    // A rolling update restarts both, and the kubelet may restart too. The new plugin starts first.
    let _next = start_plugin(&lab);
    until("the new plugin to wait", || lab.read("plugin.log").contains("waiting for the plugin"))
        .await;
    bed.tcps_mut().end(Signal::SIGTERM).unwrap();
    until_health(&mut devices, "Unhealthy").await;
    let registrations = || lab.read("plugin.log").matches("registered as").count();
    assert_eq!(registrations(), 1);
    process.signal(Signal::SIGTERM).unwrap();
    assert!(process.wait().unwrap().success());
    until("the new plugin to register", || registrations() == 2).await;
    bed.tcps_mut().start_again().unwrap();
    drop(kubelet);
    let (_kubelet, mut plugin) = start_kubelet(&lab, &in_use).await;
    until_health(&mut plugin.list_and_watch(Empty {}).await.unwrap().into_inner(), "Healthy").await;
    transfer(Family::V4, &bed.far, &*guest, true, 1 << 20).unwrap();
    until("the new plugin's file", || !lab.read(info).is_empty()).await;
    assert_eq!(
        (lab.read(info), &bed.tcps().ports().unwrap()[0]["weight"]),
        (expected.into(), &2.into())
    );

    // The kubelet lists neither port, but a VMM is connected to the first.
    in_use.lock().unwrap().clear();
    until("the idle port to be released", || !lab.path("pods/pod2").exists()).await;
    transfer(Family::V4, &bed.far, &*guest, true, 1000).unwrap();
    drop(guest);
    until("the other to be released", || lab.read("plugin.log").contains("pod1 is released")).await;
    let ports = bed.tcps().ports().unwrap();
    assert!(lab.read(info).is_empty() && ports[0].is_null(), "{ports}");
}

#[tokio::test]
async fn a_plugin_that_starts_while_tcps_is_away_removes_the_ports_that_were_released() {
    let mut bed = Testbed::with_tcps(Wire::Veth, "--uplink uplink").unwrap();
    let lab = bed.lab.clone();
    fs::create_dir_all(lab.path("pods/claim7")).unwrap();
    for port in ["claim7=pods/claim7/vhost.sock", "claim8=elsewhere.sock"] {
        bed.tcps().ask(&format!("port add {port}")).unwrap();
    }
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    fs::remove_dir_all(lab.path("pods/claim7")).unwrap();
    let _process = start_plugin(&lab);
    bed.tcps_mut().start_again().unwrap();
    until("the port to go", || bed.tcps().log().contains("port claim7 is removed")).await;
    assert_eq!(bed.tcps().ports().unwrap()[0]["name"], "claim8");
}
