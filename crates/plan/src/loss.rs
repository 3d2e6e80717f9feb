//! Multicast that repairs its losses on request, after Malhis, Sanders and Schlichting, "Numerical
//! Evaluation of a Group-Oriented Multicast Protocol Using Stochastic Activity Networks".
//!
//! Three hosts share a channel that carries one message at a time: a resend if any is owed, else a
//! request for one, else a new message. A host learns that it lacks a message only from a later one
//! whose sender has it. So under light load a loss goes unnoticed for long. Heartbeats, which the
//! paper does not have, are short messages on an idle channel that show such gaps sooner.
//!
//! The hosts are alike, so states that differ only in their names are one state.

use std::time::Duration;

use crate::{
    Error,
    chain::{self, Moves},
    error::{rate, require},
};

const HOSTS: u8 = 3;
/// As in the paper, no new message is lost while so many others are.
const MAX_LOST: usize = 3;
const RENAMINGS: [[u8; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Multicast {
    /// The probability that one host misses one transmission.
    pub loss: f64,
    /// From a host's sending one message to its having the next.
    pub gap: Duration,
    /// How long a message takes on the channel.
    pub message: Duration,
    /// How long a request to resend takes, or a heartbeat.
    pub control: Duration,
    /// The time between one host's heartbeats.
    pub heartbeat: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    /// The mean time from a message's making until every host has it.
    pub stabilisation_seconds: f64,
    /// Shares of the channel's time.
    pub resend_share: f64,
    pub request_share: f64,
    pub heartbeat_share: f64,
    /// The share of time at the model's limit of lost messages. If large, the rest is too hopeful.
    pub saturated_share: f64,
}

/// A set of hosts, a bit for each.
type Hosts = u8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Channel {
    #[default]
    Idle,
    New,
    Heartbeat,
    /// From this one host.
    Request(Hosts),
    Resend,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Lost {
    /// Empty if this place in the list is unused.
    lacking: Hosts,
    /// The sender has been asked for it.
    is_owed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    channel: Channel,
    /// The one host whose message is on the channel, or has led to the repairs under way.
    sender: Hosts,
    /// Those with a new message that waits for the channel.
    queued: Hosts,
    /// Those that have seen a gap, and have yet to get their request through.
    asking: Hosts,
    /// In order, so that the unused places come first.
    lost: [Lost; MAX_LOST],
}

/// Per second, but for `loss`.
struct Rates {
    loss: f64,
    making: f64,
    message: f64,
    control: f64,
    heartbeat: f64,
}

impl Default for Multicast {
    /// The paper's times, at a light load.
    fn default() -> Self {
        Self {
            loss: 0.001,
            gap: Duration::from_secs(100),
            message: Duration::from_millis(15),
            control: Duration::from_millis(1),
            heartbeat: None,
        }
    }
}

impl Multicast {
    pub fn solve(&self) -> Result<Outcome, Error> {
        let is_sane = self.loss == 0.0 || (1e-12..=0.5).contains(&self.loss);
        require(is_sane, "the probability of loss", "0, or from 1e-12 to 0.5")?;
        let rates = Rates {
            loss: self.loss,
            making: rate("the gap", self.gap)?,
            message: rate("a message's time", self.message)?,
            control: rate("a control message's time", self.control)?,
            heartbeat: self.heartbeat.map_or(Ok(0.0), |gap| rate("the heartbeat", gap))?,
        };
        let steady = chain::solve(State::default(), |state, moves| state.list(&rates, moves))?;
        // By Little's law.
        let computing =
            steady.mean(|state| f64::from(HOSTS) - f64::from(state.queued.count_ones()));
        Ok(Outcome {
            stabilisation_seconds: steady.mean(State::unstable) / (computing * rates.making),
            resend_share: steady.share(|state| state.channel == Channel::Resend),
            request_share: steady.share(|state| matches!(state.channel, Channel::Request(_))),
            heartbeat_share: steady.share(|state| state.channel == Channel::Heartbeat),
            saturated_share: steady.share(State::is_saturated),
        })
    }
}

fn each(hosts: Hosts) -> impl Iterator<Item = Hosts> {
    (0..HOSTS).map(|host| 1 << host).filter(move |host| hosts & host != 0)
}

/// Every set of `listeners` that may miss a transmission, with its probability.
fn misses(listeners: Hosts, loss: f64) -> impl Iterator<Item = (Hosts, f64)> {
    (0..1 << HOSTS).filter(move |missed| missed & !listeners == 0).map(move |missed| {
        let chance = |host| if missed & host == 0 { 1.0 - loss } else { loss };
        (missed, each(listeners).map(chance).product())
    })
}

impl State {
    fn is_saturated(&self) -> bool {
        self.lost[0].lacking != 0
    }

    /// How many messages have been made and have not reached everyone.
    fn unstable(&self) -> f64 {
        let lost = self.lost.iter().filter(|lost| lost.lacking != 0).count();
        lost as f64 + f64::from(self.queued.count_ones()) + f64::from(self.channel == Channel::New)
    }

    fn list(self, rates: &Rates, moves: &mut Moves<Self>) {
        for host in each(!self.queued) {
            let next = Self { queued: self.queued | host, ..self };
            if self.channel == Channel::Idle {
                next.free_channel(rates.making, moves);
                let beating = Self { channel: Channel::Heartbeat, sender: host, ..self };
                moves.add(rates.heartbeat, || beating.nameless());
            } else {
                moves.add(rates.making, || next.nameless());
            }
        }
        let others = each(!self.sender).sum();
        match self.channel {
            Channel::Idle => {}
            Channel::New => {
                let loss = if self.is_saturated() { 0.0 } else { rates.loss };
                for (missed, chance) in misses(others, loss) {
                    let mut next = self.heard_by(others & !missed);
                    next.lost[0].lacking |= missed;
                    next.free_channel(rates.message * chance, moves);
                }
            }
            Channel::Heartbeat => misses(others, rates.loss).for_each(|(missed, chance)| {
                self.heard_by(others & !missed).free_channel(rates.control * chance, moves);
            }),
            Channel::Request(host) => {
                self.free_channel(rates.control * rates.loss, moves);
                let mut next = Self { asking: self.asking & !host, ..self };
                next.lost.iter_mut().for_each(|lost| lost.is_owed = self.can_mend(lost, host));
                next.free_channel(rates.control * (1.0 - rates.loss), moves);
            }
            Channel::Resend => self.resend(rates, moves),
        }
    }

    /// Any message that is owed may be the one. If it is missed again, it waits to be noticed again.
    fn resend(self, rates: &Rates, moves: &mut Moves<Self>) {
        let owed = (0..MAX_LOST).filter(|place| self.lost[*place].is_owed);
        let rate = rates.message / owed.clone().count() as f64;
        for place in owed {
            for (lacking, chance) in misses(self.lost[place].lacking, rates.loss) {
                let mut next = self;
                next.lost[place] = Lost { lacking, is_owed: false };
                next.heard_by(self.asking).free_channel(rate * chance, moves);
            }
        }
    }

    fn can_mend(&self, lost: &Lost, host: Hosts) -> bool {
        lost.lacking & host != 0 && lost.lacking & self.sender == 0
    }

    /// Those of the `hosts` that lack something which the sender has will ask for it.
    fn heard_by(self, hosts: Hosts) -> Self {
        let has_gap = |host: &Hosts| self.lost.iter().any(|lost| self.can_mend(lost, *host));
        Self { asking: each(hosts).filter(has_gap).sum(), ..self }
    }

    /// Gives the channel to whatever is most urgent. Hosts that tie have equal chances.
    fn free_channel(self, rate: f64, moves: &mut Moves<Self>) {
        let mut add =
            |among: u32, next: Self| moves.add(rate / f64::from(among), || next.nameless());
        if self.lost.iter().any(|lost| lost.is_owed) {
            add(1, Self { channel: Channel::Resend, ..self });
        } else if self.asking != 0 {
            for host in each(self.asking) {
                add(self.asking.count_ones(), Self { channel: Channel::Request(host), ..self });
            }
        } else if self.queued != 0 {
            for sender in each(self.queued) {
                let next =
                    Self { channel: Channel::New, sender, queued: self.queued & !sender, ..self };
                add(self.queued.count_ones(), next);
            }
        } else {
            add(1, Self { channel: Channel::Idle, sender: 0, ..self });
        }
    }

    /// The one state that stands for all that differ from this only in names and order.
    fn nameless(self) -> Self {
        let renamed = |[a, b, c]: [u8; 3]| {
            let rename =
                |hosts: Hosts| (hosts & 1) << a | (hosts >> 1 & 1) << b | (hosts >> 2) << c;
            let mut lost = self.lost.map(|lost| Lost { lacking: rename(lost.lacking), ..lost });
            lost.sort_unstable();
            let channel = match self.channel {
                Channel::Request(host) => Channel::Request(rename(host)),
                other => other,
            };
            let (sender, queued) = (rename(self.sender), rename(self.queued));
            Self { channel, sender, queued, asking: rename(self.asking), lost }
        };
        RENAMINGS.into_iter().map(renamed).min().unwrap_or(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The paper's load is in messages a millisecond from each host.
    fn solve(load: f64, loss: f64) -> Outcome {
        let gap = Duration::from_secs_f64(1e-3 / load);
        Multicast { loss, gap, ..Multicast::default() }.solve().unwrap()
    }

    fn millis(load: f64, loss: f64) -> f64 {
        solve(load, loss).stabilisation_seconds * 1e3
    }

    #[track_caller]
    fn assert_within(found: f64, least: f64, most: f64) {
        println!("{found}");
        assert!((least..most).contains(&found), "{found} is not from {least} to {most}");
    }

    #[test]
    fn without_loss_a_lone_message_takes_15_ms() {
        assert_within(millis(1e-5, 0.0), 15.0, 15.01);
    }

    #[test]
    fn under_heavy_load_the_time_levels_off_just_above_60_ms() {
        assert_within(millis(100.0, 0.001), 60.0, 60.5);
        assert_within(millis(10.0, 0.001), 60.0, 60.5);
        assert_within(millis(1.0, 0.001), 59.0, 60.5);
    }

    #[test]
    fn under_light_load_a_loss_waits_for_the_next_message() {
        // Either of two hosts may miss it, and then either of two may send: 15 + loss / load.
        assert_within(millis(1e-5, 0.001), 114.0, 116.0);
        assert_within(millis(1e-8, 1e-6), 114.0, 116.0);
    }

    #[test]
    fn requests_take_as_much_of_a_busy_channel_as_in_the_paper() {
        assert_within(solve(1.0, 0.1).request_share, 0.0115, 0.0125);
    }
}
