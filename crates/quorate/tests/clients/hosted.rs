//! The examples, as their READMEs run them, under the servers' own clients.

use std::{fs, path::Path};

use crate::{
    example::{Example, PYTHON},
    harness::{Site, copy_folder, wait_until},
};

#[test]
fn the_bank_keeps_its_balances_under_curl() {
    let bank = Example::start("bank", "python3");
    let deposit = r#"{"account": "ada", "amount": 5}"#;
    for options in ["--http1.1", "--http2-prior-knowledge", "-H Transfer-Encoding:chunked"] {
        bank.curl(options, "/deposit", deposit);
    }
    bank.cluster.run("service export bank bank.json").ok();
    let [first, again] = [(); 2].map(|()| bank.curl("-H Idempotency-Key:k", "/deposit", deposit));
    assert_eq!(first, again);
    bank.replace_every_copy();
    assert!(bank.curl("", "/accounts/ada", "").contains("20"));
    bank.assert_no_dissent();
}

#[test]
fn sqlite_is_copied_as_a_folder_and_draws_the_same_random_numbers() {
    let sql = Example::start("sql", "python3");
    sql.curl("", "/execute", r#"{"sql": "CREATE TABLE t AS SELECT random() AS r"}"#);
    sql.cluster.run("service export sql sql.tar").ok();
    sql.curl("", "/execute", r#"{"sql": "INSERT INTO t VALUES (datetime('now')), (random())"}"#);
    let rows = || sql.curl("", "/query", r#"{"sql": "SELECT * FROM t"}"#);
    let before = rows();
    sql.replace_every_copy();
    assert_eq!(rows(), before);
    sql.assert_no_dissent();

    sql.remove("sql");
    sql.cluster.run("service apply sql/service.toml --from sql.tar").ok();
    wait_until("it is offered", || std::net::TcpStream::connect(sql.cluster.address(6)).is_ok());
    assert!(sql.curl("", "/query", r#"{"sql": "SELECT count(*) FROM t"}"#).contains("[[1]]"));
}

#[test]
fn etcdctl_speaks_grpc_to_three_etcds() {
    let etcd = Example::start("etcd", "etcd");
    let etcdctl = |words: &str| {
        etcd.client(&format!("etcdctl --command-timeout 60s --endpoints 127.0.0.1:PORT {words}"))
    };
    assert_eq!(etcdctl("put a 1").ok(), "OK");
    etcdctl("put b 2").ok();
    assert_eq!(etcdctl("del a").ok(), "1");
    etcd.replace_every_copy();
    assert_eq!(etcdctl("get a z").ok(), "b\n2");
    etcd.assert_no_dissent();
}

#[test]
fn redis_serves_its_clients_and_a_tampered_copy_is_never_seen() {
    let redis = Example::start("redis", "redis-server");
    let (cluster, cli) =
        (&redis.cluster, |words: &str| redis.client(&format!("redis-cli -p PORT {words}")).ok());
    let _second = cluster.gateway(&format!("--offer redis={}", cluster.address(7)));
    wait_until("it is offered", || std::net::TcpStream::connect(cluster.address(7)).is_ok());
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/redis_cases.py");
    redis.client(&format!("{PYTHON} {cases} PORT {}", cluster.port(7))).ok();
    let benchmark = redis.client("redis-benchmark -p PORT -n 320 -c 4 -P 16 -r 100 -q").ok();
    assert!(benchmark.contains("SPOP") && benchmark.contains("MSET"), "{benchmark}");
    assert_eq!(cli("SET owner ada EX 1000"), "OK");
    redis.assert_no_dissent();

    let directly = |address: &Option<String>, words: &str| {
        let port = address.as_ref().unwrap().rsplit(':').next().unwrap();
        cluster.run_tool(&format!("redis-cli -p {port} {words}")).ok()
    };
    let victim = redis.whole().copies.remove(0);
    wait_until("it has the key", || directly(&victim.address, "GET owner") == "ada");
    directly(&victim.address, "SET owner eve");
    (0..20).for_each(|_| assert_eq!(cli("GET owner"), "ada"));
    cluster.wait_for_status("it is named", |status| {
        status.faults.iter().any(|it| it.node == victim.node && it.detail.contains("GET"))
    });
    let copies = redis.whole().copies;
    assert!(copies.iter().all(|copy| copy.pid != victim.pid));
    wait_until("all have one digest", || {
        let digests: Vec<_> =
            copies.iter().map(|copy| directly(&copy.address, "DEBUG DIGEST")).collect();
        digests[0].len() == 40 && digests.iter().all(|digest| *digest == digests[0])
    });

    cluster.run("service export redis dump.rdb").ok();
    assert!(fs::read(cluster.path("dump.rdb")).unwrap().starts_with(b"REDIS"));
    cluster.run_tool("redis-check-rdb dump.rdb").ok();
    redis.remove("redis");
    cluster.run("service apply redis/service.toml --from dump.rdb").ok();
    wait_until("it is offered", || std::net::TcpStream::connect(cluster.address(6)).is_ok());
    assert_eq!(cli("GET owner"), "ada");
    assert!((1..=1000).contains(&cli("TTL owner").parse::<i64>().unwrap()));
}

#[test]
fn redis_keeps_its_data_and_its_subscribers_through_a_failover_in_other_styles() {
    let redis = Example::start("redis", "redis-server");
    let (cluster, cli) =
        (&redis.cluster, |words: &str| redis.client(&format!("redis-cli -p PORT {words}")).ok());
    let voting = cluster.read("redis/service.toml");
    for (style, wrong) in [("lazy", 1), ("leader", 0), ("passive", 0), ("replay", 0)] {
        redis.remove("redis");
        let text = voting
            .replace("\"voting\"", &format!("{style:?}"))
            .replace("wrong = 1", &format!("wrong = {wrong}"));
        cluster.write("redis/service.toml", &text);
        cluster.run("service apply redis/service.toml").ok();
        wait_until("it is offered", || std::net::TcpStream::connect(cluster.address(6)).is_ok());
        let mut subscribe = cluster.tool(&format!("redis-cli -p {} SUBSCRIBE news", redis.port));
        let mut subscriber = cluster.spawn_command(&mut subscribe, &[]);
        subscriber.wait_for_line("news");
        assert_eq!([cli("INCR n"), cli("PUBLISH news before")], ["1", "1"], "{style}");
        redis.replace_every_copy();
        assert_eq!([cli("INCR n"), cli("PUBLISH news after")], ["2", "1"], "{style}");
        subscriber.wait_for_line("after");
        assert_eq!(subscriber.stdout().matches("before").count(), 1, "{style}");
    }
}

/// `fixtures/hosted-1` is a one-node `dev` cluster after `kill -9`. Its Redis and its bank each have
/// a snapshot and later requests, and a `passive` bank has an update. Its keys guard nothing.
#[test]
fn hosted_services_of_format_1_come_back_whole() {
    let (site, package) = (Site::new(), Path::new(env!("CARGO_MANIFEST_DIR")));
    copy_folder(&package.join("tests/fixtures/hosted-1"), &site.path(".quorate"));
    fs::copy(package.join("../../examples/bank/bank.py"), site.path("bank.py")).unwrap();
    let _dev = site.serve(&format!("dev --port {}", site.port(0)));
    let [redis, bank, primary] = [6, 7, 8].map(|index| site.address(index));
    let _gateway = site
        .gateway(&format!("--offer redis={redis} --offer bank={bank} --offer primary={primary}"));
    wait_until("all are offered", || {
        [&redis, &bank, &primary].iter().all(|it| std::net::TcpStream::connect(it).is_ok())
    });

    for (words, reply) in [
        ("GET old", "1"),
        ("EXPIRETIME lasting", "4102444800"),
        ("XLEN s", "1"),
        ("EVALSHA 22c5a5ca7ff231a047f64703c47b6d3eff32763a 0", "2"),
        ("-n 1 SMEMBERS set", "a\nb"),
        ("HGET h f", "v"),
    ] {
        assert_eq!(site.run_tool(&format!("redis-cli -p {} {words}", site.port(6))).ok(), reply);
    }
    site.run_tool(&format!("curl -sS {bank}/accounts/ada")).says("\"balance\": 7");
    site.run_tool(&format!("curl -sS {primary}/accounts/bob")).says("\"balance\": 3");
}
