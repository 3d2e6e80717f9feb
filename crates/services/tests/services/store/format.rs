//! Requests lie in the log, and responses, events and records in the state. If this test fails,
//! existing clusters can no longer be read or joined.

use bytes::Bytes;
use quorate_replica::{Context, Reply, Service};
use quorate_services::store::Condition;

use super::*;
use crate::{assert_pinned, hex};

/// The store, except that every response is its whole state.
struct Exposed;

impl Service for Exposed {
    const NAME: &'static str = Store::NAME;

    type Request = Option<Request>;
    type Response = Vec<(Bytes, Bytes)>;

    fn execute(
        &self,
        context: &mut Context<'_>,
        request: Option<Request>,
    ) -> Result<Reply<Self::Response>, Refusal> {
        if let Some(request) = request {
            Store.execute(context, request)?;
        }
        Ok(Reply::now(context.scan(&[], &[]).collect()))
    }
}

fn requests() -> Vec<Request> {
    let (lease, name) = (LeaseId(1), || "m".to_owned());
    let transaction = Transaction::new()
        .when(Condition::absent("x"))
        .when(Condition::present("a"))
        .when(Condition::revision("a", 1))
        .when(Condition::value("a", "v"))
        .when(Condition::holds("m", 2))
        .then(Operation::get("a"))
        .then(Operation::add("b", -2).lasting(SECOND))
        .then(Operation::put("c", ""))
        .then(Operation::delete("c"))
        .otherwise(Operation::get("c"));
    vec![
        Request::Grant { ttl_ms: 1000 },
        Operation::put("a", "v").lasting(lease).into(),
        lock("m", lease, Some(5)),
        Request::Transact(transaction),
        Request::List(List::prefix("a").after("0").limit(1).keys_only(true)),
        Request::KeepAlive { lease },
        Request::InspectLease { lease },
        Request::InspectLock { name: name() },
        Request::Withdraw { name: name(), lease, attempt: 7 },
        Request::Unlock { name: name(), token: 2 },
        Request::Revoke { lease },
        Request::Get { key: "b".into() },
    ]
}

#[test]
fn encodings_are_pinned() {
    let (mut rig, mut lines) = (Rig::new(), Vec::new());
    for request in requests() {
        lines.push(format!("request {}", hex(&codec::encode(&request))));
        lines.push(format!("response {}", hex(&codec::encode(&rig.call(request).unwrap()))));
    }
    for event in rig.0.events::<Store>(0) {
        lines.push(format!("event {} {}", hex(&event.topic), hex(&event.payload)));
    }

    let mut exposed = Sandbox::new(Services::default().with(Exposed));
    for request in requests().into_iter().take(4).chain([lock("m", LeaseId(2), Some(5))]) {
        exposed.call::<Exposed>(&Some(request)).unwrap();
    }
    for (row, record) in exposed.call::<Exposed>(&None).unwrap() {
        lines.push(format!("row {} [{}]", hex(&row), hex(&record)));
    }
    assert_pinned(&lines, include_str!("format.txt"));
}
