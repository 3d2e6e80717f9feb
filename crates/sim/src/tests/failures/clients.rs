use bytes::Bytes;
use quorate_client::dispatch::{Call, Dispatcher, Expired, Output};
use quorate_crypto::Entropy;
use quorate_protocol::{Instant, NodeId, Now, codec, probe::Mark};
use quorate_replica::{
    Treachery,
    wire::{Answer, Outcome, Request, ToNode},
};
use quorate_services::store::{self, Operation};

use crate::{
    adversary::Kind, blow::Blow, machine::DAWN, plan::Plan, tests::script::*, world::World,
};

/// The users give up on reads and send them again, and the history's checker judges the results.
#[test]
fn f26_a_paused_leader_that_wakes_with_old_messages_serves_no_stale_read() {
    // Of three nodes, the leader's word alone would do for an ordered request.
    let plan = |seed| sized(seed, if seed % 2 == 0 { (4, 1, 0) } else { (3, 0, 1) }, &[]);
    let counts = play_all((0..8).map(|seed| Plan { impatient: true, ..plan(seed) }), |world| {
        world.serve(10)?;
        world.hit(Blow::Pause, 1, ms(1000));
        world.pass(ms(990))?;
        assert!(world.epoch() > 0 && world.position() > world.node(1).position + 10);
        // It wakes to its backlog and its clients, and hears nothing new from its peers.
        world.hit(Blow::Deafen, 1, ms(500));
        world.serve(60)
    });
    assert!(counts.of(Mark::ReadAtOnce) > 100, "{counts:?}");
}

/// A gateway is a dispatcher with a credential.
fn gateway(world: &World<'_>, seed: u8, request: Bytes) -> (Dispatcher<()>, Now) {
    let now = Now { instant: Instant(world.time), clock: DAWN + world.time };
    let key = world.hostile_client.as_ref().unwrap().secret().clone();
    let mut gateway = Dispatcher::new(world.members.clone(), key, Entropy::from_seed([seed; 32]));
    gateway.submit(Call { request, is_sealed: false, deadline: now.instant + ms(100), token: () });
    gateway.flush(now);
    (gateway, now)
}

#[test]
fn f27_one_node_cannot_make_a_quorum_of_replies() {
    let counts = play(
        Plan { hostile_client: true, ..four(0, &[(1, Kind::Dev(Treachery::Lie))]) },
        |world| {
            let (mut gateway, _) = gateway(world, 0, Bytes::new());
            let Some(Output::Send(bundle)) = gateway.poll_output() else {
                panic!("nothing was sent")
            };
            let outcomes = vec![Outcome::Done("forged".into())];
            let lie =
                Answer { session: bundle.session(), number: 0, bundle: bundle.hash(), outcomes };
            (0..4).for_each(|_| gateway.handle_answer(NodeId(1), lie.clone()));
            // Nor do other nodes' answers to other requests help it.
            gateway.handle_answer(NodeId(2), Answer { number: 1, ..lie.clone() });
            gateway.handle_answer(NodeId(3), Answer { bundle: Default::default(), ..lie.clone() });
            assert!(gateway.poll_output().is_none());
            gateway.handle_answer(NodeId(4), lie);
            assert!(
                std::iter::from_fn(|| gateway.poll_output())
                    .any(|o| matches!(o, Output::Finished(..)))
            );
            world.serve(30)
        },
    );
    assert!(counts.wrong_replies_noticed > 0);
}

#[test]
fn f28_a_lost_reply_is_an_unknown_outcome_and_a_retry_elsewhere_has_no_second_effect() {
    play(Plan { hostile_client: true, ..four(0, &[]) }, |world| {
        world.hostile_client.as_mut().unwrap().is_idle = true;
        let payload = &codec::encode(&store::Request::from(Operation::add("n", 1)));
        for (seed, key, sum) in [(1, "first", 1), (2, "first", 1), (3, "second", 2)] {
            let request =
                Request { service: "store", caller: None, idempotency_key: Some(key), payload };
            let (mut gateway, now) = gateway(world, seed, codec::encode(&request).into());
            let Some(Output::Send(bundle)) = gateway.poll_output() else {
                panic!("nothing was sent")
            };
            world.hostile_client.as_mut().unwrap().last_sum = None;
            world.send_as(world.users.len(), |_| true, &ToNode::Submit(bundle))?;
            world.pass(ms(100))?;
            assert_eq!(world.hostile_client.as_ref().unwrap().last_sum, Some(sum));
            // The replies went over the link, and this gateway never got them.
            gateway.handle_timeout(Now { instant: Instant(world.time), ..now });
            assert!(matches!(
                gateway.poll_output(),
                Some(Output::Finished((), Err(Expired::Sent)))
            ));
        }
        Ok(())
    });
}
