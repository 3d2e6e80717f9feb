//! omniNames, under `nameclt`.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use crate::{
    example::{Example, kill},
    harness::{Finished, Site, wait_until},
};

fn nameclt(site: &Site, context: &str, words: &str) -> Finished {
    site.run_tool(&format!("nameclt -advanced -ior {context} {words}"))
}

/// A reference to something that is not hosted.
fn foreign(site: &Site, key: &str) -> String {
    site.run_tool(&format!("genior IDL:Pump:1.0 127.0.0.1 9 {key}"))
        .ok()
        .lines()
        .last()
        .unwrap()
        .to_owned()
}

fn listing(site: &Site, context: &str, name: &str) -> Vec<String> {
    nameclt(site, context, &format!("list {name}")).ok().lines().map(String::from).collect()
}

#[test]
fn omninames_keeps_its_names_and_references_through_kills_and_a_restart() {
    let mut names = Example::start("omninames", "omniNames");
    let (root, plain) =
        (names.cluster.ior("names", 1), format!("corbaloc::127.0.0.1:{}/NameService", names.port));
    let (site, long) = (&*names.cluster, "n".repeat(20_000));
    let (pump, plant) =
        (foreign(site, "pump"), nameclt(site, &root, "bind_new_context plant").ok());
    let hall = nameclt(site, &plant, "bind_new_context hall.room").ok();
    for version in ["1.0", "1.1", "1.2"] {
        let root = plain.replace("::", &format!("::{version}@"));
        nameclt(site, &root, &format!("bind plant/hall.room/{long}{} {pump}", &version[2..])).ok();
    }
    // The server would call itself through the gateway, if it did not get these as its own.
    nameclt(site, &hall, &format!("bind_context up {plant}")).ok();
    nameclt(site, &hall, &format!("bind_context top {plain}")).ok();
    kill(&names.whole().copies[0]);
    nameclt(site, &root, &format!("-ORBnativeCharCodeSet UTF-8 bind plant/café {pump}")).ok();
    let node = names.whole().copies[1].node;
    names.cluster.kill(&[node]);
    nameclt(&names.cluster, &plant, &format!("bind late {pump}")).ok();
    nameclt(&names.cluster, &root, "bind_new_context gone").ok();
    let gone = nameclt(&names.cluster, &root, "resolve gone").ok();
    nameclt(&names.cluster, &root, "remove_context gone").ok();
    names.cluster.restart(&[node]);
    names.whole();

    names.cluster.kill(&[1, 2, 3, 4]);
    names.cluster.restart(&[1, 2, 3, 4]);
    names.whole();
    let site = &*names.cluster;
    assert_eq!(listing(site, &root, ""), ["plant/"]);
    assert_eq!(
        listing(site, &hall, "").iter().map(String::len).collect::<Vec<_>>(),
        [20_001, 20_001, 20_001, 3, 4]
    );
    assert_eq!(
        nameclt(site, &hall, &format!("resolve up/hall.room/top/plant/hall.room/{long}1")).ok(),
        pump
    );
    assert_eq!(nameclt(site, &root, "resolve plant/hall.room").ok(), hall);
    assert_eq!(nameclt(site, &plant, "-ORBnativeCharCodeSet UTF-8 resolve café").ok(), pump);
    let mut in_latin_1 = site.tool(&format!("nameclt -ior {plain} resolve"));
    assert_eq!(site.finish(in_latin_1.arg(OsStr::from_bytes(b"plant/caf\xE9"))).ok(), pump);
    site.run(&format!("watch add names {plain}")).ok();
    site.run(&format!("watch add other {plain}X")).ok();
    names.cluster.wait_for_status("they are probed", |it| {
        it.watches.iter().map(|it| it.state).eq(["up", "down"])
    });
    nameclt(site, &root, "resolve plant/missing").refuses("NotFound");
    nameclt(site, &gone, "list").refuses("OBJECT_NOT_EXIST");
    let incidents = names.whole().incidents;
    assert!(incidents.iter().all(|it| ["ended", "lost"].contains(&&*it.kind)), "{incidents:?}");
}

#[test]
fn a_copy_that_is_given_another_object_directly_is_outvoted_and_replaced() {
    let names = Example::start("omninames", "omniNames");
    let (site, root) = (&*names.cluster, names.cluster.ior("names", 1));
    let (pump, fake) = (foreign(site, "pump"), foreign(site, "fake"));
    nameclt(site, &root, &format!("bind pump {pump}")).ok();
    let directly =
        |address: &Option<String>| format!("corbaloc::{}/NameService", address.as_ref().unwrap());
    let victim = names.whole().copies.remove(0);
    wait_until("it has the name", || {
        nameclt(site, &directly(&victim.address), "resolve pump").code == Some(0)
    });
    nameclt(site, &directly(&victim.address), &format!("rebind pump {fake}")).ok();

    (0..10).for_each(|_| assert_eq!(nameclt(site, &root, "resolve pump").ok(), pump));
    names.cluster.wait_for_status("it is named", |status| {
        status
            .faults
            .iter()
            .any(|it| it.node == victim.node && it.detail.contains("NamingContext::resolve"))
    });
    for copy in names.whole().copies {
        assert_ne!(copy.pid, victim.pid);
        assert_eq!(nameclt(site, &directly(&copy.address), "resolve pump").ok(), pump);
    }
}

#[test]
fn contexts_outlive_their_copy_in_a_snapshot_of_its_folder() {
    let names = Example::start("omninames", "omniNames");
    let site = &*names.cluster;
    for style in ["replay", "passive"] {
        let voting = site.read("omninames/service.toml");
        let file =
            voting.replace("\"voting\"", &format!("{style:?}")) + "\n[state]\nfolder = true\n";
        names.again("names", &file, "");
        let (root, pump) = (site.ior("names", 1), foreign(site, "pump"));
        let plant = nameclt(site, &root, "bind_new_context plant").ok();
        nameclt(site, &plant, &format!("bind_context self {plant}")).ok();
        assert_eq!(listing(site, &plant, ""), ["self/"]);
        site.run("service export names names.tar").ok();
        nameclt(site, &plant, &format!("bind pump {pump}")).ok();
        names.replace_every_copy();
        names.replace_every_copy();
        assert_eq!(nameclt(site, &plant, "resolve self/self/pump").ok(), pump, "{style}");
        assert_eq!(nameclt(site, &root, "resolve plant/self").ok(), plant, "{style}");

        names.again("names", &file, "--from names.tar");
        assert_eq!(listing(site, &plant, "self"), ["self/"], "{style}");
    }
}

#[test]
fn a_compound_name_goes_to_another_service_and_comes_back() {
    let names = Example::start("omninames", "omniNames");
    let (site, file) = (&*names.cluster, names.cluster.read("omninames/service.toml"));
    let other = file.replace("\"names\"", "\"other\"").replace(&site.address(6), &site.address(7));
    site.write("other.toml", &format!("calls = ['names']\n{other}"));
    site.run("service apply other.toml").ok();
    names.again("names", &format!("calls = ['other']\n{file}"), "");
    let (here, there, pump) = (site.ior("names", 1), site.ior("other", 1), foreign(site, "pump"));
    let plant = nameclt(site, &here, "bind_new_context plant").ok();
    nameclt(site, &here, &format!("bind_context there {there}")).ok();
    nameclt(site, &there, &format!("bind_context back {plant}")).ok();

    nameclt(site, &here, &format!("bind there/back/pump {pump}")).ok();
    let hall = nameclt(site, &here, "bind_new_context there/back/hall").ok();
    names.replace_every_copy();
    assert_eq!(nameclt(site, &plant, "resolve pump").ok(), pump);
    assert_eq!(nameclt(site, &plant, "resolve hall").ok(), hall);
    assert_eq!(nameclt(site, &here, "resolve there/back").ok(), plant);
    assert_eq!(nameclt(site, &there, "resolve back").ok(), plant);
    names.assert_no_dissent();
}
