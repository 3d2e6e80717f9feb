//! Issue, update, revoke and retrieve, and the turns that they take.

use quorate_replica::{Sandbox, Services, wire::Outcome};

use super::{bench::Bystander, *};

#[test]
fn a_certificate_says_what_was_asked_and_chains_to_the_root() {
    let mut bench = Bench::with_real_keys();
    let csr = der::request(&key(1), "a.test", &["b.test", "127.0.0.9"]).into();
    let request = Request::Submit { csr, application: application(&[]), change: Change::Issue };
    let Certified { record, chain, .. } = certified(bench.call(&request));
    assert_eq!(record.names, names(&["a.test", "b.test", "127.0.0.9"]));
    assert_eq!((&*record.profile, &*record.requester), ("server", "admin"));
    assert_eq!(record.not_before + MINUTE, bench.now());
    assert_eq!(record.not_after, bench.now() + 90 * DAY);

    let (leaf, root) = (Certificate::from_der(&chain[0]).unwrap(), front::root(bench.view()));
    assert_eq!((leaf.serial(), leaf.spki()), (Some(record.serial), key(1).public().spki()));
    assert_eq!(chain.len(), 2);
    assert!(der::is_signed_by(&chain[0], &chain[1]));
    assert!(der::is_signed_by(&chain[1], &root.unwrap()));
    for link in ["crl/1.crl", "ocsp", "issuer/1.der"] {
        assert!(der::has(leaf.der(), format!("http://n4.ca.test:8443/{link}")), "{link}");
    }
}

#[test]
fn certificates_are_chosen_by_key_name_both_or_serial() {
    let both = || by_key(1).name("a.test".parse().unwrap());
    for choice in 0..4 {
        let mut bench = Bench::new();
        let all = [(1, "a.test"), (1, "b.test"), (2, "a.test"), (2, "b.test")]
            .map(|(seed, name)| bench.issue(seed, &[name]));
        let (selector, chosen) = match choice {
            0 => (by_key(1), vec![all[0], all[1]]),
            1 => (by_name("a.test"), vec![all[0], all[2]]),
            2 => (both(), vec![all[0]]),
            _ => (by_serial(all[3]), vec![all[3]]),
        };
        assert_eq!(bench.valid(selector.clone()), chosen);
        assert_eq!(revoked(bench.call(&revoke(selector.clone()))), chosen.len() as u64);
        let records = bench.search(Search::default().standing(Standing::Revoked));
        assert_eq!(records.iter().map(|record| record.serial).collect::<Vec<_>>(), chosen);
        assert_eq!(bench.valid(selector).len(), usize::from(choice == 3));
    }
}

#[test]
fn revoking_nothing_says_why() {
    let mut bench = Bench::new();
    let [first, second] = [1, 2].map(|seed| by_serial(bench.issue(seed, &["a.test"])));
    let mismatched = first.clone().name("b.test".parse().unwrap());
    refused(bench.call(&revoke(mismatched)), code::NOT_FOUND, "no valid certificate");
    bench.call(&revoke(first.clone())).unwrap();
    refused(bench.call(&revoke(first)), code::NOT_FOUND, "already revoked");
    bench.pass(91 * DAY);
    refused(bench.call(&revoke(second)), code::NOT_FOUND, "has expired");
    assert_eq!(bench.valid(by_name("a.test")), []);
    for request in [revoke(Selector::default()), retrieve(Selector::default())] {
        refused(bench.call(&request), Refusal::MALFORMED, "give a key, a name or a serial");
    }
}

#[test]
fn a_name_major_update_replaces_the_certificates_of_its_names() {
    let mut bench = Bench::new();
    let old = bench.issue(1, &["a.test", "b.test"]);
    let other = bench.issue(2, &["c.test"]);
    refused(bench.call(&update(1, &["d.test"])), code::NOT_FOUND, "is name-major");
    let new = certified(bench.call(&update(2, &["a.test", "b.test"]))).record.serial;
    assert_eq!(bench.valid(by_name("a.test")), [new]);
    assert_eq!(bench.valid(by_key(2)), [other, new]);
    assert_eq!(bench.record(old).revoked, Some((bench.now(), Reason::Superseded)));
    assert_eq!(bench.audit(Act::Revoked).len(), 1);
}

#[test]
fn a_key_major_update_replaces_the_certificates_of_its_key() {
    let mut bench = Bench::new();
    bench.set_policy(json!({ "mode": "key-major" })).unwrap();
    bench.issue(1, &["a.test"]);
    let other = bench.issue(2, &["b.test"]);
    refused(bench.call(&update(3, &["a.test"])), code::NOT_FOUND, "is key-major");
    let new = certified(bench.call(&update(1, &["b.test"]))).record.serial;
    assert_eq!(bench.valid(by_key(1)), [new]);
    assert_eq!(bench.valid(by_name("b.test")), [other, new]);
}

#[test]
fn requests_about_one_name_take_turns_in_the_order_of_the_log() {
    let mut bench = Bench::new();
    let look = || retrieve(by_name("a.test"));
    let requests = [
        issue(1, &["a.test"]),
        look(),
        update(2, &["a.test"]),
        look(),
        revoke(by_name("a.test")),
        look(),
        issue(3, &["a.test"]),
    ];
    let pending = requests.map(|request| bench.begin(&request));
    let unrelated = bench.begin(&retrieve(by_name("b.test")));
    bench.sandbox.advance(SECOND);
    assert!(pending.iter().all(|pending| bench.result(pending).is_none()));
    assert_eq!(serials(bench.result(&unrelated).unwrap()), []);

    let [issued, first, updated, second, swept, third, last] = pending.map(|p| bench.finish(&p));
    assert_eq!(serials(first), [certified(issued).record.serial]);
    assert_eq!(serials(second), [certified(updated).record.serial]);
    assert_eq!((revoked(swept), serials(third)), (1, vec![]));
    assert_eq!(bench.valid(by_name("a.test")), [certified(last).record.serial]);
}

#[test]
fn a_revocation_by_key_covers_more_pending_issues_than_a_draw_or_a_batch_holds() {
    let mut bench = Bench::new();
    let pending: Vec<Pending> = (0..64).map(|_| bench.begin(&issue(1, &["a.test"]))).collect();
    assert_eq!(revoked(bench.call(&revoke(by_key(1)))), 64);
    assert_eq!(bench.count(1, bench::is_toss), 3, "plain issues go side by side");
    assert_eq!(bench.valid(by_name("a.test")), []);
    assert!(bench.result(&pending[63]).unwrap().is_ok());
}

#[test]
fn the_largest_certificates_fit_the_limits_of_a_call() {
    let mut bench = Bench::new();
    let long = |n| format!("{n:063}.{0}.{0}.{1}.test", "a".repeat(63), "b".repeat(56));
    let list: Vec<String> = (0..100).map(long).collect();
    let list: Vec<&str> = list.iter().map(String::as_str).collect();
    (0..33).for_each(|_| _ = bench.begin(&issue(1, &list)));
    let new = certified(bench.call(&update(2, &list))).record.serial;
    assert_eq!(bench.valid(by_name(list[99])), [new]);
}

#[test]
fn new_clerks_take_over_at_every_step() {
    let mut bench = Bench::new();
    let pending = bench.begin(&issue(1, &["a.test"]));
    for step in [bench::is_toss, bench::is_share] {
        bench.work(&[1], step);
        assert!(bench.result(&pending).is_none());
        for id in 1..=4 {
            bench.prepare(id, |_| true);
            bench.restart(id, |_| ());
        }
        bench.work(&[2, 3], step);
    }
    let serial = certified(bench.finish(&pending)).record.serial;
    assert_eq!(bench.valid(by_key(1)), [serial]);
}

#[test]
fn a_node_can_do_none_of_this_and_nobody_else_is_heard_as_a_node() {
    let mut bench = Bench::new();
    for request in format::callers_requests() {
        match request {
            Request::Edition => _ = bench.call_as(1, &request).unwrap(),
            _ => refused(bench.call_as(1, &request), Refusal::FORBIDDEN, "a node may not"),
        }
    }
    let credential = bench.node(1).credential.clone();
    let outcome = bench.sandbox.run_as::<Bystander>(&credential, &());
    assert!(matches!(outcome, Outcome::Refused(refusal) if refusal.code() == Refusal::FORBIDDEN));
    let seen = FromNode::Observe(Observation::Validation { validation: 1, verdict: Ok(()) });
    refused(bench.call(&Request::Node(seen)), Refusal::FORBIDDEN, "only a node");
}

#[test]
fn a_cluster_without_an_authority_says_so() {
    let mut sandbox = Sandbox::new(Services::default().with(Authority));
    refused(sandbox.call::<Authority>(&Request::Chain), code::NO_AUTHORITY, "without");
}
