//! Driving the clerk: reading its duties after each change, and carrying them out.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use quorate_ca::{
    Authority, FromNode, Observation, Request, Verdict,
    acme::{Kind, Method, Probe},
    clerk::{Clerk, Duties, DutyId, Kit, Task},
    front::Storefront,
};
use quorate_crypto::Entropy;
use quorate_pki::Name;
use quorate_protocol::Offence;
use quorate_validator::{Caa, Challenge, Target, Trouble, Validator};
use tokio::{
    sync::mpsc,
    task::{AbortHandle, spawn_blocking},
    time::sleep,
};

use super::{Desk, clock, random};
use crate::office::RETRY_PAUSE;

/// Between attempts at a challenge, for a client that was not quite ready.
const ATTEMPT_PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_millis(1500)];

/// A duty sends at most one of each before it is started again.
enum News {
    Computed(DutyId),
    Failed(DutyId),
}

pub(super) async fn run(desk: Arc<Desk>, kit: Arc<Kit>, validator: Validator) {
    let (mut window, mut clerk) =
        (desk.window.clone(), Clerk::new(kit.clone(), Entropy::from_seed(random())));
    let (news, mut inbox) = mpsc::unbounded_channel();
    let mut validations: BTreeMap<DutyId, AbortHandle> = BTreeMap::new();
    let mut has_changed = true;
    loop {
        if has_changed {
            clerk.handle_duties(survey(&desk, kit.clone()).await);
        }
        while let Some(id) = clerk.poll_over() {
            validations.remove(&id).inspect(AbortHandle::abort);
        }
        while let Some((id, task)) = clerk.poll_task() {
            let running = tokio::spawn(perform(
                desk.clone(),
                kit.clone(),
                validator.clone(),
                id,
                task,
                news.clone(),
            ));
            validations
                .extend(matches!(id, DutyId::Validate(_)).then(|| (id, running.abort_handle())));
        }
        has_changed = tokio::select! {
            biased;
            Some(news) = inbox.recv() => {
                match news {
                    News::Computed(id) => clerk.handle_computed(id),
                    News::Failed(id) => {
                        validations.remove(&id);
                        clerk.handle_failed(id);
                    }
                }
                false
            }
            () = window.changed() => true,
        };
    }
}

/// Reads the duties, and brings what the port and the status show up to date.
async fn survey(desk: &Desk, kit: Arc<Kit>) -> Duties {
    let read = move |view: quorate_replica::View<'_>| {
        (Duties::read(view, &kit, clock()), Storefront::read(view, kit.notary.me(), clock()))
    };
    let Some((duties, Some(storefront))) = desk.window.look(read).await else {
        return Duties::default();
    };
    let (new, old) = (Arc::new(storefront), desk.storefront.borrow().clone());
    desk.storefront.send_replace(Some(new.clone()));
    if old.is_none_or(|old| (&old.directories, &old.convicts) != (&new.directories, &new.convicts))
    {
        desk.window.visit(move |replica| {
            replica.advertise(new.directories.clone());
            new.convicts.iter().for_each(|node| replica.accuse(*node, Offence::BadSignatureShare));
        });
    }
    duties
}

async fn perform(
    desk: Arc<Desk>,
    kit: Arc<Kit>,
    validator: Validator,
    id: DutyId,
    task: Task,
    news: mpsc::UnboundedSender<News>,
) {
    let observation: Option<Observation> = match task {
        Task::Compute(computation) => {
            let observation = spawn_blocking(|| computation.run()).await.ok().flatten();
            drop(news.send(News::Computed(id)));
            observation
        }
        Task::Validate(number, probe) => {
            Some(kit.report(number, validate(&validator, probe).await))
        }
    };
    let Some(observation) = observation else { return };
    let request = Request::Node(FromNode::Observe(observation));
    if let Err(error) = desk.client.call::<Authority>(&request).await {
        tracing::debug!(
            node = kit.notary.me().0,
            "the clerk's {id:?} did not get through: {error}"
        );
        sleep(RETRY_PAUSE).await;
        drop(news.send(News::Failed(id)));
    }
}

async fn validate(validator: &Validator, probe: Probe) -> Verdict {
    let challenge = Challenge {
        target: match &probe.name {
            Name::Ip(address) => Target::Ip(*address),
            name => Target::Dns(name.to_string().trim_start_matches("*.").to_owned()),
        },
        wildcard: probe.name.is_wildcard(),
        method: match probe.method {
            Method::Http => quorate_validator::Method::Http,
            Method::Dns => quorate_validator::Method::Dns,
            Method::TlsAlpn => quorate_validator::Method::TlsAlpn,
        },
        token: probe.token,
        key_authorization: probe.key_authorization,
        caa: probe.caa_identity.map(|issuer| Caa { issuer, account_id: probe.account.to_string() }),
    };
    let mut result = validator.check(&challenge).await;
    for pause in ATTEMPT_PAUSES {
        if result.as_ref().is_err_and(|failure| failure.trouble != Trouble::Caa) {
            sleep(pause).await;
            result = validator.check(&challenge).await;
        }
    }
    result.map_err(|failure| {
        let kind = match failure.trouble {
            Trouble::Dns => Kind::Dns,
            Trouble::Connection => Kind::Connection,
            Trouble::Tls => Kind::Tls,
            Trouble::Unauthorized => Kind::Unauthorized,
            Trouble::Caa => Kind::Caa,
        };
        kind.problem(failure.detail)
    })
}
