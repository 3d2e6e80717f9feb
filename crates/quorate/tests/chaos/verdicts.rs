//! What the manager makes of a network that is really cut.

use quorate::Status;

use crate::{lab::Lab, sandbox};

#[test]
fn a_node_that_is_cut_off_is_told_from_one_that_is_down() {
    sandbox::enter(|| {
        let mut lab = Lab::new();
        lab.revive();
        let verdicts = |lab: &Lab, wanted: [Option<&str>; 4]| {
            let holds = |status: &Status| status.nodes.iter().map(|node| node.verdict).eq(wanted);
            lab.wait_for_status(&format!("the verdicts are {wanted:?}"), holds);
        };
        lab.wait_for_health(quorate::Health::Ok);
        lab.network.part(&[3], &[1, 2, 4]);
        verdicts(&lab, [None, None, Some("node-cut-off"), None]);
        let told = lab.site.events_from_each("client.toml", &[1, 2, 4], "--kind node-cut-off");
        assert!(lab.network.heal() > 0);
        verdicts(&lab, [None; 4]);
        lab.kill(&[3]);
        verdicts(&lab, [None, None, Some("node-down"), None]);

        // What node 3 said of the others while it was alone has counted for nothing.
        let events = lab.site.events_from_each("client.toml", &[1, 2, 4], "--kind node-cut-off");
        assert!(events == told && events.lines().count() == 1, "{events}");
    });
}
