//! When two replies are the same, and where they differ.

use bytes::Bytes;

use super::{
    Iiop,
    cdr::{Body, Writer},
    lens::Lens,
    stored::{Reply, Stored},
    walk::Walk,
};
use crate::{Field, Hash, http::json::printable};

impl Iiop {
    /// The reply's values without what is masked, and at most `most` of them by name.
    fn unmasked(&self, reply: &Reply, most: usize) -> Option<(Body, Vec<Field>)> {
        let (mut writer, mut keep) = (Writer::new(2, true), Ok);
        let mut walk = Walk::new(&reply.body, &mut writer, &mut keep);
        walk.lens = Some(Lens::new(&self.masks, most));
        self.catalogue.copy_reply(reply.status, self.operation_of(reply), &mut walk).ok()?;
        let fields = walk.lens.take()?.fields;
        Some((writer.into_body(), fields))
    }

    pub(super) fn digest_of(&self, stored: &Bytes) -> Hash {
        let masked = || {
            let reply = Reply::decode(stored).filter(|_| !self.masks.is_empty())?;
            let (body, _) = self.unmasked(&reply, 0)?;
            let rest = Reply { body, ..reply }.encode();
            Some(blake3::derive_key("quorate/1 masked CORBA reply", &rest))
        };
        masked().unwrap_or_else(|| blake3::hash(stored).into())
    }

    pub(super) fn fields_of(&self, stored: &Bytes, most: usize) -> Vec<Field> {
        let field = |name: &str, value: Bytes| Field { name: name.into(), value };
        let Some(reply) = Reply::decode(stored) else {
            return [field("a malformed reply", stored.clone())].into_iter().take(most).collect();
        };
        let outcome =
            reply.raised().unwrap_or_else(|| format!("{:?}", reply.status).to_lowercase());
        let mut fields = vec![field("the outcome", printable(&outcome).into())];
        match self.unmasked(&reply, most) {
            Some((_, values)) => fields.extend(values),
            None => fields.push(field("the bytes, which no IDL describes", reply.body.bytes)),
        }
        if fields.len() > most {
            fields.truncate(most.saturating_sub(1));
            let rest = field("the rest", hex::encode(self.digest_of(stored)).into());
            fields.extend((most > 0).then_some(rest));
        }
        fields
    }
}
