//! All that can be done to a machine, by the storm, a scenario or a test.

use std::{str::FromStr, sync::atomic::Ordering::Relaxed, time::Duration};

use quorate_protocol::NodeId;
use quorate_replica::Job;

use crate::{
    checker::Verdict,
    disk::Backup,
    machine::Host,
    plan::{find_in, name_in, pick},
    world::{Event, World},
};

/// Longer than any timer of a replica's.
const LEAP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blow {
    /// The process dies, and its links close.
    Crash,
    /// The machine dies, and its links stay open.
    PowerCut,
    /// Every machine does.
    Blackout,
    Pause,
    /// The node is cut off from its peers: both ways, from hearing them, or from being heard.
    Isolate,
    Deafen,
    Gag,
    /// The node and some others are cut off from the rest, one way or both.
    Split,
    JumpClock,
    /// On every machine.
    FireTimers,
    FailSync,
    FillDisk,
    /// A bit flips in one copy of a batch, or in both.
    FlipLog,
    HoleInLog,
    FlipPage,
    FlipNote,
    /// It executes one request wrongly.
    Diverge,
    /// The log, the state or both are put back from an older copy, or are lost.
    RollBack,
    Wipe,
}

impl Blow {
    pub(crate) const ALL: &[(&str, Self)] = &[
        ("crash", Self::Crash),
        ("power-cut", Self::PowerCut),
        ("blackout", Self::Blackout),
        ("pause", Self::Pause),
        ("isolate", Self::Isolate),
        ("deafen", Self::Deafen),
        ("gag", Self::Gag),
        ("split", Self::Split),
        ("jump-clock", Self::JumpClock),
        ("fire-timers", Self::FireTimers),
        ("fail-sync", Self::FailSync),
        ("fill-disk", Self::FillDisk),
        ("flip-log", Self::FlipLog),
        ("hole-in-log", Self::HoleInLog),
        ("flip-page", Self::FlipPage),
        ("flip-note", Self::FlipNote),
        ("diverge", Self::Diverge),
        ("roll-back", Self::RollBack),
        ("wipe", Self::Wipe),
    ];

    pub(crate) fn name(self) -> &'static str {
        name_in(Self::ALL, &self)
    }

    /// Whether every node may suffer it at once. The others use up one of the cluster's faults.
    pub(crate) fn is_harmless(self) -> bool {
        use Blow::{Diverge, FlipNote, FlipPage, HoleInLog, RollBack, Wipe};
        !matches!(self, HoleInLog | FlipPage | FlipNote | Diverge | RollBack | Wipe)
    }

    /// Whether its victim may say something wrong before it notices.
    pub(crate) fn makes_byzantine(self) -> bool {
        matches!(self, Self::Diverge | Self::RollBack)
    }
}

impl FromStr for Blow {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        find_in(Self::ALL, "a fault", name)
    }
}

impl World<'_> {
    /// The blow is relieved after `lasting`, or by the calm. Returns whether it landed.
    pub(crate) fn strike(&mut self, blow: Blow, host: impl Into<Host>, lasting: Duration) -> bool {
        let host = host.into();
        let landed = self.inflict(blow, host);
        if landed {
            self.narrate(|| format!("{host:?}: {}", blow.name()));
            *self.checker.counts.faults.entry(blow.name()).or_default() += 1;
            self.schedule(lasting, Event::Relief(blow, host));
        }
        landed
    }

    /// Returns false if there was nothing to strike.
    fn inflict(&mut self, blow: Blow, host: Host) -> bool {
        let machine = self.machines.get_mut(&host).expect("a member");
        match blow {
            Blow::Crash | Blow::PowerCut => return self.crash(host, blow == Blow::Crash),
            Blow::Blackout => self.hosts().into_iter().for_each(|host| _ = self.crash(host, false)),
            Blow::Pause if machine.replica.is_none() => return false,
            Blow::Pause => _ = machine.backlog.get_or_insert_default(),
            Blow::Isolate | Blow::Deafen | Blow::Gag => {
                self.cut(&[host.node], blow != Blow::Deafen, blow != Blow::Gag);
            }
            Blow::Split => {
                let mut inside = self.nodes();
                inside.retain(|node| *node == host.node || self.rng.u32(..3) == 0);
                let (out, into) =
                    pick(&mut self.rng, &[(true, true), (true, false), (false, true)]);
                self.cut(&inside, out, into);
            }
            Blow::JumpClock => {
                // If holders' clocks were hours off, the log's time would rightly follow them.
                let is_alone = host.node.0 == 2
                    && self.plan.traitors.is_empty()
                    && self.plan.quorums.holders() > 1;
                let far = if is_alone { 3 * 3_600_000 } else { 4000 };
                let millis = pick(&mut self.rng, &[100, 2500, far]);
                machine.clock_shift = pick(&mut self.rng, &[millis, -millis]);
                self.input(host, |_, _| ());
            }
            Blow::FireTimers => self.fire_timers(),
            Blow::FailSync => machine.disk.volume.is_failing.store(true, Relaxed),
            Blow::FillDisk => machine.disk.volume.is_full.store(true, Relaxed),
            _ => return self.damage(blow, host),
        }
        true
    }

    /// Damage to the log or the notes is found only by a restart, so one follows.
    fn damage(&mut self, blow: Blow, host: Host) -> bool {
        if !matches!(blow, Blow::FlipPage | Blow::Diverge) {
            self.crash(host, true);
        }
        self.checker.excuse(host.node, blow);
        let (machine, rng) = (self.machines.get_mut(&host).expect("a member"), &mut self.rng);
        let parts = pick(rng, &[(true, true), (true, true), (true, false), (false, true)]);
        match blow {
            Blow::FlipLog | Blow::HoleInLog => {
                // To lose the last batch is to be rolled back.
                let both = blow == Blow::HoleInLog;
                let batches = machine.disk.whole_batches().saturating_sub(both.into());
                let recent = batches.saturating_sub(pick(rng, &[3, 30, usize::MAX]));
                rng.choice(recent..batches)
                    .inspect(|batch| machine.disk.flip_in_log(*batch, both, rng));
            }
            Blow::FlipPage => return machine.disk.flip_in_page(&mut self.spoiled_pages, rng),
            Blow::FlipNote => machine.disk.flip_in_note(rng),
            Blow::Diverge => machine.glitch.store(true, Relaxed),
            Blow::RollBack => {
                let backup = std::mem::replace(&mut machine.backup, machine.disk.back_up());
                machine.disk.restore(backup, parts);
            }
            _ => self.wipe(host, parts),
        }
        true
    }

    /// Takes away the log, the state or both, and leaves the node down.
    pub(crate) fn wipe(&mut self, host: Host, (log, state): (bool, bool)) {
        self.crash(host, true);
        self.machine(host).disk.restore(Backup::default(), (log, state));
        if log && state && self.plan.changes > 0 {
            let mut safe = self.machines[&host].safe.open();
            safe.keyring = safe.keyring.without_shares();
        }
        self.checker.excuse(host.node, Blow::Wipe);
        if log {
            self.checker.note_log_lost(host.node);
        }
    }

    pub(crate) fn relieve(&mut self, blow: Blow, host: Host) -> Verdict {
        let machine = self.machines.get_mut(&host).expect("a member");
        match blow {
            Blow::Blackout => return self.boot_all(),
            Blow::Pause => {
                let backlog = machine.backlog.take().unwrap_or_default();
                backlog.into_iter().for_each(|event| self.schedule(Duration::ZERO, event));
            }
            Blow::Isolate | Blow::Deafen | Blow::Gag => {
                self.network.cut.retain(|(from, to)| ![*from, *to].contains(&host.node));
            }
            Blow::Split => self.network.cut.clear(),
            Blow::JumpClock => machine.clock_shift = 0,
            Blow::FillDisk => machine.disk.volume.is_full.store(false, Relaxed),
            Blow::FireTimers | Blow::FailSync | Blow::FlipPage | Blow::Diverge => return Ok(()),
            _ => return self.boot(host),
        }
        self.narrate(|| format!("{host:?}: end of {}", blow.name()));
        self.input(host, |_, _| ());
        Ok(())
    }

    fn cut(&mut self, inside: &[NodeId], outward: bool, inward: bool) {
        for outsider in self.nodes().into_iter().filter(|node| !inside.contains(node)) {
            for &insider in inside {
                self.network.cut.extend(outward.then_some((insider, outsider)));
                self.network.cut.extend(inward.then_some((outsider, insider)));
            }
        }
    }

    pub(crate) fn fire_timers(&mut self) {
        for host in self.hosts() {
            self.machine(host).timer_leap += LEAP;
            self.input(host, |_, _| ());
        }
    }

    /// Returns whether it was up. A job is one transaction, so it is done whole or not at all.
    pub(crate) fn crash(&mut self, host: Host, closes_links: bool) -> bool {
        let machine = self.machines.get_mut(&host).expect("a member");
        if machine.replica.take().is_none() {
            return false;
        }
        (machine.turn_at, machine.backlog, machine.life) = (None, None, machine.life + 1);
        if let Some(write) = machine.disk.writing.take() {
            machine.disk.tear(&write, &mut self.rng);
            self.checker.note_written(host.node, &write);
        }
        machine.disk.refused.take().inspect(|write| self.checker.note_written(host.node, write));
        machine.disk.job.take().filter(|_| self.rng.bool()).map(Job::run);
        for peer in self.hosts().into_iter().filter(|peer| closes_links && peer.node != host.node) {
            self.input(peer, |replica, _| replica.handle_peer_down(host.node));
        }
        true
    }
}
