//! What needs Helm, but no cluster.

use std::process::Command;

const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/helm/tcps");

/// The manifests for these values, or Helm's complaint.
fn render(values: &str) -> Result<String, String> {
    let mut helm = Command::new("helm");
    helm.args(["template", "tcps", CHART, "--api-versions", "resource.k8s.io/v1", "--set", values]);
    let output = helm.output().unwrap();
    let [text, error] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    if output.status.success() { Ok(text) } else { Err(error) }
}

#[test]
fn helm_names_a_bad_value() {
    for option in [
        "mac=zz",
        "mac=01:00:5e:00:00:01",
        "ip=web",
        "ip=999.1.1.1",
        "trunk=zz",
        "flood=zz",
        "ip={::1,zz}",
        "rate=fast",
        "rate-in=10MB",
        "burst=big",
        "vlan=9999",
    ] {
        for owner in ["claims.classes.gold", "devicePlugin.options"] {
            let error = render(&format!("{owner}.{option}")).unwrap_err();
            assert!(error.contains(&format!("/{}", option.split('=').next().unwrap())), "{error}");
        }
    }
    let error = render("filters.a.in={any},claims.classes.gold.filter={a,b}").unwrap_err();
    assert!(error.contains("the filter \"b\" is named"), "{error}");
}

#[test]
fn helm_takes_each_spelling_that_tcps_does() {
    let macs = ["mac=52-54-00-AB-CD-01", "mac=5254.00ab.cd01", "mac=any"];
    let rates =
        ["rate=2.5 Gbit", "rate=1G", "rate=1Gb/s", "rate=500MBps", "rate=none", "burst=256KiB"];
    for option in macs.iter().chain(&rates).chain(&[
        "ip={192.0.2.0/24,2001:db8::1}",
        "filter=none",
        "trunk={7,10-20}",
        "flood=off",
    ]) {
        render(&format!("claims.classes.gold.{option}")).unwrap();
    }
}

#[test]
fn selinux_and_prometheus_get_their_labels() {
    let values = "seLinux.options.type=spc_t,prometheusOperator=true,prometheusLabels.release=kps";
    let text = render(values).unwrap();
    // The pods of both DaemonSets and of the check; the monitor and the rules.
    assert_eq!(["type: spc_t", "release: kps"].map(|it| text.matches(it).count()), [3, 2]);
    assert!(text.contains("--selinux-label=system_u:object_r:container_file_t:s0"));
}

/// `helm upgrade --reuse-values` has only the values that the old chart had.
#[test]
fn the_values_that_a_release_lacks_may_be_missing() {
    let newer = [
        "fullnameOverride",
        "seLinux",
        "prometheusLabels",
        "devicePlugin.asClaims",
        "claims.everyNode",
    ];
    let values = newer.map(|name| format!("{name}=null,")).concat();
    assert_eq!(
        render(&format!("{values}prometheusOperator=true")),
        render("prometheusOperator=true")
    );
}
