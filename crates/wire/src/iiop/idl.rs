//! A service's IDL, as its settings hold it: compiled, deflated and in base64.

use std::{
    fmt,
    io::{Read, Write},
    sync::Arc,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use quorate_idl::Schema;
use serde::{Deserialize, Serialize};

const FORMAT: &str = "1:";
const MAX_INFLATED_BYTES: u64 = 4 << 20;

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Idl {
    text: Arc<str>,
    pub(super) schema: Arc<Schema>,
}

impl Idl {
    pub fn new(schema: Schema) -> Self {
        let mut deflater = DeflateEncoder::new(Vec::new(), Compression::best());
        let encoded = postcard::to_stdvec(&schema).expect("a schema has only lists and text");
        let deflated = deflater.write_all(&encoded).and_then(|()| deflater.finish());
        let text = STANDARD.encode(deflated.expect("memory can be written to"));
        Self { text: format!("{FORMAT}{text}").into(), schema: Arc::new(schema) }
    }
}

impl TryFrom<String> for Idl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let unpack = || {
            let (deflated, mut encoded) =
                (STANDARD.decode(text.strip_prefix(FORMAT)?).ok()?, vec![]);
            DeflateDecoder::new(&deflated[..])
                .take(MAX_INFLATED_BYTES)
                .read_to_end(&mut encoded)
                .ok()?;
            postcard::from_bytes(&encoded).ok()
        };
        let schema = unpack().ok_or("its IDL is damaged, too large, or in a later format")?;
        Ok(Self { text: text.into(), schema: Arc::new(schema) })
    }
}

impl From<Idl> for String {
    fn from(idl: Idl) -> Self {
        idl.text.to_string()
    }
}

impl PartialEq for Idl {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Debug for Idl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Idl({} interfaces)", self.schema.interfaces.len())
    }
}
