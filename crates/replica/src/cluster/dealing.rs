//! What an old member deals in a round, how that is checked, and what the dealings come to.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_crypto::{
    Digest, Entropy,
    cipher::{self, Ciphertext, DecryptionShare},
    resharing::{self, Commitments, Portion, Thresholds},
    rsa::{self, Handover, KeyShare, Piece},
    sharing::{Secret, Verifier},
};
use quorate_protocol::{
    Members, NodeId, Quorums, codec,
    probe::{self, Bug},
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    NAME, Shares, impossible,
    register::{Register, row},
    round::Mailbox,
};
use crate::{Context, Endowment, Refusal, Services, View};

const MAX_RSA_KEYS: usize = 16;
const MAX_DEALING_BYTES: usize = 512 * 1024;

/// Where an RSA key is kept: a service, and its own key for it.
pub type KeyName = (String, Vec<u8>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dealing {
    /// Of the coin, and of the cipher.
    commitments: [Commitments; 2],
    /// One for each RSA key, unless the dealer has no share of it.
    handovers: Vec<Option<Handover>>,
    /// An encrypted [`Parcel`] for each recipient.
    parcels: BTreeMap<NodeId, Bytes>,
}

#[derive(Serialize, Deserialize)]
struct Parcel {
    portions: [Portion; 2],
    pieces: Vec<Option<Piece>>,
}

pub(crate) type Dealings = BTreeMap<NodeId, Dealing>;

pub(super) fn read(view: View<'_>, dealer: NodeId) -> Result<Dealing, Refusal> {
    let dealing = view.of(NAME).load(row::numbered(row::DEALINGS, dealer.0.into()))?;
    dealing.ok_or_else(|| impossible("a dealing is missing"))
}

pub(crate) fn read_all(view: View<'_>, dealers: &BTreeSet<NodeId>) -> Result<Dealings, Refusal> {
    dealers.iter().map(|dealer| Ok((*dealer, read(view, *dealer)?))).collect()
}

/// Deletes all that a round has kept outside the register.
pub(super) fn clear(context: &mut Context<'_>) {
    let tables = [row::DEALINGS, row::GIFT, row::TAKEOVER];
    let rows: Vec<_> = tables.iter().flat_map(|it| context.scan(&[*it], &[])).collect();
    rows.iter().for_each(|(key, _)| context.delete(key));
}

/// Those that the members have shares of.
pub(crate) fn rsa_keys(
    view: View<'_>,
    services: &Services,
    register: &Register,
) -> Vec<(KeyName, rsa::PublicKey)> {
    let rows = services.iter().flat_map(|(name, service)| {
        let rows = service.rsa_keys().into_iter().flat_map(move |it| view.of(name).scan(it, &[]));
        rows.filter_map(move |(key, row)| {
            Some(((name.to_owned(), key.to_vec()), codec::decode(&row).ok()?))
        })
    });
    rows.filter(|it| !register.lost_keys.contains(&it.0)).collect()
}

/// The shapes of the coin's dealings and of the cipher's.
pub(crate) fn thresholds(quorums: Quorums) -> [Thresholds; 2] {
    [quorums.quorum(), quorums.witnesses()]
        .map(|shares| Thresholds { shares, pieces: quorums.witnesses() })
}

/// All that is public about an attempt.
#[derive(Clone, Debug)]
pub(crate) struct Terms {
    members: Members,
    attempt: u64,
    quorums: Quorums,
    holders: Vec<u16>,
    recipients: BTreeMap<NodeId, Verifier>,
    keys: Vec<(KeyName, rsa::PublicKey)>,
}

/// What enough dealings come to, in public.
#[derive(Debug)]
pub(super) struct Outcome {
    pub(super) commitments: [Commitments; 2],
    pub(super) keys: Vec<(KeyName, rsa::PublicKey)>,
}

impl Terms {
    /// None unless an attempt is under way.
    pub(crate) fn read(view: View<'_>, services: &Services, register: &Register) -> Option<Self> {
        let round = register.round.as_ref()?;
        let attempt = round.attempt.as_ref()?;
        Some(Self {
            members: view.members().clone(),
            attempt: attempt.number,
            quorums: round.quorums(),
            holders: round.holders.iter().map(|it| it.0).collect(),
            recipients: attempt.recipients.clone(),
            keys: rsa_keys(view, services, register),
        })
    }

    /// It binds a parcel to its place, so that nobody can have another's opened by copying it.
    fn label(&self, dealer: NodeId, recipient: NodeId) -> Vec<u8> {
        codec::encode(&("parcel", self.members.cluster(), self.attempt, dealer, recipient))
    }

    fn rank(&self, holder: NodeId) -> usize {
        self.holders.partition_point(|it| *it < holder.0)
    }

    /// One that `cheats` is for showing that the others survive it.
    pub(crate) fn deal(
        &self,
        dealer: NodeId,
        shares: &Shares,
        cheats: bool,
        entropy: &mut Entropy,
    ) -> Option<Dealing> {
        let secrets = match self.members.is_provisional() {
            true => [(); 2].map(|()| Secret::generate(entropy)),
            false => [shares.coin.clone(), shares.cipher.clone()],
        };
        let shapes = thresholds(self.quorums);
        let [coin, cipher] =
            [0, 1].map(|it| resharing::deal(&secrets[it], &self.holders, shapes[it], entropy));
        let hand_over = |(_, key): &(_, rsa::PublicKey)| {
            shares.of(key)?.hand_over(key, self.holders.len(), self.quorums.witnesses(), entropy)
        };
        let handovers: Vec<_> = self.keys.iter().map(hand_over).collect();
        let mut parcels = BTreeMap::new();
        for (&recipient, mailbox) in &self.recipients {
            let rank = self.rank(recipient);
            let is_victim =
                cheats && recipient != dealer && (self.attempt + rank as u64).is_multiple_of(2);
            let parcel = Parcel {
                portions: [
                    if is_victim { coin.1[rank].spoiled() } else { coin.1[rank].clone() },
                    cipher.1[rank].clone(),
                ],
                pieces: handovers.iter().map(|it| Some(it.as_ref()?.1[rank].clone())).collect(),
            };
            let (label, parcel) =
                (self.label(dealer, recipient), Zeroizing::new(codec::encode(&parcel)));
            parcels
                .insert(recipient, cipher::encrypt_to(*mailbox, &label, &parcel, entropy)?.into());
        }
        let handovers = handovers.into_iter().map(|it| Some(it?.0)).collect();
        Some(Dealing { commitments: [coin.0, cipher.0], handovers, parcels })
    }

    /// All that can be checked without opening a parcel.
    pub(super) fn admit(&self, dealer: NodeId, dealing: &Dealing) -> bool {
        let Dealing { commitments, handovers, parcels } = dealing;
        let has_shape = |(handover, (_, key)): (&Option<Handover>, &(_, rsa::PublicKey))| {
            handover.iter().all(|it| key.has_shape(it, self.quorums.witnesses()))
        };
        let own = self.members.get(dealer).map(|it| [it.coin, it.cipher]);
        codec::size(dealing) <= MAX_DEALING_BYTES
            && commitments
                .iter()
                .zip(thresholds(self.quorums))
                .all(|(it, shape)| it.has_shape(shape))
            && (own == Some(commitments.each_ref().map(|it| it.verifier(0)))
                || self.members.is_provisional())
            && handovers.len() == self.keys.len()
            && handovers.iter().zip(&self.keys).all(has_shape)
            && parcels.keys().eq(self.recipients.keys())
            && parcels
                .keys()
                .all(|recipient| self.ciphertext(dealer, dealing, *recipient).is_some())
    }

    fn ciphertext(
        &self,
        dealer: NodeId,
        dealing: &Dealing,
        recipient: NodeId,
    ) -> Option<Ciphertext<Bytes>> {
        Ciphertext::check(&self.label(dealer, recipient), dealing.parcels.get(&recipient)?.clone())
    }

    /// None if what is inside is not what the dealer has committed to.
    fn open(
        &self,
        dealer: NodeId,
        dealing: &Dealing,
        recipient: NodeId,
        opener: DecryptionShare,
    ) -> Option<Parcel> {
        let opened = self.ciphertext(dealer, dealing, recipient)?.open_alone(opener)?;
        let parcel: Parcel = codec::decode(&opened).ok()?;
        let is_right = |index: usize| match (&dealing.handovers[index], &parcel.pieces[index]) {
            (Some(handover), Some(piece)) => {
                self.keys[index].1.verifies_piece(dealer.0, handover, self.rank(recipient), piece)
            }
            (handover, _) => handover.is_none(),
        };
        let mut portions = dealing.commitments.iter().zip(&parcel.portions);
        let is_right = parcel.pieces.len() == self.keys.len()
            && (portions.all(|it| it.0.verifies(recipient.0, it.1))
                || probe::is_planted(Bug::UncheckedDealing))
            && (0..self.keys.len()).all(is_right);
        is_right.then_some(parcel)
    }

    /// Whether a recipient's complaint is just.
    pub(super) fn upholds(
        &self,
        dealer: NodeId,
        dealing: &Dealing,
        recipient: NodeId,
        opener: DecryptionShare,
    ) -> bool {
        let sealed =
            self.ciphertext(dealer, dealing, recipient).zip(self.recipients.get(&recipient));
        sealed.is_some_and(|(sealed, mailbox)| sealed.verifies(mailbox, &opener))
            && self.open(dealer, dealing, recipient, opener).is_none()
    }

    /// The dealers of the coin or of the cipher, each with what `part` takes from it.
    fn first<'a, T, U>(
        &self,
        which: usize,
        all: &'a BTreeMap<NodeId, T>,
        part: impl Fn(&'a T) -> U,
    ) -> BTreeMap<u16, U> {
        let enough = thresholds(self.members.quorums())[which].shares;
        all.iter().take(enough).map(|(dealer, it)| (dealer.0, part(it))).collect()
    }

    fn handovers<'a>(&self, index: usize, dealings: &'a Dealings) -> BTreeMap<u16, &'a Handover> {
        let given = dealings
            .iter()
            .filter_map(|(dealer, it)| Some((dealer.0, it.handovers[index].as_ref()?)));
        given.take(self.keys[index].1.threshold()).collect()
    }

    pub(super) fn are_met_by(&self, dealings: &Dealings) -> bool {
        let is_dealt =
            |index: usize| self.handovers(index, dealings).len() == self.keys[index].1.threshold();
        dealings.len() >= self.members.quorums().quorum() && (0..self.keys.len()).all(is_dealt)
    }

    fn key(&self, index: usize, dealings: &Dealings) -> Option<rsa::PublicKey> {
        self.keys[index].1.handed_over(&self.handovers(index, dealings), &self.holders)
    }

    /// The dealings are enough, and a quorum has accepted them.
    pub(super) fn outcome(&self, dealings: &Dealings) -> Option<Outcome> {
        let combine = |which: usize| {
            Commitments::combine(&self.first(which, dealings, |it| &it.commitments[which]))
        };
        let key = |index: usize| Some((self.keys[index].0.clone(), self.key(index, dealings)?));
        Some(Outcome {
            commitments: [0, 1].map(combine),
            keys: (0..self.keys.len()).map(key).collect::<Option<_>>()?,
        })
    }

    /// A recipient's shares, or a dealer that has cheated it with what shows that.
    pub(crate) fn receive(
        &self,
        me: NodeId,
        mailbox: &Secret,
        dealings: &Dealings,
    ) -> Option<Result<Shares, (NodeId, DecryptionShare)>> {
        let mut parcels = BTreeMap::new();
        for (&dealer, dealing) in dealings {
            let opener = self.ciphertext(dealer, dealing, me)?.share(mailbox);
            let Some(parcel) = self.open(dealer, dealing, me, opener) else {
                return Some(Err((dealer, opener)));
            };
            parcels.insert(dealer, parcel);
        }
        let inherit = |index: usize| {
            let handovers = self.handovers(index, dealings);
            let pieces =
                handovers.keys().map(|dealer| parcels[&NodeId(*dealer)].pieces[index].as_ref());
            let share =
                self.keys[index].1.inherit(&handovers, &pieces.collect::<Option<Vec<_>>>()?)?;
            Some((self.key(index, dealings)?.sharing(), share))
        };
        let portions = [0, 1]
            .map(|which| Portion::combine(&self.first(which, &parcels, |it| &it.portions[which])));
        let rsa = (0..self.keys.len()).map(inherit).collect::<Option<_>>()?;
        Some(Ok(Shares {
            coin: portions[0].share(),
            cipher: portions[1].share(),
            portions: Some(portions),
            rsa,
        }))
    }
}

/// What a ceremony has dealt: RSA keys, the rest of the state that goes with them, and their shares.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gift {
    rows: Vec<Endowment>,
    /// Each node's shares, encrypted to this mailbox.
    parcels: BTreeMap<NodeId, (Verifier, Bytes)>,
}

const GIFT_LABEL: &[u8] = b"gift";

impl Gift {
    /// Each node's shares are under their keys' [sharing](rsa::PublicKey::sharing).
    pub fn new(
        rows: Vec<Endowment>,
        shares: &BTreeMap<NodeId, BTreeMap<Digest, KeyShare>>,
        mailboxes: &BTreeMap<NodeId, Verifier>,
        entropy: &mut Entropy,
    ) -> Option<Self> {
        let wrap = |(node, mailbox): (&NodeId, &Verifier)| {
            let shares = Zeroizing::new(codec::encode(shares.get(node)?));
            Some((
                *node,
                (*mailbox, cipher::encrypt_to(*mailbox, GIFT_LABEL, &shares, entropy)?.into()),
            ))
        };
        Some(Self { rows, parcels: mailboxes.iter().map(wrap).collect::<Option<_>>()? })
    }

    /// A few digits by which administrators can tell that they approve what the ceremony made.
    pub fn fingerprint(&self) -> String {
        Digest::of("quorate/1 gift", &codec::encode(self)).to_string()[..32].to_owned()
    }

    pub(super) fn is_for(&self, node: NodeId, mailbox: Option<&Mailbox>) -> bool {
        self.parcels
            .get(&node)
            .zip(mailbox)
            .is_some_and(|(parcel, mailbox)| parcel.0 == mailbox.key)
    }

    pub(super) fn into_rows(self) -> Vec<Endowment> {
        self.rows
    }

    pub(crate) fn keys(&self, services: &Services) -> Vec<Option<rsa::PublicKey>> {
        let is_key = |row: &&Endowment| {
            services
                .get(&row.service)
                .and_then(|it| it.1.rsa_keys())
                .is_some_and(|it| row.key.starts_with(it))
        };
        self.rows.iter().filter(is_key).map(|row| codec::decode(&row.value).ok()).collect()
    }

    /// Returns what it is, in words.
    pub(super) fn check(&self, context: &Context<'_>, quorums: Quorums) -> Result<String, Refusal> {
        let (view, keys) = (context.view(), self.keys(context.services));
        let is_new = |row: &Endowment| {
            context.services.get(&row.service).is_some_and(|it| it.1.rsa_keys().is_some())
                && view.of(&row.service).get(&row.key).is_none()
        };
        let fits = |key: &rsa::PublicKey| {
            key.threshold() == quorums.witnesses()
                && key.can_be_handed(quorums.nodes(), key.threshold())
        };
        let held = rsa_keys(view, context.services, &Register::default()).len();
        if !self.rows.iter().all(is_new) {
            Err(impossible("the cluster has these keys already, and none is ever replaced"))
        } else if keys.is_empty() || !keys.iter().all(|it| it.as_ref().is_some_and(fits)) {
            Err(impossible("these are not keys for this cluster's members"))
        } else if held + keys.len() > MAX_RSA_KEYS {
            Err(impossible(format!("a cluster has at most {MAX_RSA_KEYS} RSA keys")))
        } else {
            Ok(format!("install {} RSA keys from the ceremony {}", keys.len(), self.fingerprint()))
        }
    }

    /// None unless it has a right share of each of its `keys`.
    pub(crate) fn open(
        &self,
        me: NodeId,
        mailbox: &Secret,
        keys: &[Option<rsa::PublicKey>],
    ) -> Option<BTreeMap<Digest, KeyShare>> {
        let opened = cipher::decrypt(mailbox, GIFT_LABEL, &self.parcels.get(&me)?.1)?;
        let mut shares: BTreeMap<Digest, KeyShare> = codec::decode(&opened).ok()?;
        let own = |key: &rsa::PublicKey| {
            shares.remove_entry(&key.sharing()).filter(|it| key.fits(me.0, &it.1))
        };
        keys.iter().flatten().map(own).collect()
    }
}
