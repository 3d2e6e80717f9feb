//! The manager's rules, and what their tests share.

mod placement;
mod verdicts;

use std::time::Duration;

use quorate_crypto::Digest;
use quorate_protocol::NodeId;
use quorate_replica::Refusal;
use quorate_services::hosting::{manager::*, *};

use crate::hosting::{ID, Lab, spec};

impl Lab {
    fn order(&mut self, order: Order) -> Outcome {
        match self.ask(None, Request::Manage(order)) {
            Ok(Response::Managed(outcome)) => outcome,
            other => panic!("{other:?}"),
        }
    }

    fn tell(&mut self, node: u16, word: Word) {
        self.ask(Some(node), Request::Tell(word)).unwrap();
    }

    fn require(&mut self, requester: &str, levels: &[(u16, u16)]) {
        let levels: Vec<_> = levels
            .iter()
            .map(|&(wrong, crashes)| Level { wrong, crashes, within_ms: Some(50) })
            .collect();
        let requirement = (!levels.is_empty()).then_some(Requirement { levels, repair_ms: 5000 });
        self.order(Order::Require {
            service: "s".into(),
            requester: requester.into(),
            requirement,
        });
    }

    fn stand(&mut self, node: u16, standing: Standing) {
        self.order(Order::Stand { node: NodeId(node), standing });
    }

    fn card(&self) -> Card {
        read::card(self.sandbox.view::<Hosting>(), ID).unwrap()
    }

    /// Every copy that has been seated starts, and some seconds pass.
    fn settle(&mut self, seconds: u64) {
        for _ in 0..seconds {
            for seat in self.card().seats.iter().filter(|seat| seat.phase != Phase::Serving) {
                self.see(
                    seat.node.0,
                    Observation::Reached { phase: Phase::Serving, pid: 7, address: "a".into() },
                )
                .unwrap();
            }
            self.sandbox.advance(Duration::from_secs(1));
        }
    }

    /// The style, the wrong copies that are outvoted, and the number of seats.
    fn shape(&self) -> (Style, u16, usize) {
        let Card { spec, seats, .. } = self.card();
        (spec.rules.style, spec.rules.wrong, seats.len())
    }

    fn events(&self, filter: Filter) -> Vec<Event> {
        read::events(self.sandbox.view::<Hosting>(), 0, 500, &filter).events
    }

    fn heard_by(&self, requester: &str) -> Vec<String> {
        self.events(Filter { requester: Some(requester.into()), ..Filter::default() })
            .into_iter()
            .map(|it| it.kind)
            .collect()
    }

    fn of_kind(&self, kind: &str) -> Vec<Event> {
        self.events(Filter { kinds: vec![kind.into()], ..Filter::default() })
    }

    fn upgrade(&mut self, style: Style) {
        self.order(Order::Upgrade(Spec { details: "new".into(), ..spec(style) }));
    }

    fn time(&mut self, millis: &[(u16, u64)]) {
        for (node, millis) in millis {
            self.see(*node, Observation::Pace { micros: millis * 1000 }).unwrap();
        }
    }

    fn audit(&mut self, position: u64, said: &[(u16, u64)]) {
        for (node, digest) in said {
            self.see(
                *node,
                Observation::Audit { through: position, digests: vec![(position, *digest)] },
            )
            .unwrap();
        }
    }
}

fn report(kind: &str, severity: Severity, node: u16) -> Order {
    Order::Report(Report {
        source: "ids".into(),
        kind: kind.into(),
        severity,
        node: Some(NodeId(node)),
        service: None,
        detail: "d".into(),
    })
}

/// Every order and word, and every record that they leave.
pub(crate) fn story() -> Lab {
    let mut lab = Lab::new(spec(Style::Voting));
    let filter = Filter {
        kinds: vec!["k".into()],
        service: Some("s".into()),
        node: Some(NodeId(1)),
        requester: Some("a".into()),
        at_least: Severity::Critical,
    };
    let rule = Rule {
        source: Some("i".into()),
        kind: Some("k".into()),
        at_least: Severity::Warning,
        action: Action::Bar,
    };
    for order in [
        Order::Wish {
            service: "s".into(),
            wishes: Wishes { spares: 0, bands_ms: vec![1], trial_ms: 2 },
        },
        Order::Zone { node: NodeId(1), zone: Some("z".into()) },
        Order::Watch {
            name: "w".into(),
            watch: Some(Watch { target: "t".into(), every_ms: 100, slow_ms: 1, timeout_ms: 101 }),
        },
        Order::Hook {
            name: "h".into(),
            webhook: Some(Webhook { url: "u".into(), filter: filter.clone(), is_redundant: true }),
        },
        Order::Policy(Some(vec![rule])),
        report("k", Severity::Info, 1),
    ] {
        lab.order(order);
    }
    lab.require("a", &[(1, 0)]);
    lab.upgrade(Style::Voting);
    lab.see(1, Observation::Pace { micros: 60_000 }).unwrap();
    lab.stand(2, Standing::Drained);
    for node in [1, 2] {
        lab.tell(node, Word::Fitness { load: 1, lacks: vec![9] });
        lab.tell(node, Word::Silences(vec![(NodeId(4), Silence::Accepts)]));
        lab.tell(node, Word::Probed { watch: "w".into(), sight: Sight::Slow, why: "y".into() });
    }
    lab.tell(1, Word::Posted { webhook: "h".into(), outcome: Ok(3) });
    lab.tell(2, Word::Posted { webhook: "h".into(), outcome: Err("e".into()) });
    lab.order(Order::Hooks);
    lab.order(Order::Events { after: Some(1), limit: 1, filter });
    let switched = Spec { name: "t".into(), ..spec(Style::Passive) };
    for spec in [Spec { name: "t".into(), ..spec(Style::First) }, switched] {
        lab.ask(None, Request::Apply { spec, secret: Digest::default(), seed: None }).unwrap();
    }
    lab
}
