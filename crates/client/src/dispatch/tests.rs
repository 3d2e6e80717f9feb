use quorate_protocol::{Dealing, Quorums};

use super::*;

fn at(millis: u64) -> Now {
    Now { instant: Instant(Duration::from_millis(millis)), ..Now::default() }
}

/// A dispatcher for four nodes that has sent one bundle of calls with these deadlines.
fn sent(deadlines: &[u64]) -> (Dispatcher<usize>, Bundle) {
    let mut entropy = Entropy::from_seed([1; 32]);
    let members = Dealing::new(Quorums::new(4, 1, 0).unwrap(), &mut entropy).members;
    let mut dispatcher = Dispatcher::new(members, SecretKey::generate(&mut entropy), entropy);
    for (token, deadline) in deadlines.iter().enumerate() {
        dispatcher.submit(Call {
            request: "r".into(),
            is_sealed: false,
            deadline: at(*deadline).instant,
            token,
        });
    }
    dispatcher.flush(at(0));
    let Some(Output::Send(bundle)) = dispatcher.poll_output() else { panic!("nothing was sent") };
    (dispatcher, bundle)
}

fn answer(bundle: &Bundle, outcomes: &[Outcome]) -> Answer {
    let (session, number) = (bundle.session(), bundle.number());
    Answer { session, number, bundle: bundle.hash(), outcomes: outcomes.to_vec() }
}

fn done(text: &'static str) -> Outcome {
    Outcome::Done(text.into())
}

fn outputs(dispatcher: &mut Dispatcher<usize>) -> Vec<String> {
    let describe = |output| match output {
        Output::Send(bundle) => format!("send #{} of {}", bundle.number(), bundle.requests().len()),
        other => format!("{other:?}"),
    };
    std::iter::from_fn(|| dispatcher.poll_output()).map(describe).collect()
}

#[test]
fn a_liar_that_repeats_itself_is_not_believed_and_is_named_early_or_late() {
    let (mut dispatcher, bundle) = sent(&[1000]);
    for _ in 0..3 {
        dispatcher.handle_answer(NodeId(4), answer(&bundle, &[done("lie")]));
    }
    dispatcher.handle_answer(NodeId(1), answer(&bundle, &[done("yes")]));
    assert!(outputs(&mut dispatcher).is_empty());
    dispatcher.handle_answer(NodeId(2), answer(&bundle, &[done("yes")]));
    assert_eq!(outputs(&mut dispatcher), ["WrongReply(n4)", r#"Finished(0, Ok(Done(b"yes")))"#]);
    dispatcher.handle_answer(NodeId(3), answer(&bundle, &[Outcome::Again]));
    assert!(outputs(&mut dispatcher).is_empty());
    dispatcher.handle_answer(NodeId(3), answer(&bundle, &[done("late lie")]));
    assert_eq!(outputs(&mut dispatcher), ["WrongReply(n3)"]);
}

#[test]
fn a_request_that_was_put_off_goes_in_the_sessions_next_bundle() {
    let (mut dispatcher, bundle) = sent(&[1000, 1000]);
    for node in [1, 2] {
        dispatcher.handle_answer(NodeId(node), answer(&bundle, &[done("a"), Outcome::Again]));
    }
    dispatcher.flush(at(1));
    assert_eq!(outputs(&mut dispatcher), [r#"Finished(0, Ok(Done(b"a")))"#, "send #1 of 1"]);
}

#[test]
fn a_deadline_tells_sent_from_unsent_and_an_abandoned_session_is_not_used_again() {
    let (mut dispatcher, _) = sent(&[300, 300]);
    dispatcher.submit(Call {
        request: "r".into(),
        is_sealed: false,
        deadline: at(10).instant,
        token: 2,
    });
    dispatcher.flush(at(1));
    dispatcher.handle_timeout(at(250));
    assert_eq!(outputs(&mut dispatcher), ["Finished(2, Err(Unsent))", "send #0 of 2"]);
    dispatcher.handle_timeout(at(300));
    assert_eq!(outputs(&mut dispatcher), ["Finished(0, Err(Sent))", "Finished(1, Err(Sent))"]);
    assert_eq!(dispatcher.poll_timeout(), None);
    dispatcher.submit(Call {
        request: "r".into(),
        is_sealed: false,
        deadline: at(900).instant,
        token: 3,
    });
    dispatcher.flush(at(301));
    assert_eq!(outputs(&mut dispatcher), ["send #0 of 1"]);
}

/// A dispatcher that has asked for two reads, and the answers to them that it is then given.
fn after_answers(deadline: u64, answers: &[(u16, u64, [&'static str; 2])]) -> Dispatcher<usize> {
    let (mut dispatcher, bundle) = sent(&[9000]);
    [1, 2].into_iter().for_each(|node| {
        dispatcher.handle_answer(NodeId(node), answer(&bundle, &[Outcome::Done("".into())]))
    });
    dispatcher.outputs.clear();
    for token in 0..2 {
        let deadline = at(deadline).instant;
        dispatcher.submit_read(Call { request: "r".into(), is_sealed: false, deadline, token });
    }
    dispatcher.flush(at(0));
    assert!(matches!(dispatcher.poll_output(), Some(Output::Ask(Read { id: 0, .. }))));
    for (node, id, values) in answers {
        let outcomes = values.map(|it| Outcome::Done(it.into())).into();
        dispatcher.handle_read(at(1).instant, NodeId(*node), *id, outcomes);
    }
    dispatcher
}

#[test]
fn a_read_takes_a_quorum_of_members_who_answer_it_and_is_otherwise_ordered() {
    let old = ["a", "old"];
    let too_few = [(1, 0, old), (2, 0, old), (2, 0, old), (9, 0, old), (3, 7, old)];
    for (deadline, patience) in [(9000, 500), (300, 150)] {
        let mut dispatcher = after_answers(deadline, &too_few);
        dispatcher.flush(at(patience - 1));
        assert!(dispatcher.poll_output().is_none());
        dispatcher.flush(at(patience));
        assert!(
            matches!(dispatcher.poll_output(), Some(Output::Send(it)) if it.requests() == "rr")
        );
    }

    let mut dispatcher = after_answers(9000, &[(1, 0, old), (2, 0, old), (3, 0, ["a", "new"])]);
    assert!(matches!(dispatcher.poll_output(), Some(Output::Finished(0, Ok(_)))));
    assert_eq!(dispatcher.poll_timeout(), Some(at(6).instant));
    dispatcher.flush(at(6));
    assert!(matches!(dispatcher.poll_output(), Some(Output::Send(it)) if it.requests() == "r"));
}
