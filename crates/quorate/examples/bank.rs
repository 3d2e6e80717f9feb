//! Replicates a service of your own: `cargo run --example bank`.

use std::net::TcpListener;

use quorate::{Client, Context, Error, NewCluster, Node, Refusal, Reply, Service};
use serde::{Deserialize, Serialize};

struct Bank;

#[derive(Serialize, Deserialize)]
enum Order {
    Deposit { account: String, amount: u64 },
    Transfer { from: String, to: String, amount: u64 },
}

impl Service for Bank {
    const NAME: &'static str = "bank";
    type Request = Order;
    /// The new balance of the account that was paid.
    type Response = u64;

    fn execute(&self, context: &mut Context<'_>, order: Order) -> Result<Reply<u64>, Refusal> {
        Ok(Reply::now(match order {
            Order::Deposit { account, amount } => adjust(context, &account, amount.into())?,
            Order::Transfer { from, to, amount } => {
                // If the second step is refused, the first is undone.
                adjust(context, &from, -i128::from(amount))?;
                adjust(context, &to, amount.into())?
            }
        }))
    }
}

fn adjust(context: &mut Context<'_>, account: &str, change: i128) -> Result<u64, Refusal> {
    let old: u64 = context.load(account)?.unwrap_or(0);
    let new = u64::try_from(i128::from(old) + change)
        .map_err(|_| Refusal::new("bad-amount", format!("{account} has {old}")))?;
    context.save(account, &new);
    Ok(new)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Four nodes on free ports. In earnest, each would be a process on a machine of its own.
    let dir = tempfile::tempdir()?;
    let ports: Vec<_> = (0..4).map(|_| TcpListener::bind("127.0.0.1:0")).collect();
    let addresses: Result<Vec<_>, _> = ports.into_iter().map(|port| port?.local_addr()).collect();
    NewCluster::new(addresses?).create(&dir)?;
    let start = |n| Node::builder(dir.path().join(format!("node-{n}"))).service(Bank).start();
    let mut nodes = (1..=4).map(start).collect::<Result<Vec<_>, _>>()?;

    let client = Client::open(dir.path().join("client.toml"))?;
    let deposit = Order::Deposit { account: "ada".into(), amount: 100 };
    println!("ada has {}", client.call::<Bank>(&deposit).await?);

    drop(nodes.remove(0));
    println!("node 1 has stopped");

    let transfer = Order::Transfer { from: "ada".into(), to: "bob".into(), amount: 70 };
    let balance = client.call::<Bank>(&transfer).await?;
    println!("bob has {balance}");
    assert_eq!(balance, 70);

    match client.call::<Bank>(&transfer).await {
        Err(Error::Refused(refusal)) => println!("a second transfer is refused: {refusal}"),
        other => panic!("ada cannot pay twice, and yet: {other:?}"),
    }
    Ok(())
}
