//! What a checkpoint is made of: the pages of the state's tree, and the notes beside them.

mod backup;
mod notes;
mod pages;
mod transfer;
mod tree;

use quorate_protocol::{
    Bundle, NodeId, Signatures,
    ordering::{Block, BlockId, EpochMessage, Message},
};
use quorate_replica::{Checkpoint, Halt, PeerMessage, Stable};

use crate::{
    Target,
    stage::{DAWN, FOUR, Input, Node},
};

pub(crate) const TARGET: Target = Target {
    name: "checkpoints",
    decoders: &[tree::TREE, transfer::TRANSFER, notes::RAW, notes::SEALED, backup::FILE],
};

/// Witnesses of the node under test, which is never one of them.
const PEERS: [NodeId; 2] = [NodeId(1), NodeId(3)];

/// Has the node deliver blocks after `tip`, the first with `bundles`, up to a position at which it
/// makes a checkpoint. Returns that checkpoint, if it does.
fn decide_through(
    node: &mut Node,
    mut tip: BlockId,
    last: u64,
    mut bundles: Vec<Bundle>,
) -> Result<Option<Checkpoint>, Halt> {
    let (first, mut blocks) = (tip.slot + 1, Vec::new());
    while tip.slot < last {
        let block = Block::new(0, tip, DAWN, std::mem::take(&mut bundles));
        tip = block.id();
        blocks.push(block);
    }
    let hashes = blocks.iter().map(|block| block.id().hash).collect();
    let decided = Message::In(0, EpochMessage::Decided { first, hashes, tip: last });
    for peer in PEERS {
        node.give(Input::Peer(peer, PeerMessage::Ordering(decided.clone())))?;
    }
    node.give(Input::Peer(PEERS[0], PeerMessage::Ordering(Message::Blocks(blocks))))?;
    Ok(node.sent.iter().find_map(|(_, message)| match message {
        PeerMessage::Attest(made, _) if made.position() == last => Some(**made),
        _ => None,
    }))
}

/// Shows the node a quorum's signatures on `checkpoint`.
fn stabilize(node: &mut Node, checkpoint: Checkpoint) -> Result<(), Halt> {
    let signed = [1, 2, 3].map(NodeId).map(|id| (id, FOUR.notary(id).sign(checkpoint.statement())));
    let stable = Box::new(Stable { checkpoint, signatures: Signatures(signed.into()) });
    node.give(Input::Peer(PEERS[0], PeerMessage::Stable(stable)))
}
