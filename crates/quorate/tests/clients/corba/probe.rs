//! A server that uses as much of IIOP as it can.

use std::net::TcpStream;

use super::built;
use crate::{
    example::Example,
    harness::{Cluster, wait_until},
};

/// The probe's own key differs in each process.
fn file(cluster: &Cluster, name: &str, port: u16, flags: &str) -> String {
    let (built, listen) = (built().display(), cluster.address(port));
    format!(
        "name = '{name}'\nprotocol = 'iiop'\nlisten = '{listen}'\nidl = ['{built}/probe.idl']\n\
         command = ['{built}/probe_server', '-ORBendPoint', 'giop:tcp:127.0.0.1:{{port}}', \
         '--ior-file', '{{dir}}/probe.ior'{flags}]\n\
         objects.P = {{ interface = 'Probe', ior_file = 'probe.ior' }}\n"
    )
}

fn start(flags: &str, rest: &str) -> Example {
    built();
    let cluster = Cluster::start();
    cluster.write("probe.toml", &(file(&cluster, "probe", 6, flags) + rest));
    cluster.run("service apply probe.toml").ok();
    wait_until("it is offered", || TcpStream::connect(cluster.address(6)).is_ok());
    Example { port: cluster.port(6), cluster }
}

#[test]
fn every_type_passes_a_vote_in_every_version_and_made_objects_outlive_their_copies() {
    let probe = start(
        "",
        "masks.fields = ['Stamped.nanos']\noperations = [{ match = 'destroy', destroys = true }]",
    );
    let (site, reference) = (&*probe.cluster, probe.cluster.ior("probe", 1));
    for command in ["types", "objects", "oneways", "stamped"] {
        site.orb(&format!("{reference} {command}")).accepts(&format!("ok {command}"));
    }
    for version in ["1.0", "1.1"] {
        site.orb(&format!("corbaloc::{version}@{}/P types narrow", site.address(6)))
            .accepts("ok types");
    }
    let counter = site.orb_result(&format!("{reference} counter"));
    assert_eq!(site.orb_result(&format!("{counter} next")), "1");
    probe.replace_every_copy();
    assert_eq!(site.orb_result(&format!("{counter} next")), "2");
    site.orb(&format!("corbaloc::{}/Probe stamped", site.address(6))).refuses("OBJECT_NOT_EXIST");
    probe.assert_no_dissent();
}

#[test]
fn exceptions_say_truly_whether_a_call_has_run_and_an_ill_copy_is_replaced() {
    let probe = start(
        "",
        "state.ready = 'P/is_alive'\noperations = [{ match = 'stall', deadline = '200ms' }]",
    );
    let (site, reference) = (&*probe.cluster, probe.cluster.ior("probe", 1));
    site.orb(&format!("{reference} stall 1000")).refuses("TIMEOUT COMPLETED_MAYBE");
    site.orb(&format!("{reference} stamped")).refuses("INTERNAL COMPLETED_MAYBE");

    let victim = probe.whole().copies.remove(0);
    site.orb(&format!("corbaloc::{}/Probe fall-ill", victim.address.unwrap())).accepts("ok");
    probe.cluster.wait_for_status("it is replaced", |status| {
        status.services[0]
            .incidents
            .iter()
            .any(|it| it.node == Some(victim.node) && it.detail.contains("not well"))
    });
    assert!(probe.whole().copies.iter().all(|copy| copy.pid != victim.pid));
}

#[test]
fn without_idl_messages_pass_as_they_are_and_an_old_server_gets_its_own_version() {
    let probe = start(", '-ORBmaxGIOPVersion', '1.0'", "");
    let (site, reference) = (&*probe.cluster, probe.cluster.ior("probe", 1));
    site.orb(&format!("{reference} types narrow")).accepts("ok types");
    probe.assert_no_dissent();

    let typed = file(&probe.cluster, "probe", 6, "").replace("interface = 'Probe', ", "");
    let untyped =
        typed.lines().filter(|line| !line.starts_with("idl")).collect::<Vec<_>>().join("\n");
    site.write("untyped.toml", &untyped);
    site.run("service apply untyped.toml").fails(1, "list the server's files in `idl = [...]`");
    probe.again("probe", &format!("style = 'leader'\n{untyped}"), "");
    site.orb(&format!("{} types", site.ior("probe", 1))).accepts("ok types");
    for version in ["1.0", "1.1"] {
        site.orb(&format!("corbaloc::{version}@{}/P types narrow", site.address(6)))
            .accepts("ok types");
    }
}

#[test]
fn copies_call_another_service_once_and_are_called_back_on_objects_that_they_lend() {
    let peer = |name| format!(", '--peer', 'corbaloc::1.2@{{call:{name}}}/P'");
    let probe = start(&peer("second"), "calls = ['second']");
    let site = &*probe.cluster;
    site.write(
        "second.toml",
        &(file(&probe.cluster, "second", 7, &peer("probe")) + "calls = ['probe']"),
    );
    site.run("service apply second.toml").ok();
    let reference = site.ior("probe", 1);
    // Each adds how often it has been reached.
    assert_eq!(site.orb_result(&format!("{reference} bounce 3")), (1 + 1 + 2 + 2).to_string());
    site.orb(&format!("{reference} lend")).accepts("ok lend");
    site.orb(&format!("{reference} tell 0")).accepts("ok tell");
    probe.replace_every_copy();
    site.orb(&format!("{reference} tell 200")).accepts("ok tell");
    assert_eq!(site.orb_result(&format!("{} notes", site.ior("second", 1))), "400");
    assert_eq!(site.orb_result(&format!("{reference} bounce 1")), (3 + 3).to_string());
    site.orb(&format!("{reference} lend")).accepts("ok lend");
    probe.assert_no_dissent();
}
