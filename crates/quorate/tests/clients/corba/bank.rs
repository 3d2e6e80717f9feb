//! The example bank: styles, state by FT-CORBA's interfaces, and group references.

use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Stdio,
};

use rustix::process::Signal;
use serde_json::Value;

use super::built;
use crate::{
    example::{Example, kill},
    harness::{Cluster, copy_folder, wait_until},
};

fn start() -> Example {
    let (built, cluster) = (built().join("corba-bank"), Cluster::start());
    copy_folder(&built, &cluster.path("corba-bank"));
    std::fs::copy(built.join("bank"), cluster.path("bank")).unwrap();
    std::fs::rename(cluster.path("bank"), cluster.path("corba-bank/bank")).unwrap();
    Example::apply(cluster, "corba-bank")
}

impl Example {
    fn in_style(&self, style: &str, options: &str) -> String {
        let file = self
            .cluster
            .read("corba-bank/service.toml")
            .replace("\"voting\"", &format!("{style:?}"));
        let file = file
            .replace("\"./bank", "\"corba-bank/bank")
            .replace("\"bank.idl", "\"corba-bank/bank.idl");
        self.again("teller", &file, options);
        self.cluster.ior("teller", 1)
    }
}

fn kill_the_first_copy_amid_deposits(styles: &[&str]) {
    let bank = start();
    for style in styles {
        let (site, teller) = (&*bank.cluster, bank.in_style(style, ""));
        let ada = site.orb_result(&format!("{teller} open ada"));
        site.run("service export teller early").ok();
        let (bob, first) =
            (site.orb_result(&format!("{teller} open bob")), bank.whole().copies.remove(0));
        let mut deposits =
            site.spawn_command(&mut site.orb_command(&format!("{teller} deposits ada 1000")), &[]);
        deposits.wait_for_line("done 100");
        kill(&first);
        assert!(!deposits.stdout().contains("done 1000"), "the kill came too late");
        deposits.wait().accepts("\n1000\nok");
        bank.replace_every_copy();
        assert_eq!(
            site.orb_result(&format!("{teller} transfer {ada} {bob} 400")),
            "600",
            "{style}"
        );
        assert_eq!(site.orb_result(&format!("{bob} balance")), "400", "{style}");
        site.orb(&format!("{teller} transfer {bob} {ada} 401")).refuses("Overdrawn");
        bank.assert_no_dissent();
    }
}

#[test]
fn no_deposit_is_lost_or_doubled_where_copies_run_together() {
    kill_the_first_copy_amid_deposits(&["voting", "lazy", "first"]);
}

#[test]
fn no_deposit_is_lost_or_doubled_where_one_copy_leads() {
    kill_the_first_copy_amid_deposits(&["leader", "passive", "replay"]);
}

#[test]
fn restart_keeps_what_was_saved_and_hedged_copies_answer_from_it() {
    let bank = start();
    let (site, teller) = (&*bank.cluster, bank.in_style("restart", ""));
    let ada = site.orb_result(&format!("{teller} open ada"));
    site.orb_result(&format!("{teller} deposits ada 30"));
    site.run("service export teller saved").ok();
    assert_eq!(site.orb_result(&format!("{teller} deposits ada 5")), "35");
    bank.replace_every_copy();
    assert_eq!(site.orb_result(&format!("{ada} balance")), "30");

    bank.in_style("voting", "--from saved");
    assert_eq!(site.orb_result(&format!("{ada} balance")), "30");

    site.write("plain", "\"ada\" 7\n");
    let teller = bank.in_style("hedged", "--from plain");
    let ada = site.orb_result(&format!("{teller} open ada"));
    bank.replace_every_copy();
    assert_eq!(site.orb_result(&format!("{ada} balance")), "7");
}

#[test]
fn a_client_carries_on_when_its_gateway_is_killed_and_sees_nothing_when_it_drains() {
    let bank = start();
    let site = &*bank.cluster;
    let gateway = |index| {
        let (gateway, _) = site.gateway(&format!("--offer teller={}", site.address(index)));
        wait_until("it is offered", || TcpStream::connect(site.address(index)).is_ok());
        gateway
    };
    let (killed, drained) = (gateway(7), gateway(8));
    site.ior("teller", 3);
    for (index, gateway, signal) in [(8, drained, Signal::TERM), (7, killed, Signal::KILL)] {
        // An account's reference lists first the gateway that gave it out.
        let teller = format!("corbaloc::1.2@{}/Bank", site.address(index));
        let mut command = site.orb_command(&format!("{teller} persist at-{index}"));
        let output = std::fs::File::create(site.path("persisted")).unwrap();
        let mut client = command.stdin(Stdio::piped()).stdout(output).spawn().unwrap();
        let hundreds = || site.read("persisted").matches("done").count();
        wait_until("it deposits", || hundreds() > 0);
        drop(gateway.stop(signal));
        let before = hundreds();
        wait_until("it carries on", || hundreds() > before + 1);
        drop(client.stdin.take());
        assert!(client.wait().unwrap().success());

        let printed = site.read("persisted");
        let counts: Value = serde_json::from_str(printed.lines().nth_back(1).unwrap()).unwrap();
        let [acknowledged, maybe, refused, balance] =
            ["acknowledged", "maybe", "refused", "balance"].map(|it| counts[it].as_u64().unwrap());
        assert!((acknowledged..=acknowledged + maybe).contains(&balance), "{printed}");
        assert!(maybe + refused <= u64::from(signal == Signal::KILL), "{printed}");
    }

    // Those that are gone come first now.
    site.run(&format!("service ior teller --forget {}", site.address(6))).ok();
    let _last = gateway(9);
    site.ior("teller", 3);
    let forms = site.run("service ior teller").ok();
    assert!(
        forms.starts_with("IOR:") && forms.contains(&format!("corbaloc::1.2@{},", site.address(7)))
    );
    forms.lines().for_each(|teller| drop(site.orb_result(&format!("{teller} open ada"))));
    let described = site.run_tool(&format!("catior {}", forms.lines().next().unwrap())).ok();
    assert_eq!(
        [described.matches("IIOP 1.2").count(), described.matches("TAG_ALTERNATE").count()],
        [3, 2]
    );
}

/// A big-endian request in GIOP 1.2, with one context. Gives the reply's status and body.
fn call(
    address: &str,
    key: &[u8],
    operation: &str,
    context: (u32, &[u8]),
    body: &[u8],
) -> (u8, Vec<u8>) {
    let mut message = Vec::from(b"GIOP\x01\x02\0\0size\0\0\0\x07\x03\0\0\0\0\0\0\0");
    let counted = |message: &mut Vec<u8>, bytes: &[u8]| {
        message.extend((bytes.len() as u32).to_be_bytes().iter().chain(bytes));
        message.resize(message.len().next_multiple_of(4), b'?');
    };
    counted(&mut message, key);
    counted(&mut message, &[operation.as_bytes(), b"\0"].concat());
    message.extend([1, context.0].into_iter().flat_map(u32::to_be_bytes));
    counted(&mut message, context.1);
    message.resize(message.len().next_multiple_of(8), b'?');
    message.extend(body);
    let size = (message.len() as u32 - 12).to_be_bytes();
    message[8..12].copy_from_slice(&size);

    let (mut stream, mut head) = (TcpStream::connect(address).unwrap(), [0; 24]);
    stream.write_all(&message).and_then(|()| stream.read_exact(&mut head)).unwrap();
    let mut body = vec![0; u32::from_le_bytes(head[8..12].try_into().unwrap()) as usize - 12];
    stream.read_exact(&mut body).unwrap();
    (head[16], body)
}

/// omniORB's clients send neither of these contexts.
#[test]
fn a_request_with_an_id_runs_once_across_gateways_and_a_stale_group_is_forwarded() {
    let bank = start();
    let site = &*bank.cluster;
    let _second = site.gateway(&format!("--offer teller={}", site.address(7)));
    let teller = site.ior("teller", 2);
    let account = hex::decode(&site.orb_result(&format!("{teller} open ada"))[4..]).unwrap();
    let find = |text: &[u8]| account.windows(text.len()).position(|it| it == text).unwrap();
    let key = &account[find(b"quorate/")..][..8 + 33 + "IDL:Bank/Account:1.0".len()];

    let deposit = |gateway, retention: u8, amount: i64| {
        let id = [&b"\0???\0\0\0\x04ada\0\0\0\0"[..], &[retention], &[0x7f; 8]].concat();
        call(&site.address(gateway), key, "deposit", (13, &id), &amount.to_be_bytes())
    };
    let balance = |sum: i64| (0, sum.to_le_bytes().to_vec());
    assert_eq!([deposit(6, 1, 5), deposit(7, 1, 5), deposit(7, 2, 5)], [5, 5, 10].map(balance));
    bank.replace_every_copy();
    assert_eq!([deposit(6, 2, 5), deposit(7, 1, 5), deposit(6, 3, 1)], [10, 5, 11].map(balance));
    assert!(String::from_utf8_lossy(&deposit(6, 1, 6).1).contains("BAD_PARAM"));

    let total = |version| {
        call(&site.address(6), b"Bank", "total", (12, &[0, 0, 0, 0, 0, 0, 0, version]), &[])
    };
    let (status, reference) = total(1);
    assert_eq!((status, format!("IOR:01000000{}", hex::encode(reference))), (4, teller));
    assert_eq!(total(2), balance(11));
    let (status, refusal) = call(&site.address(6), b"Bank", "set_state", (99, &[]), &[0; 4]);
    assert!(status == 2 && String::from_utf8_lossy(&refusal).contains("NO_PERMISSION"));
}
