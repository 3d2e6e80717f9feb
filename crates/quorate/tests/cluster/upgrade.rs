//! Upgrading a service's code one node at a time.

use quorate::{CallOptions, Client, Context, NewCluster, Node, Refusal, Reply, Service};

use crate::harness::{DEADLINE, Site, wait_until};

/// It adds one, and from its second version ten.
struct Counter<const VERSION: u32>;

impl<const VERSION: u32> Service for Counter<VERSION> {
    const NAME: &'static str = "counter";
    const VERSION: u32 = VERSION;
    type Request = ();
    type Response = u64;

    fn execute(&self, context: &mut Context<'_>, (): ()) -> Result<Reply<u64>, Refusal> {
        let step = if VERSION >= 2 && context.version() >= 2 { 10 } else { 1 };
        let sum = context.load::<u64>("sum")?.unwrap_or(0) + step;
        context.save("sum", &sum);
        Ok(Reply::now(sum))
    }
}

#[test]
fn new_behaviour_begins_when_every_node_has_it_and_older_code_is_then_refused() {
    let (site, runtime) = (Site::new(), tokio::runtime::Runtime::new().unwrap());
    NewCluster::new((1..=4).map(|it| site.address(it))).create(site.path(".quorate")).unwrap();
    let builder = |node: usize| Node::builder(site.path(format!(".quorate/node-{}", node + 1)));
    let mut nodes = [0, 1, 2, 3].map(|it| builder(it).service(Counter::<1>).start().ok());
    let client =
        runtime.block_on(async { Client::open(site.path(".quorate/client.toml")) }).unwrap();
    let client = client.with(CallOptions::default().timeout(DEADLINE));
    let count = || runtime.block_on(client.call::<Counter<1>>(&())).unwrap();
    for (node, sum) in (0..4).zip(1..) {
        assert_eq!(count(), sum);
        if node == 3 {
            wait_until("doctor says so", || {
                site.run("doctor").ok().contains("version 2 of \"counter\" waits")
            });
        }
        nodes[node] = None;
        nodes[node] = builder(node).service(Counter::<2>).start().ok();
        site.run("status --up").ok();
    }
    wait_until("it is switched on", || count() + 10 == count());
    let has_checkpoint = || site.run("status --json").json()["nodes"][0]["checkpoint"] != 0;
    wait_until("the first node has it in its checkpoint", has_checkpoint);
    assert_eq!(site.run("status --up --json").json()["faults"], serde_json::json!([]));
    nodes[0] = None;
    let error = builder(0).service(Counter::<1>).start().unwrap_err().to_string();
    assert!(error.contains("version 2 of the service \"counter\""), "{error}");
}
