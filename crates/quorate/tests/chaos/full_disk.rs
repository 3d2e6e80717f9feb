//! Disks that really fill: each node's folder is a small tmpfs.

use std::{fs, io::ErrorKind, path::Path};

use fastrand::Rng;
use quorate::{CallOptions, Error, Health, NodeState, Status};
use quorate_replica::wal::SECTOR_BYTES;

use crate::{
    harness::{copy_folder, damage, wait_until},
    lab::{Lab, NODES},
    load::Load,
    sandbox::{self, run},
};

const DISK_MIB: usize = 256;
/// Enough for an idle node's log, and too little for a copy of its state.
const LOG_ROOM_BYTES: u64 = 2 << 20;
const NEIGHBOURS: usize = 600;
const RATE: u32 = 200;
const BULK_BYTES: usize = 256 * 1024;

fn mount_disk(lab: &Lab, node: u16) {
    let (folder, dealt) = (lab.folder(node), lab.site.path(format!("dealt-{node}")));
    fs::rename(&folder, &dealt).unwrap();
    run(&format!("mount --mkdir -t tmpfs -o size={DISK_MIB}m tmpfs {}", folder.display()));
    copy_folder(&dealt, &folder);
}

fn fill(lab: &Lab, node: u16) {
    let error = fs::write(lab.folder(node).join("filler"), vec![1; DISK_MIB << 20]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
}

fn free(lab: &Lab, node: u16) {
    fs::remove_file(lab.folder(node).join("filler")).unwrap();
}

fn is_full(status: &Status, node: u16) -> bool {
    let node = &status.nodes[usize::from(node) - 1];
    node.state == NodeState::Behind && node.detail.as_ref().is_some_and(|d| d.contains("disk full"))
}

/// A node needs no new room until it has used what its files already have. This uses it up.
fn write_bulk(lab: &Lab) -> Result<u64, Error> {
    let options = CallOptions::default().timeout(std::time::Duration::from_secs(2));
    lab.runtime.block_on(lab.client.with(options).store().put("bulk", vec![7; BULK_BYTES]))
}

/// Writes until every node that is not full holds a checkpoint later than the present.
fn pass_checkpoint(lab: &Lab) {
    let before = lab.status().nodes.iter().map(|node| node.position).max().unwrap();
    wait_until("a checkpoint has passed", || {
        let status = lab.status();
        let has_passed =
            status.nodes.iter().all(|n| n.checkpoint > before || is_full(&status, n.id));
        write_bulk(lab).is_ok() && has_passed
    });
}

/// Damages redb's entry for the page that holds `text`, and makes its file larger than the log's room.
fn damage_index(node: &Path, text: &str) {
    let heap = fs::read(node.join("data/state.pages")).unwrap();
    let (marker, holds) = (&heap[..16], |window: &[u8]| window == text.as_bytes());
    let sectors = heap[..heap.windows(text.len()).position(holds).unwrap()].chunks(SECTOR_BYTES);
    let (start, sector) = sectors.enumerate().rfind(|(_, it)| it.starts_with(marker)).unwrap();
    let length = 24 + u32::from_le_bytes(*sector[16..].first_chunk().unwrap());
    damage::flip_text(node, &[&(start as u64).to_le_bytes()[..], &length.to_le_bytes()].concat());
    let state = node.join("data/state.redb");
    run(&format!("fallocate --keep-size --offset 1G --length 4M {}", state.display()));
}

fn salvage_waits_for_room(lab: &mut Lab) {
    let (store, value) = (lab.client.store(), "a value that is never written again");
    lab.runtime.block_on(store.put("cold", value)).unwrap();
    // With so many pages on either side of it, a start reads no part of the index near it.
    for number in 0..NEIGHBOURS {
        let key = format!("{}{number}", ["co/", "cold/"][number % 2]);
        lab.runtime.block_on(store.put(&key, vec![7; 7000])).unwrap();
    }
    pass_checkpoint(lab);
    pass_checkpoint(lab);
    lab.kill(&[2]);
    damage_index(&lab.folder(2), value);
    fill(lab, 2);
    let filler = fs::File::options().write(true).open(lab.folder(2).join("filler")).unwrap();
    filler.set_len(filler.metadata().unwrap().len() - LOG_ROOM_BYTES).unwrap();
    drop(filler);

    lab.revive();
    assert_eq!(lab.runtime.block_on(store.get("cold")).unwrap().unwrap().value, value);
    wait_until("it finds the damage", || lab.times_said("of the state is damaged") > 0);
    lab.wait_for_status("it waits for room", |status| is_full(status, 2));
    assert_eq!(lab.times_said("were salvaged"), 0);
    free(lab, 2);
    lab.wait_for_health(Health::Ok);
    assert_eq!(lab.times_said("were salvaged"), 1);
}

fn service_goes_on_with_the_leader_full(lab: &Lab, load: &Load) {
    let leader = lab.wait_for_status("there is a leader", |s| s.leader.is_some()).leader.unwrap();
    let [begun, ended] = ["fetching the state", "now holding"].map(|text| lab.times_said(text));
    fill(lab, leader);
    wait_until("it says so", || write_bulk(lab).is_ok() && is_full(&lab.status(), leader));
    load.wait_for_progress();
    lab.wait_for_health(Health::Degraded);

    // It falls behind, and then has no room for the pages that it fetches either.
    wait_until("it fetches", || {
        write_bulk(lab).is_ok() && lab.times_said("fetching the state") > begun
    });
    pass_checkpoint(lab);
    free(lab, leader);
    lab.wait_for_health(Health::Ok);
    assert!(lab.times_said("now holding") > ended);
}

fn writes_stop_with_all_full(lab: &mut Lab) {
    NODES.into_iter().for_each(|node| fill(lab, node));
    let is_stopped = |lab: &Lab| {
        let (is_refused, status) = (write_bulk(lab).is_err(), lab.status());
        let full = NODES.into_iter().filter(|node| is_full(&status, *node));
        is_refused && status.health == Health::Unavailable && full.count() >= 2
    };
    wait_until("writes stop", || is_stopped(lab));
    lab.kill(&NODES);
    lab.revive();
    wait_until("they stay stopped", || is_stopped(lab));
    NODES.into_iter().for_each(|node| free(lab, node));
}

#[test]
fn writes_stop_cleanly_on_a_full_disk_and_resume_when_there_is_room() {
    sandbox::enter(|| {
        let mut lab = Lab::new();
        NODES.into_iter().for_each(|node| mount_disk(&lab, node));
        lab.revive();
        salvage_waits_for_room(&mut lab);

        let load = Load::start(&lab, RATE, &mut Rng::with_seed(0));
        load.wait_for_progress();
        service_goes_on_with_the_leader_full(&lab, &load);
        writes_stop_with_all_full(&mut lab);
        load.wait_for_progress();
        load.go_flat_out();
        lab.compare_states();
        load.finish(&lab).check();
        // A full disk is not damage, and costs no promises.
        assert_eq!((lab.times_said("were salvaged"), lab.times_said("rejoined")), (1, 0));
        lab.kill(&NODES);
        NODES.iter().for_each(|node| drop(run(&format!("umount {}", lab.folder(*node).display()))));
    });
}
