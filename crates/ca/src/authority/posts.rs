//! The certificates of the nodes' own ACME ports.
//!
//! Each node declares what its files say of the [`Site`], and each part of the site is what most
//! declare, if witnesses do. So a corrupt node gets a certificate for no name but the cluster's and
//! its own. The authority then keeps every node supplied by its own deadlines, which also fall due
//! after the whole cluster has been off for longer than the certificates last.

use bytes::Bytes;
use quorate_pki::{KeyUse, PublicKey, Purpose, Serial, sha256};
use quorate_protocol::{Members, NodeId};
use quorate_replica::{Context, Refusal};
use serde::{Deserialize, Serialize};

use super::{
    Alarm, bad_input, cases,
    inventory::{ENTRIES, Entry},
    issuers,
    issuing::{Grant, Recipient},
    lists, now,
};
use crate::{
    Change, Site, code,
    policy::{Policy, Terms},
    table::{Space, Table},
};

/// A node may change its story so often in an hour. Each change can cost certificates.
const DECLARATIONS_PER_HOUR: u64 = 20;
/// In seconds, after a certificate could not be issued.
const RETRY: u64 = 3600;

pub(crate) const SITE: Table<(), Site> = Table::new(Space::Site);
pub(crate) const POSTS: Table<NodeId, Post> = Table::new(Space::Posts);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Post {
    pub(crate) node: NodeId,
    /// The first that it declared, until a certificate for that is revoked.
    pub(crate) key: Option<Bytes>,
    /// The fingerprints of the keys before it.
    pub(crate) retired: Vec<[u8; 32]>,
    pub(crate) declared: Site,
    /// An hour's number, and how often it has declared in that hour.
    declarations: (u64, u64),
    pub(crate) certificate: Option<Serial>,
    is_pending: bool,
    review_at: u64,
}

pub(super) fn declare(
    context: &mut Context<'_>,
    members: &Members,
    node: NodeId,
    site: Site,
    key: Bytes,
) -> Result<(), Refusal> {
    if !site.is_sound() || site.nodes.keys().any(|id| members.get(*id).is_none()) {
        return Err(Refusal::new(Refusal::MALFORMED, "these are not the hosts of this cluster"));
    }
    let key = PublicKey::from_spki(&key).map_err(bad_input)?;
    let post = POSTS.get(context.view(), node);
    // A node that is catching up finds duties that it has done already.
    let is_stale = |post: &Post| {
        post.retired.contains(&key.fingerprint()) || (post.key.is_some() && post.declared == site)
    };
    if post.as_ref().is_some_and(is_stale) {
        return Ok(());
    }
    let mut post = post.unwrap_or(Post {
        node,
        key: None,
        retired: Vec::new(),
        declared: Site::default(),
        declarations: (0, 0),
        certificate: None,
        is_pending: false,
        review_at: 0,
    });
    let hour = now(context) / 3600;
    let count = if post.declarations.0 == hour { post.declarations.1 + 1 } else { 1 };
    if count > DECLARATIONS_PER_HOUR {
        return Err(Refusal::new(
            code::BUSY,
            "this node's addresses have changed too often this hour",
        ));
    }
    post.key.get_or_insert_with(|| Bytes::copy_from_slice(key.spki()));
    (post.declared, post.declarations) = (site, (hour, count));
    POSTS.put(context, node, &post);

    let old = SITE.get(context.view(), ()).unwrap_or_default();
    let posts = POSTS.scan(context.view(), (), ()).filter(|post| members.get(post.node).is_some());
    let said: Vec<Site> = posts.map(|post| post.declared).collect();
    let witnesses = members.quorums().witnesses();
    let endpoint = |id| {
        let said = said.iter().map(|site| site.nodes.get(&id));
        Some((id, agreed(said, old.nodes.get(&id), witnesses)?.clone()))
    };
    let external = agreed(said.iter().map(|site| &site.external), &old.external, witnesses).clone();
    SITE.put(context, (), &Site { external, nodes: members.ids().filter_map(endpoint).collect() });
    lists::begin_root_list(context);
    review_all(context);
    Ok(())
}

/// What most say, if witnesses do and more than say what stands now.
fn agreed<T: Copy + PartialEq>(
    said: impl Iterator<Item = T> + Clone,
    current: T,
    witnesses: usize,
) -> T {
    let support = |value: T| said.clone().filter(|other| *other == value).count();
    let best = said.clone().max_by_key(|value| support(*value));
    best.filter(|best| support(*best) >= witnesses.max(support(current) + 1)).unwrap_or(current)
}

pub(super) fn review_all(context: &mut Context<'_>) {
    let nodes: Vec<NodeId> = POSTS.scan(context.view(), (), ()).map(|post| post.node).collect();
    nodes.into_iter().for_each(|node| Alarm::Post(node).ring(context));
}

pub(super) fn review(context: &mut Context<'_>, node: NodeId) -> Result<(), Refusal> {
    let view = context.view();
    let (mut post, names) = (POSTS.need(view, node)?, SITE.need(view, ())?.names_of(node));
    let Some(key) = post.key.clone().filter(|_| !post.is_pending && !names.is_empty()) else {
        return Ok(());
    };
    let lifetime = Policy::read(view)?.node_lifetime();
    let is_right = |entry: &Entry| {
        let is_current =
            entry.generation == issuers::current(view) && entry.record.revoked.is_none();
        is_current && entry.record.names == names && entry.record.key_fingerprint == sha256(&key)
    };
    let entry = post.certificate.and_then(|serial| ENTRIES.get(view, serial)).filter(is_right);
    let due =
        entry.map_or(0, |entry| entry.begins + (entry.lifetime().min(lifetime) * 2).div_ceil(3));
    if now(context) < due {
        post.schedule(context, due);
        return Ok(());
    }
    post.is_pending = true;
    POSTS.put(context, node, &post);
    let (profile, purposes) = ("node".into(), vec![Purpose::Server]);
    let grant = Grant {
        key,
        terms: Terms {
            names,
            profile,
            purposes,
            copy_common_name: true,
            key_use: KeyUse::Signing,
            lifetime,
        },
        not_before: None,
        change: Change::Issue,
        requester: format!("node-{node}"),
        recipient: Recipient::Node(node),
        vouched_by: Vec::new(),
        grounds: "witnesses have these names for the node's ACME port".into(),
    };
    cases::issue(context, grant)
}

/// One of the node's certificates is revoked, so its key may be in other hands.
pub(super) fn retire_key(
    context: &mut Context<'_>,
    node: NodeId,
    fingerprint: [u8; 32],
) -> Result<(), Refusal> {
    let mut post = POSTS.need(context.view(), node)?;
    if post.key.take_if(|key| sha256(key) == fingerprint).is_some() {
        post.retired.push(fingerprint);
        POSTS.put(context, node, &post);
    }
    Ok(())
}

/// A port's key comes from its node's, so it goes when that does.
pub(super) fn retire_former(context: &mut Context<'_>, former: &Members) {
    let key_in = |members: &Members, node| members.get(node).map(|member| member.key);
    for node in former.ids() {
        if key_in(former, node) != key_in(context.members(), node)
            && let Some(mut post) = POSTS.get(context.view(), node)
        {
            post.retired.extend(post.key.take().map(|key| sha256(&key)));
            POSTS.put(context, node, &post);
        }
    }
}

pub(super) fn conclude(
    context: &mut Context<'_>,
    node: NodeId,
    result: Result<Serial, Refusal>,
) -> Result<(), Refusal> {
    let mut post = POSTS.need(context.view(), node)?;
    let pause = if result.is_ok() { 0 } else { RETRY };
    (post.certificate, post.is_pending) = (result.ok().or(post.certificate), false);
    post.schedule(context, now(context) + pause);
    Ok(())
}

impl Post {
    fn schedule(mut self, context: &mut Context<'_>, at: u64) {
        Alarm::Post(self.node).cancel(context, self.review_at);
        Alarm::Post(self.node).set(context, at);
        self.review_at = at;
        POSTS.put(context, self.node, &self);
    }
}
