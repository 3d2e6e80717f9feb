//! The groups in a run: `process`es that join, send, doze and die; each node's `lookout`; and a caller.
//!
//! One group has members that share a state and answer calls. One channel has publishers with standbys,
//! and a team of subscribers. Or it has three replicated publishers, of which one is wrong. Every
//! party follows all of the service's events, and the checker reads
//! them from whichever gets them first.

mod caller;
mod lookout;
mod process;

use caller::Caller;
use lookout::Post;
use process::{Process, Role};
use quorate_crypto::SecretKey;
use quorate_replica::Service;
use quorate_services::groups::{Groups, Succession};

use crate::{line::Line, plan::pick, world::World};

pub(crate) const GROUP: &str = "g";
pub(crate) const CHANNEL: &str = "c";
pub(crate) const PUBLISHERS: &str = "c/publishers";
pub(crate) const VOTED: &str = "v";
pub(crate) const REPLICAS: &str = "v/replicas";
pub(crate) const SUBSCRIBERS: &str = "c/subscribers/team";

impl World<'_> {
    pub(crate) fn gather_groups(&mut self, administrator: &SecretKey) {
        if !self.plan.has_groups {
            return;
        }
        for host in self.hosts() {
            let post = Post::new(host, self.node_line(host), &self.plan, self.rng.fork());
            self.admit_guest(post);
        }
        let line = |world: &mut Self| {
            let line = Line::new(&world.members, administrator.clone(), &mut world.rng);
            line.following_answers(&world.members).following(&world.members, Groups::NAME)
        };
        let succession =
            pick(&mut self.rng, &[Succession::Longest, Succession::Rotation, Succession::Rank]);
        let standbys = [Role::Publisher(succession), Role::Subscriber(succession)].repeat(2);
        let replicas = [false, false, true].map(|is_wrong| Role::Replica { is_wrong });
        let others = pick(&mut self.rng, &[&standbys[..], &standbys, &replicas]);
        for (number, &role) in [Role::Member; 3].iter().chain(others).enumerate() {
            let process = Process::new(number, role, line(self), self.plan.storm, self.rng.fork());
            self.admit_guest(process);
        }
        let caller = Caller::new(line(self), self.rng.fork());
        self.admit_guest(caller);
    }
}
