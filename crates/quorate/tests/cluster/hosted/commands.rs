//! `quorate service`, and the files that it refuses.

use std::fs;

use rustix::process::Signal;

use super::HOOKS;
use crate::harness::{Cluster, Site};

#[test]
fn dev_refuses_a_bad_file_with_its_cause_before_it_makes_anything() {
    let site = Site::new();
    for (rest, cause) in [
        ("[tolerate]\nwrong = 2\ncrashes = 1", "2 × 2 wrong + 1 crashes + 1 = 6 nodes"),
        ("style = 'first'\n[tolerate]\nwrong = 1", "tolerates no wrong ones"),
        ("style = 'passive'", "needs `get` and `set`"),
        ("style = 'replay'\ncopies = 2", "runs one copy"),
        ("styel = 'first'", "bad.toml:6: unknown field `styel`"),
        ("[state]\nget = 'GET /state'", "both `get` and `set`"),
        ("framing = 'line'", "for `tcp` only"),
        ("calls = ['Bank']", "not a service's name"),
        ("style = 'hedged'\n[hedge]\nbudget = 1.5", "reserve of 1 + 1"),
        (
            "style = 'first'\n[[routes]]\nmatch = 'GET /*'\nstyle = 'voting'",
            "only in a service that votes",
        ),
    ] {
        site.describe("bad", 6, "", rest);
        site.run(&format!("dev --port {} --service bad.toml", site.port(0))).fails(1, cause);
        assert!(!site.path(".quorate").exists());
    }
}

#[test]
fn a_corba_services_file_and_its_idl_are_refused_with_the_place_and_the_cause() {
    let site = Site::new();
    fs::create_dir(site.path("more")).unwrap();
    fs::write(
        site.path("a.idl"),
        b"// d\xE9j\xE0 vu\r\n#include <b.idl>\r\ninterface A { N get(); };",
    )
    .unwrap();
    let included = "\u{feff}#ifdef GOOD\ntypedef long N;\n#else\ntypedef lung N;\n#endif\n";
    fs::write(
        site.path("more/b.idl"),
        included.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    let good = "idl = ['a.idl']\nidl_include = ['more']\nidl_define = ['GOOD']\n";
    for (start, rest, cause) in [
        ("", "", "list the server's files in `idl = [...]`"),
        ("", "idl = ['c.idl']", "c.idl: No such file"),
        ("", "idl = ['a.idl']", "a.idl:2: "),
        ("", "idl = ['a.idl']\nidl_include = ['more']", "b.idl:4: "),
        (good, "objects.K = 'B'", "no interface \"B\""),
        (good, "objects.K = { ior_file = '../k' }", "bare name"),
        (good, "operations = [{ match = 'A::put' }]", "no such operation"),
        (good, "operations = [{ match = 'get', style = 'hedged' }]", "only if it is `read_only`"),
        (good, "masks.fields = ['a b']", "must be a name"),
        (good, "masks.json = ['/a']", "for `http` only"),
        (good, "state = { get = 'K/get', set = 'K/get' }", "must take the state"),
        (good, "state = { get = 'get', set = 'set' }", "an object key and an operation"),
        (good, "state = { checkpointable = 'K', get = 'K/get' }", "and not both"),
    ] {
        let text = format!("name = 'a'\nprotocol = 'iiop'\ncommand = ['true']\n{start}{rest}");
        fs::write(site.path("a.toml"), text).unwrap();
        site.run("service check a.toml").fails(1, cause);
    }
}

#[test]
fn apply_changes_lists_and_removes_and_says_why_a_copy_does_not_start() {
    let cluster = Cluster::start();
    let door = cluster.host("app", 6, "", "");
    door.ask("POST /add");
    let text = fs::read_to_string(cluster.path("app.toml")).unwrap().replace('\n', "\r\n");
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(cluster.path("app.toml"), utf16).unwrap();
    assert_eq!(cluster.run("service apply app.toml --json").json()["outcome"], "unchanged");
    cluster.host("app", 6, "", "style = 'leader'");
    assert_eq!(door.count(), 1);
    let listed = cluster.run("service list --json").json();
    assert!(listed[0]["style"] == "leader" && listed[0]["resists_intrusion"] == false);
    cluster.describe("app", 6, "other", "style = 'leader'");
    assert_eq!(cluster.run("service apply app.toml --json").json()["outcome"], "changed");
    cluster.describe("app", 6, "broken", "style = 'restart'");
    cluster.run("service apply app.toml").fails(1, "`leader` to `restart` only by a snapshot");
    assert!(
        !fs::read_to_string(cluster.path(".quorate/node-1/programs.toml"))
            .unwrap()
            .contains("broken")
    );
    cluster.describe("rival", 6, "", "");
    cluster.run("service apply rival.toml").fails(1, "app has the same `listen`");
    cluster.run("service export app out").fails(1, "no [state] section");
    cluster.run("service remove app").ok();
    cluster.run("service remove app").fails(1, "no service named");

    cluster.describe("broken", 7, "broken", "");
    cluster.run("service apply broken.toml --timeout 60s").fails(1, "it did not start: it exited");
    assert_eq!(cluster.status().health, quorate::Health::Degraded);
}

#[test]
fn check_names_the_fields_that_differ_and_suggests_masks_or_a_style() {
    let site = Site::new();
    fs::write(site.path("samples.txt"), "# comment\r\nPOST /add\r\nGET /pid\r\n").unwrap();
    site.describe("plain", 6, "", HOOKS);
    let report = site.run("service check plain.toml");
    let text = String::from_utf8(report.bytes).unwrap();
    assert!(report.code == Some(1) && text.contains("GET /pid: json /pid differs"), "{text}");
    let masks = &text[text.find("[masks]").unwrap()..];
    site.describe("masked", 6, "", &format!("{HOOKS}{masks}"));
    assert!(site.run("service check masked.toml").ok().contains("equal replies to 2 requests"));

    site.describe(
        "amnesiac",
        6,
        "",
        &format!("{}{masks}", HOOKS.replace("PUT /state", "PUT /typo")),
    );
    let report = site.run("service check amnesiac.toml");
    assert!(
        report.code == Some(1)
            && String::from_utf8(report.bytes).unwrap().contains("has another state")
    );

    let door = site.describe("dice", 6, "random", HOOKS);
    let recorder = site.spawn("service check dice.toml --record traffic.txt --json");
    recorder.wait_for_stderr("Recording");
    door.ask("POST /add");
    let recorded = recorder.stop(Signal::INT).bytes;
    for report in [recorded, site.run("service check dice.toml --samples traffic.txt --json").bytes]
    {
        let report: serde_json::Value = serde_json::from_slice(&report).unwrap();
        assert!(report["style"] == "passive" && report["states_agree"] == false, "{report}");
        assert_eq!(report["differences"][0]["field"], "json /drawn");
    }
}
