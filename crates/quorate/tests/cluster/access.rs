//! Credentials with some rights, and changes that take several administrators.

use std::fs;

use quorate::Client;

use crate::harness::{Cluster, wait_until};

const FORBIDDEN: &str = "does not allow this";

#[test]
fn a_credential_does_what_its_rights_allow_and_nothing_else_until_it_ends() {
    let cluster = Cluster::start();
    cluster.run("credential add app --out app.toml --write app/ --read shared/ --group team-* --profile client").ok();
    cluster.run("credential add app --out other.toml --observe").fails(1, "revoke it first");
    assert!(!cluster.path("other.toml").exists());
    let app = |words: &str| cluster.run(&format!("{words} --config app.toml"));
    cluster.run("kv put shared/a 1").ok();
    cluster.run("kv put secret 1").ok();
    for allowed in
        ["kv put app/a 1", "kv get shared/a", "kv list app/", "group send team-a hello", "ca root"]
    {
        app(allowed).ok();
    }
    app("ca issue --name a.test --new-key a.key --profile client").ok();
    for refused in [
        "kv put shared/a 2",
        "kv get secret",
        "kv list",
        "group send other hello",
        "ca issue --name b.test --new-key b.key",
        "ca revoke --name a.test",
        "ca policy allow .example",
        "credential list",
        "keys refresh",
        "events",
        "backup create b",
    ] {
        app(refused).fails(1, FORBIDDEN);
    }
    assert!(app("doctor").ok().contains("warning  cluster"));
    let (own, other) = (app("lease grant 1h").ok(), cluster.run("lease grant 1h").ok());
    app(&format!("lease revoke {other}")).fails(1, "another caller's");
    app(&format!("kv put app/b 1 --lease {other}")).fails(1, "another caller's");
    app(&format!("lease revoke {own}")).ok();

    let first = cluster.within_deadline(async {
        let client = Client::open(cluster.path("app.toml")).unwrap();
        let mut feed =
            client.follow::<quorate_services::store::Store>(quorate::Topics::prefix(""), 0)?;
        Ok([feed.next().await?.number, feed.next().await?.number])
    });
    assert_eq!(first, [1, 3], "the second revision is not for its eyes");

    cluster.run("credential expire app 1h").ok();
    assert!(cluster.run("credential list --json").json()[1]["expires"].is_string());
    cluster.run("credential expire app 100ms").ok();
    wait_until("it has expired", || {
        app("kv get shared/a --timeout 1s").stderr.contains("does not know this key")
    });
}

#[test]
fn a_gateway_calls_under_each_callers_own_credential() {
    let cluster = Cluster::start();
    cluster.run("credential add gateway --out gateway.toml --observe").ok();
    let token = format!("Bearer {}", cluster.run("credential add app --token --write app/").ok());
    cluster.wait_until_level();
    let (_gateway, http) = cluster.gateway("--config gateway.toml --credentials");
    let put = |key: &str, token: &str| {
        http.send("PUT", &format!("/v1/kv/{key}"), &[("Authorization", token)], "1").status
    };
    assert_eq!([put("app/a", &token), put("other", &token)], [200, 403]);
    assert_eq!(
        [put("app/a", ""), put("app/a", &format!("Bearer quorate-1.{}", "7".repeat(64)))],
        [401, 401]
    );
    cluster.run("credential revoke app").ok();
    wait_until("the token is refused", || put("app/a", &token) == 401);
}

#[test]
fn no_administrator_alone_changes_members_policies_or_administrators() {
    let cluster = Cluster::start();
    cluster.run("policy --approvals 2").fails(1, "there would be 1");
    let key = cluster.run("credential new second.toml --cluster .quorate/node-1/cluster.toml").ok();
    cluster.run(&format!("credential add second --admin --key {key}")).ok();
    cluster.run("credential add third --admin --out third.toml").ok();
    cluster.run("policy --approvals 2").ok();
    let changes = [
        "policy --approvals 1",
        "ca policy allow .example",
        "credential revoke third",
        "credential add fourth --admin --out fourth.toml",
        "member tolerate --byzantine 0 --crashes 1",
        "ca intermediate renew",
    ];
    for (number, change) in (1..).zip(changes) {
        cluster.run(change).fails(1, &format!("proposal {number}"));
        assert_eq!(cluster.run(&format!("proposal approve {number} --json")).json()["missing"], 1);
    }
    let allows = || cluster.run("ca policy").ok().contains(".example\"");
    assert!(
        !allows() && cluster.run("proposal list --config second.toml").ok().contains(".example")
    );
    cluster.run("proposal withdraw 3 --config third.toml").fails(1, "only admin can");
    cluster.run("proposal withdraw 1").ok();
    cluster.run("proposal approve 1 --config second.toml").fails(1, "no open proposal");
    for number in 2..=5 {
        cluster.run(&format!("proposal approve {number} --config second.toml")).ok();
    }
    cluster.wait_for_status("the faults have changed", |it| it.crashes == 1);
    assert!(allows());
    let names = cluster.run("credential list --config fourth.toml").ok();
    assert!(names.contains("fourth") && !names.contains("third"), "{names}");
    assert!(fs::read_to_string(cluster.path("fourth.toml")).unwrap().contains("generation = 1"));
}

#[test]
fn a_proposal_is_judged_by_how_things_stand_when_it_is_approved() {
    let mut cluster = Cluster::start();
    cluster.run("credential add second --admin --out second.toml").ok();
    cluster.run("policy --approvals 2").ok();
    cluster.run("policy --refresh-every 30d").fails(1, "proposal 1");
    cluster.run("policy --remove-faulty yes").fails(1, "proposal 2");
    cluster.run("member tolerate --byzantine 0").fails(1, "proposal 3");
    cluster.run("member wait").fails(1, "proposal 3, to survive 0 Byzantine, is still to be");
    cluster.kill(&[4]);
    let approve = |number| cluster.run(&format!("proposal approve {number} --config second.toml"));
    approve(1).ok();
    approve(2).fails(1, "no open proposal");
    approve(3).fails(1, "would lose the quorum");
    assert!(cluster.run("policy --json").json()["refresh_ms"].is_number());
}
