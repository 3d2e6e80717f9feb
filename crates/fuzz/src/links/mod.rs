//! What comes over a link, from its first bytes to the innermost payload.

mod cluster;
mod exchange;
mod frames;
mod party;
mod peer;
mod replies;
mod requests;

use quorate_services::store::{Event, Response};

use crate::{
    Decoder, Target, Verdict,
    input::{pinned, round_trip},
};

pub(crate) const TARGET: Target = Target {
    name: "links",
    decoders: &[
        frames::WELCOME,
        frames::FRAMES,
        peer::PEER,
        requests::TO_NODE,
        replies::TO_CLIENT,
        requests::BUNDLE,
        requests::STORE,
        Decoder {
            name: "store-response",
            check: |input| Some(Verdict::of(round_trip::<Response>(input).is_some())),
            samples: || pinned("response"),
        },
        Decoder {
            name: "store-event",
            check: |input| Some(Verdict::of(round_trip::<Event>(input).is_some())),
            samples: || pinned("event"),
        },
        requests::GROUPS,
        party::PACKETS,
        exchange::OFFER,
        cluster::REQUESTS,
        cluster::TOKEN,
    ],
};
