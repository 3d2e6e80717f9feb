//! Redis, in RESP2 and RESP3.
//!
//! Two Redis servers that are given the same commands still differ: each has its own clock, its own
//! random numbers and its own order of hash tables. The backend takes all three out of the server's
//! hands. The front keeps what belongs to a connection, so that each request stands alone.
//! `docs/hosting-redis.md` says what a client will notice.

mod back;
mod blocking;
mod commands;
mod front;
mod glob;
mod image;
mod inline;
mod rdb;
mod registry;
mod report;
mod resp;
mod stored;

use std::sync::Arc;

use bytes::Bytes;

use crate::{Backend, BoxFuture, Broken, Field, Hash, Hooks, Protocol, Site, Stream, Upstream};

/// How many databases `SELECT` can choose from.
const DATABASES: u8 = 16;
/// The longest key, group or consumer of a pending entry, which must be listed in a millisecond.
const MAX_STREAM_NAME_BYTES: usize = 1024;

/// The protocol of Redis 7. It has no options.
#[derive(Clone, Debug, Default)]
pub struct Redis;

impl Protocol for Redis {
    fn serve(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        upstream: Arc<dyn Upstream>,
    ) -> BoxFuture<'static, ()> {
        Box::pin(front::serve(stream, upstream))
    }

    fn connect(
        self: Arc<Self>,
        site: Arc<Site>,
        _: Hooks,
    ) -> BoxFuture<'static, Result<Box<dyn Backend>, Broken>> {
        Box::pin(async move { Ok(Box::new(back::Driver::connect(site.address).await?) as _) })
    }

    fn digest(&self, reply: &Bytes) -> Hash {
        blake3::hash(stored::compared(reply)).into()
    }

    fn fields(&self, request: &Bytes, reply: &Bytes, most: usize) -> Vec<Field> {
        report::fields(request, reply, most)
    }

    fn describe(&self, request: &Bytes) -> String {
        report::describe(request)
    }

    fn image_digest(&self, image: &Bytes) -> Result<Hash, String> {
        image::digest(image)
    }

    fn import(&self, file: Bytes) -> Result<Bytes, String> {
        image::import(&file)
    }

    fn export(&self, image: Bytes) -> Result<Bytes, String> {
        image::export(&image)
    }

    fn sample(&self, line: &str) -> Result<Bytes, String> {
        report::sample(line)
    }
}
