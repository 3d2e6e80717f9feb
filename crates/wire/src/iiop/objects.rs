//! One copy's map between its own object keys and the stable ones that clients hold.
//!
//! An ORB makes keys from its process id and the time, so no two copies agree on them. When a copy
//! first shows an object, in a reply or in a call of its own, the object is named after the running
//! request's seed and the number of objects that this request has shown before. Every copy, and
//! every replay, thus arrives at the same stable keys. The map is saved with the server's state.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::{MutexGuard, PoisonError},
};

use super::{
    cdr::{Fault, Tagged},
    group::is_same_host,
    ior::{self, Ior, Profile, component},
    roll::Roll,
};
use crate::{Hash, Site};

/// A stable key is this, 32 hexadecimal digits, a slash, and the object's repository id.
const PREFIX: &str = "quorate/";
const DIGITS: usize = 32;
const MAX_TYPE_BYTES: usize = 200;
/// Of all keys, counting `OVERHEAD` more for each object.
pub(super) const MAX_BYTES: usize = 64 << 20;
const OVERHEAD: usize = 64;

pub(super) fn is_mapped(key: &[u8]) -> bool {
    key.starts_with(PREFIX.as_bytes())
}

pub(super) fn is_well_formed(key: &str) -> bool {
    is_mapped(key.as_bytes()) && key.len() > PREFIX.len() + DIGITS
}

/// The repository id in a stable key, or nothing.
pub(super) fn type_in(key: &[u8]) -> &str {
    let id = key.get(PREFIX.len() + DIGITS + 1..).filter(|_| is_mapped(key));
    id.and_then(|id| str::from_utf8(id).ok()).unwrap_or_default()
}

/// The same for all copies.
#[derive(Debug, Default)]
pub(super) struct Rules {
    pub(super) maps_keys: bool,
    pub(super) published: Option<SocketAddr>,
    /// The repository ids of the objects that are not saved.
    pub(super) transient: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub(crate) struct Objects {
    rules: Rules,
    /// The copy's key for each that the service's file names.
    named: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The copy's key for each stable key of ours, and the reverse.
    made: BTreeMap<String, Vec<u8>>,
    stable: BTreeMap<Vec<u8>, String>,
    bytes: usize,
    /// Since the map was last saved. True for an object that was added.
    changes: BTreeMap<String, bool>,
    /// Those with which the copy last described itself.
    components: Vec<Tagged>,
    /// The seeds of the writes that are running, innermost last, and how many objects each has shown.
    writes: Vec<(Hash, u32)>,
}

impl Objects {
    pub(super) fn new(rules: Rules, named: BTreeMap<Vec<u8>, Vec<u8>>) -> Self {
        Self { rules, named, ..Self::default() }
    }

    /// None if clients have no such object.
    pub(super) fn own_key(&self, key: &[u8]) -> Option<Vec<u8>> {
        if is_mapped(key) {
            return self.made.get(str::from_utf8(key).ok()?).cloned();
        }
        let is_open = self.named.is_empty() || !self.rules.maps_keys;
        self.named.get(key).cloned().or_else(|| is_open.then(|| key.into()))
    }

    fn stable_key(&mut self, own: Vec<u8>, type_id: &str, may_add: bool) -> Result<Vec<u8>, Fault> {
        if let Some((name, _)) = self.named.iter().find(|it| *it.1 == own) {
            return Ok(name.clone());
        } else if !self.rules.maps_keys || is_mapped(&own) {
            return Ok(own);
        } else if let Some(stable) = self.stable.get(&own) {
            return Ok(stable.clone().into());
        }
        let (seed, count) = self.writes.last_mut().filter(|_| may_add).ok_or(Fault::NewObject)?;
        let digits = blake3::keyed_hash(seed, &count.to_le_bytes()).to_hex();
        *count += 1;
        let fits =
            type_id.len() <= MAX_TYPE_BYTES && type_id.bytes().all(|it| it.is_ascii_graphic());
        let stable = format!("{PREFIX}{}/{}", &digits[..DIGITS], if fits { type_id } else { "" });
        if self.bytes + stable.len() + own.len() + OVERHEAD > MAX_BYTES {
            return Err(Fault::TooLarge("the service has too many objects; see `destroys`"));
        }
        self.add(stable.clone(), own);
        Ok(stable.into())
    }

    fn add(&mut self, stable: String, own: Vec<u8>) {
        self.remove(stable.as_bytes());
        self.bytes += stable.len() + own.len() + OVERHEAD;
        self.changes.insert(stable.clone(), true);
        self.stable.insert(own.clone(), stable.clone());
        self.made.insert(stable, own);
    }

    pub(super) fn remove(&mut self, key: &[u8]) {
        let removed = str::from_utf8(key).ok().and_then(|key| self.made.remove_entry(key));
        let Some((stable, own)) = removed else { return };
        self.bytes -= stable.len() + own.len() + OVERHEAD;
        if self.stable.get(&own) == Some(&stable) {
            self.stable.remove(&own);
        }
        if self.changes.remove(&stable).is_none() {
            self.changes.insert(stable, false);
        }
    }

    fn is_transient(&self, stable: &str) -> bool {
        self.rules.transient.contains(type_in(stable.as_bytes()))
    }

    pub(super) fn transient_keys(&self) -> Vec<String> {
        self.made.keys().filter(|it| self.is_transient(it)).cloned().collect()
    }

    fn roll_of<'a>(&self, keys: impl Iterator<Item = &'a String>) -> Roll {
        let saved = keys.filter(|it| !self.is_transient(it));
        let objects = saved.map(|it| (it.clone(), self.made.get(it).cloned())).collect();
        Roll { objects, components: Vec::new() }
    }

    pub(super) fn roll(&self) -> Roll {
        self.roll_of(self.made.keys())
    }

    pub(super) fn roll_with_components(&self) -> Roll {
        Roll { components: self.components.clone(), ..self.roll() }
    }

    /// Those since the last call of this.
    pub(super) fn take_changes(&mut self) -> Roll {
        let changes = std::mem::take(&mut self.changes);
        self.roll_of(changes.keys())
    }

    pub(super) fn apply(&mut self, roll: Roll) {
        for (stable, own) in roll.objects {
            match own {
                Some(own) => self.add(stable, own),
                None => self.remove(stable.as_bytes()),
            }
        }
        if !roll.components.is_empty() {
            self.components = roll.components;
        }
        self.changes.clear();
    }

    pub(super) fn replace(&mut self, roll: Roll) {
        (self.made, self.stable, self.bytes) = Default::default();
        self.apply(roll);
    }
}

/// While it lives, objects are named after its write.
pub(super) struct Writing<'a>(&'a Site);

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        self.0.objects().writes.pop();
    }
}

/// A server that listens on all addresses gives one of this machine's, or its name.
fn is_local(host: &str) -> bool {
    match host.parse::<IpAddr>() {
        Ok(ip) => ip.is_loopback() || UdpSocket::bind((ip, 0)).is_ok(),
        Err(_) => ["localhost", &rustix::system::uname().nodename().to_string_lossy()]
            .iter()
            .any(|it| is_same_host(it, host)),
    }
}

impl Site {
    pub(super) fn objects(&self) -> MutexGuard<'_, Objects> {
        self.objects.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn begin_write(&self, seed: Hash) -> Writing<'_> {
        self.objects().writes.push((seed, 0));
        Writing(self)
    }

    /// The profile by which a reference leads to this copy.
    pub(super) fn own_profile(&self, reference: &Ior) -> Option<Profile> {
        let published = self.objects().rules.published;
        reference.internet_profiles().find(|Profile { host, port, .. }| {
            let is_published =
                |it: SocketAddr| it.port() == *port && is_same_host(&it.ip().to_string(), host);
            *port == self.address.port() && is_local(host) || published.is_some_and(is_published)
        })
    }

    /// From this copy to the log.
    pub(super) fn inward(&self, reference: Ior, may_add: bool) -> Result<Ior, Fault> {
        if let Some(Profile { key, mut components, .. }) = self.own_profile(&reference) {
            let mut objects = self.objects();
            components.retain(|it| !component::ADDRESSES.contains(&it.tag));
            if !components.is_empty() {
                objects.components = components;
            }
            let key = objects.stable_key(key, &reference.type_id, may_add)?;
            return Ok(Ior::neutral(reference.type_id, &self.service, key));
        }
        let callee = |profile: Profile| {
            let (name, _) = self.calls.iter().find(|it| it.1.port() == profile.port)?;
            is_local(&profile.host)
                .then(|| Ior::neutral(reference.type_id.clone(), name, profile.key))
        };
        let neutral = reference.internet_profiles().find_map(callee);
        Ok(neutral.unwrap_or_else(|| reference.tidied()))
    }

    /// From the log to this copy, which must see its own objects as its own: if it called them
    /// through a gateway, it would wait for a request that waits for it.
    pub(super) fn outward(&self, reference: Ior) -> Ior {
        let Some((service, key)) = reference.hosted() else { return reference };
        let objects = self.objects();
        let profile = if service == self.service || service.is_empty() {
            let unknown = if is_mapped(&key) { key.clone() } else { PREFIX.into() };
            let (key, components) =
                (objects.own_key(&key).unwrap_or(unknown), objects.components.clone());
            Profile::new(&self.address.ip().to_string(), self.address.port(), key, components)
        } else if let Some(line) = self.calls.get(&service) {
            Profile::new(&line.ip().to_string(), line.port(), key, vec![ior::code_sets()])
        } else {
            return reference.into_original();
        };
        Ior { type_id: reference.type_id, profiles: vec![profile.encode()] }
    }
}
