//! Taking a copy's state out, and putting it into another.
//!
//! An *image* is the state as bytes: from the protocol, from the server's hooks, or of its folder.

use std::{convert::Infallible, future::ready, time::Duration};

use bytes::Bytes;
use quorate_crypto::Digest;
use quorate_protocol::probe::{self, Bug};
use quorate_services::hosting::{
    Cause, Entry, Observation, Snapshot,
    limits::{MAX_IMAGE_BYTES, VOTE_BYTES},
    read,
};
use quorate_wire::{Broken, Saving};
use tokio::sync::mpsc;

use super::{
    Copy, Surroundings,
    tenure::{Stop, Tenure, Terms},
};
use crate::image_digest;

/// To save or load, beyond a request's timeout.
const IMAGE_PATIENCE: Duration = Duration::from_secs(60);

/// An image whose moment is fixed.
pub(super) struct Pending {
    mark: u64,
    saving: Saving,
    /// If the server computes it.
    digest: Option<Digest>,
}

impl<S: Surroundings> Terms<'_, S> {
    pub(super) fn image_patience(&self) -> Duration {
        self.timeout() + IMAGE_PATIENCE
    }

    /// Starts a copy from the snapshot, if there is one. Returns its position, and its update.
    pub(super) async fn start(&self) -> Result<(S::Copy, u64, Option<u64>), Stop> {
        let id = self.id;
        let found = self.agent.look(move |view| (read::snapshot(view, id), read::head(view, id)));
        let (snapshot, head) = found.await;
        let Some(snapshot) = snapshot else {
            // With no snapshot, only a style that keeps no state can have dropped anything.
            return Ok((self.launch(None).await?, head.map_or(0, |it| it.dropped), None));
        };
        let Snapshot { position, update, digest, variants, .. } = snapshot;
        let digest = digest.filter(|_| !probe::is_planted(Bug::UncheckedImage));
        let mut trouble = Stop::Outdated;
        for variant in &variants {
            let image = self.unwrap(variant).await.ok_or(Stop::Outdated)?;
            match self.start_from(image, digest.filter(|_| self.rules().wrong > 0)).await {
                Ok(copy) => return Ok((copy, position, Some(update))),
                Err(stop) => trouble = stop,
            }
        }
        Err(trouble)
    }

    async fn launch(&self, contents: Option<Bytes>) -> Result<S::Copy, Stop> {
        let launched =
            self.agent.world.launch(&self.spec.name, &self.details, contents, self.lines());
        launched
            .await
            .map_err(|why| Stop::Ended(Cause::NotStarted, format!("it did not start: {why}")))
    }

    async fn start_from(&self, image: Bytes, agreed: Option<Digest>) -> Result<S::Copy, Stop> {
        let wrong = || Stop::failed("the snapshot does not have the digest that was agreed".into());
        let by_server = self.details.hooks.digest.is_some();
        if agreed.is_some() && !by_server && self.digest_of(image.clone()).await.ok() != agreed {
            return Err(wrong());
        }
        let copy = self.launch(self.details.folder.then(|| image.clone())).await?;
        if !self.details.folder {
            self.load(&copy, image).await?;
        }
        if agreed.is_some() && by_server && self.ask_digest(&copy).await?? != agreed {
            return Err(wrong());
        }
        Ok(copy)
    }

    pub(super) async fn load(&self, copy: &S::Copy, image: Bytes) -> Result<(), Stop> {
        let loaded = self.within(self.image_patience(), copy.backend().load(image)).await?;
        loaded.map_err(|why| Stop::failed(format!("it did not take the snapshot: {why}")))
    }

    async fn digest_of(&self, image: Bytes) -> Result<Digest, String> {
        let (protocol, is_folder) = (self.protocol.clone(), self.details.folder);
        self.agent.world.compute(move || image_digest(&*protocol, is_folder, &image)).await
    }

    async fn ask_digest(&self, copy: &S::Copy) -> Result<Result<Option<Digest>, Broken>, Stop> {
        let Some(hook) = &self.details.hooks.digest else { return Ok(Ok(None)) };
        let said =
            self.within(self.image_patience(), copy.backend().hook(hook, Bytes::new())).await?;
        Ok(said.map(|said| Some(Digest::of("quorate/1 hosted state", &said))))
    }

    fn warn_unsaved(&self, why: &dyn std::fmt::Display) {
        self.agent.world.warn(&format!("the state of {} was not saved: {why}", self.spec.name));
    }
}

impl<S: Surroundings> Tenure<'_, S> {
    /// Returns once the image's moment is fixed.
    pub(super) async fn save(&self) -> Result<Result<Saving, Broken>, Stop> {
        let save = async {
            if !self.terms.details.folder {
                return self.copy.backend().save().await;
            }
            let packed = self.copy.pack_folder().await.map_err(Broken::Failed)?;
            Ok(Box::pin(ready(Ok(packed))) as Saving)
        };
        self.terms.within(self.terms.image_patience(), save).await
    }

    /// A copy that cannot save its state can still serve.
    pub(super) async fn pass_mark(
        &self,
        mark: u64,
        entry: &Entry,
        insists: bool,
        may_save: bool,
    ) -> Result<Option<Pending>, Stop> {
        let (terms, _turn) = (self.terms, self.turn.lock().await);
        let settling = self.copy.backend().settle(terms.stamp(mark, entry.time), insists);
        if !self.unless_hung(settling).await?? || !may_save || mark <= self.since.get() {
            return Ok(None);
        }
        let pending = match terms.ask_digest(&self.copy).await? {
            Ok(digest) => self.save().await?.map(|saving| Pending { mark, saving, digest }),
            Err(broken) => Err(broken),
        };
        Ok(pending.inspect_err(|why| terms.warn_unsaved(why)).ok())
    }

    pub(super) async fn vouch_for_images(
        &self,
        mut saved: mpsc::Receiver<Pending>,
    ) -> Result<Infallible, Stop> {
        let terms = self.terms;
        while let Some(Pending { mark, saving, digest }) = saved.recv().await {
            let image = terms.within(terms.image_patience(), saving).await?;
            if let Err(why) = self.vouch(mark, image, digest).await {
                terms.warn_unsaved(&why);
            }
        }
        Err(Stop::Unseated)
    }

    async fn vouch(
        &self,
        mark: u64,
        image: Result<Bytes, Broken>,
        digest: Option<Digest>,
    ) -> Result<(), String> {
        let (terms, id, image) = (self.terms, self.terms.id, image.map_err(|it| it.to_string())?);
        if image.len() as u64 > MAX_IMAGE_BYTES {
            return Err(format!("it is larger than {} MiB", MAX_IMAGE_BYTES >> 20));
        }
        let digest = match digest {
            Some(digest) => digest,
            None => terms.digest_of(image.clone()).await?,
        };
        let covered = terms.agent.look(move |view| read::snapshot(view, id).map(|it| it.position));
        let image = match covered.await >= Some(mark) {
            true => None,
            false => {
                let upload = crate::parcels::wrap(terms.agent, image, VOTE_BYTES);
                Some(upload.await.map_err(|error| error.to_string())?)
            }
        };
        drop(terms.observe(Observation::Imaged { mark, digest, image }).await);
        Ok(())
    }
}
