//! What a write costs in time and in bytes, as a cluster grows and spreads. Nothing goes wrong, the
//! settings are the defaults, and computing takes no time.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, time::Duration};

use quorate_protocol::{Instant, NodeId, Quorums};
use quorate_replica::{Replica, Rules};
use quorate_services::store::{Operation, Store};
use serde::Serialize;

use crate::{
    line::{FOR_EVER, Line, Purpose},
    parties::{Guest, Scene},
    plan::Plan,
    world::World,
};

const VALUE_BYTES: usize = 128;
const LONE_WRITES: usize = 40;
const IN_FLIGHT: usize = 512;
const LOADED_WRITES: usize = 8 * IN_FLIGHT;

/// Where the nodes are. The client is beside node 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Spread {
    /// As the plan says, and no farther.
    #[default]
    #[serde(skip)]
    Together,
    Lan,
    /// Europe, America and Asia, in turn.
    Continents,
    /// Every two nodes are 300 ms apart, which is more than the timers begin with.
    Remote,
}

impl Spread {
    pub(crate) fn round_trip(self, one: NodeId, other: NodeId) -> Duration {
        let is_same = one == other;
        let (one, other) = ((one.0 - 1) % 3, (other.0 - 1) % 3);
        Duration::from_millis(match self {
            Self::Together => 0,
            Self::Continents if one != other => [80, 230, 150][usize::from(one + other - 1)],
            Self::Remote if !is_same => 300,
            Self::Lan | Self::Continents | Self::Remote => 2,
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Cost {
    pub spread: Spread,
    pub nodes: usize,
    /// The median of a lone client's, also in units of the network's longest round trip.
    pub latency_ms: f64,
    pub round_trips: f64,
    /// Of a write, on all links together and before TLS.
    pub bytes_alone: u64,
    pub bytes_loaded: u64,
    /// Each was needless, and taught the nodes to wait longer.
    pub epochs_ended: u64,
}

#[derive(Default)]
struct Work {
    in_flight: usize,
    unsent: usize,
    latencies: Vec<Duration>,
}

struct Writer {
    line: Line,
    work: Rc<RefCell<Work>>,
    begun: BTreeMap<usize, Instant>,
}

impl Guest for Writer {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn turn(
        &mut self,
        _: Option<&mut Replica>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Instant>, String> {
        let (now, mut work) = (scene.now, self.work.borrow_mut());
        loop {
            while work.unsent > 0 && self.begun.len() < work.in_flight {
                work.unsent -= 1;
                let put = Operation::put(format!("scale/{}", work.unsent), [0; VALUE_BYTES]).into();
                self.line.ask::<Store>(now, &put, FOR_EVER, Purpose::Numbered(work.unsent));
                self.begun.insert(work.unsent, now.instant);
            }
            let ended = self.line.advance::<Store>(now, scene.checker)?;
            if ended.is_empty() {
                return Ok(self.line.poll_timeout());
            }
            for ended in ended {
                let (Purpose::Numbered(number), Some(Ok(_))) = ended else {
                    return Err(format!("a write ended as {ended:?}"));
                };
                work.latencies.extend(self.begun.remove(&number).map(|at| now.instant.since(at)));
            }
        }
    }
}

/// Returns the median latency, and the bytes for each write.
fn write(
    world: &mut World<'_>,
    work: &RefCell<Work>,
    in_flight: usize,
    count: usize,
) -> Result<(Duration, u64), String> {
    work.replace(Work { in_flight, unsent: count, latencies: Vec::new() });
    world.network.bytes = 0;
    world.wake_party(0);
    if !world.pass_until(Duration::from_secs(300), |_| work.borrow().latencies.len() == count)? {
        return Err("the writes did not end".into());
    }
    let mut latencies = work.take().latencies;
    latencies.sort();
    Ok((latencies[count / 2], world.network.bytes / count as u64))
}

pub fn measure(spread: Spread, nodes: usize) -> Result<Cost, String> {
    let quorums = Quorums::strongest(nodes, None, None).map_err(|error| error.to_string())?;
    let (latency, sync, rules) = (Duration::ZERO, Duration::ZERO, Rules::default());
    let plan = Plan { spread, users: 0, latency, sync, rules, ..Plan::quiet(0, quorums) };
    let (key, work) = (World::deal(&plan).1[0].clone(), Rc::default());
    let mut world = World::new(plan, None);
    let line = Line::new(&world.members, key, &mut world.rng);
    world.admit_guest(Writer { line, work: Rc::clone(&work), begun: BTreeMap::new() });
    world.boot_all()?;
    world.pass(Duration::from_secs(3))?;
    let (latency, bytes_alone) = write(&mut world, &work, 1, LONE_WRITES)?;
    let (_, bytes_loaded) = write(&mut world, &work, IN_FLIGHT, LOADED_WRITES)?;
    Ok(Cost {
        spread,
        nodes,
        latency_ms: latency.as_secs_f64() * 1e3,
        round_trips: latency.div_duration_f64(spread.round_trip(NodeId(1), NodeId(3))),
        bytes_alone,
        bytes_loaded,
        epochs_ended: world.checker.counts.recovery_rounds,
    })
}
