use quorate_protocol::codec;
use quorate_services::hosting::{Phase, Rules, Spec};
use quorate_wire::tcp::Tcp;

use super::*;

fn card(style: Style, nodes: &[u16]) -> Card {
    let rules = Rules { style, wrong: style.votes().into(), ..Rules::default() };
    // Only the log makes seats.
    let seat = |node: &u16| codec::encode(&(node, node, 0, Phase::Serving, 0, "", 0, 0));
    let seats = nodes.iter().map(|node| codec::decode(&seat(node)).unwrap()).collect();
    Card { id: 1, spec: Spec { rules, ..Spec::default() }, seats, ..Card::default() }
}

fn jury(style: Style) -> Jury<()> {
    let mut jury = Jury::new(card(style, &[1, 2, 3]), Arc::new(Tcp::default()));
    jury.open(1, None, Bytes::new(), ());
    jury
}

fn rulings(jury: &mut Jury<()>) -> Vec<Ruling<()>> {
    std::iter::from_fn(|| jury.poll_ruling()).collect()
}

#[test]
fn a_liar_gets_one_vote_and_a_node_without_a_seat_none() {
    let mut jury = jury(Style::Voting);
    for (node, reply) in [(1, "lie"), (1, "lie"), (4, "lie"), (2, "truth")] {
        jury.handle_reply(NodeId(node), 1, 5, Some(reply.into()));
    }
    assert_eq!(rulings(&mut jury), []);
    jury.handle_reply(NodeId(3), 1, 5, Some("truth".into()));
    let rulings = rulings(&mut jury);
    assert_eq!(rulings[0], Ruling::Decided((), Ok("truth".into())));
    assert!(matches!(rulings[1..], [Ruling::Dissent(Dissent { node: NodeId(1), .. })]));
    assert!(jury.decided.is_empty() && jury.held.values().all(|held| *held == 0));
}

#[test]
fn a_followers_reply_counts_once_it_leads() {
    let mut jury = jury(Style::Leader);
    jury.handle_reply(NodeId(2), 1, 5, Some("reply".into()));
    assert_eq!(rulings(&mut jury), []);
    jury.handle_card(card(Style::Leader, &[2, 3]), Arc::new(Tcp::default()));
    assert_eq!(rulings(&mut jury), [Ruling::Decided((), Ok("reply".into()))]);
}

#[test]
fn a_liar_can_neither_forge_nor_skip_a_notice_and_repeats_are_dropped() {
    let (mut jury, notice) = (jury(Style::Voting), |text: &'static str| vec![(7, text.into())]);
    let mut hear = |node, position, text| {
        jury.handle_notices(NodeId(node), position, notice(text));
        rulings(&mut jury)
    };
    for (node, position, text) in
        [(1, 3, "a"), (1, 5, "b"), (3, 3, "forged"), (3, 2, "forged"), (3, 1, "x")]
    {
        assert_eq!(hear(node, position, text), []);
    }
    assert_eq!(hear(3, 0, "x"), []);
    assert_eq!(hear(3, 5, "b"), []);
    assert_eq!(hear(2, 3, "a"), ["a", "b"].map(|text| Ruling::Notices(notice(text))));
    for (node, position, text) in [(2, 5, "b"), (1, 3, "a"), (2, 3, "a")] {
        assert_eq!(hear(node, position, text), []);
    }
}

#[test]
fn a_primarys_reply_is_still_awaited_after_a_switch_to_a_style_that_loses_replies() {
    for (style, is_lost) in [(Style::Passive, false), (Style::Restart, true)] {
        let (mut jury, mut successor) = (jury(style), card(Style::Restart, &[1]));
        jury.handle_ordered(1, 5);
        successor.seats[0].since = 5;
        jury.handle_card(successor, Arc::new(Tcp::default()));
        jury.handle_reply(NodeId(1), 1, 5, Some("reply".into()));
        let [Ruling::Decided((), verdict)] = &rulings(&mut jury)[..] else { panic!() };
        assert_eq!(verdict.is_err(), is_lost);
    }
}
