//! Whether a copy is ready, and later whether it is still well.

use std::sync::{MutexGuard, PoisonError};

use bytes::Bytes;

use super::{
    Options,
    back::{Server, is_absence},
    giop::Status,
    hooks, ior,
};
use crate::{Broken, Hooks};

#[derive(Clone, Debug)]
pub(super) struct Watch {
    /// Of the objects that must exist.
    pub(super) keys: Vec<Vec<u8>>,
    /// Since they were last seen.
    pub(super) has_written: bool,
}

impl Watch {
    pub(super) fn of(options: &Options, hooks: &Hooks) -> Self {
        let named = options.objects.keys().map(|it| ior::key_from_text(it));
        let keys = named.chain(hooks::main_key(hooks).filter(|_| options.objects.is_empty()));
        Self { keys: keys.collect(), has_written: false }
    }
}

impl Server {
    pub(super) fn watch(&self) -> MutexGuard<'_, Watch> {
        self.watch.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) async fn check_health(&self) -> Result<(), Broken> {
        let Watch { keys, has_written } = self.watch().clone();
        if keys.is_empty() {
            self.ping().await?;
        }
        for key in keys {
            let reply = self.ask(&self.question(key.clone(), "_non_existent"), None).await?;
            let is_gone = reply.status == Status::Result && reply.body.reader().octet() != Ok(0);
            match is_gone || is_absence(&reply) {
                // A client may have destroyed it, and a new copy would only replay that.
                true if has_written => self.watch().keys.retain(|it| *it != key),
                true => {
                    return Err(Broken::Failed(format!(
                        "it has no object with the key {}",
                        ior::key_to_text(&key)
                    )));
                }
                false => {}
            }
        }
        self.watch().has_written = false;
        match &self.hooks.ready {
            Some(ready) => self.run_hook(ready, Bytes::new()).await.map(drop),
            None => Ok(()),
        }
    }
}
