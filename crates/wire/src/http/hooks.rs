//! What HTTP, TCP and CORBA services alike do with their hooks.

use bytes::Bytes;

use crate::{Backend, Broken, Hooks, Saving};

/// The hooks that are set, each with its key in the service file.
pub(crate) fn named(hooks: &Hooks) -> impl Iterator<Item = (&'static str, &str)> {
    [
        ("ready", &hooks.ready),
        ("get", &hooks.get),
        ("set", &hooks.set),
        ("get_delta", &hooks.get_delta),
        ("set_delta", &hooks.set_delta),
        ("digest", &hooks.digest),
        ("lead", &hooks.lead),
        ("follow", &hooks.follow),
    ]
    .into_iter()
    .filter_map(|(key, hook)| Some((key, hook.as_deref()?)))
}

/// The hooks with which a client could upset a copy. `get` is one if deltas start from it.
pub(crate) fn private(hooks: &Hooks) -> impl Iterator<Item = &str> {
    named(hooks).filter_map(|(key, hook)| match key {
        "ready" | "digest" => None,
        "get" if hooks.get_delta.is_none() => None,
        _ => Some(hook),
    })
}

/// Only the whole reply shows that the server has fixed the image's moment, so nothing is left to
/// fetch later.
pub(crate) async fn save(backend: &dyn Backend, hooks: &Hooks) -> Result<Saving, Broken> {
    let get = hooks.get.as_deref().ok_or_else(|| missing("get"))?;
    let image = backend.hook(get, Bytes::new()).await?;
    Ok(Box::pin(async { Ok(image) }))
}

pub(crate) async fn load(backend: &dyn Backend, hooks: &Hooks, image: Bytes) -> Result<(), Broken> {
    let set = hooks.set.as_deref().ok_or_else(|| missing("set"))?;
    backend.hook(set, image).await.map(drop)
}

fn missing(key: &str) -> Broken {
    Broken::Unfit(format!("the service file has no `{key}` under [state]"))
}
