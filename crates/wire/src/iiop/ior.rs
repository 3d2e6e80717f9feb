//! Object references, and the form that they have in the log.
//!
//! A reference to a hosted object differs from gateway to gateway and from copy to copy. In the log
//! it is *neutral*: its first profile names only the service and the object's stable key, at an
//! address where nobody can listen. So it is still a reference that any ORB can hold and hand back.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::cdr::{Fault, Reader, Tagged, Writer};

const INTERNET_PROFILE: u32 = 0;

/// The tags of a profile's components.
pub(super) mod component {
    pub(crate) const CODE_SETS: u32 = 1;
    pub(crate) const ALTERNATE_ADDRESS: u32 = 3;
    pub(crate) const FT_GROUP: u32 = 27;
    /// Other ways to reach one process: also by TLS, and by omniORB's Unix sockets.
    pub(crate) const ADDRESSES: [u32; 3] = [ALTERNATE_ADDRESS, 20, 0x4154_5402];
    /// Ours: the name of the service, in a neutral reference. Empty for the one that gets it.
    pub(crate) const SERVICE: u32 = u32::from_be_bytes(*b"QRA\x00");
}

pub(super) const LATIN_1: u32 = 0x0001_0001;
pub(super) const UTF_8: u32 = 0x0501_0001;
pub(super) const UTF_16: u32 = 0x0001_0109;

/// A nil reference has no profiles.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Ior {
    pub(super) type_id: String,
    pub(super) profiles: Vec<Tagged>,
}

/// An IIOP profile.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Profile {
    pub(super) is_little: bool,
    pub(super) minor: u8,
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) key: Vec<u8>,
    pub(super) components: Vec<Tagged>,
}

impl Ior {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Fault> {
        Ok(Self { type_id: reader.name()?, profiles: reader.tagged_list()? })
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        writer.string(&self.type_id);
        writer.tagged_list(&self.profiles);
    }

    /// Finds `IOR:` and its digits among other text.
    pub(super) fn from_text(text: &str) -> Option<Self> {
        let digits = &text[text.to_ascii_uppercase().find("IOR:")? + 4..];
        let digits = digits.split(|it: char| !it.is_ascii_hexdigit()).next()?;
        Self::read(&mut Reader::encapsulated(2, &hex::decode(digits).ok()?, 0).ok()?).ok()
    }

    pub(super) fn to_text(&self) -> String {
        format!("IOR:{}", hex::encode(Tagged::new(0, |writer| self.write(writer)).data))
    }

    pub(super) fn internet_profiles(&self) -> impl Iterator<Item = Profile> {
        self.profiles.iter().filter_map(Profile::parse)
    }

    pub(super) fn neutral(type_id: String, service: &str, key: Vec<u8>) -> Self {
        let name = Tagged::new(component::SERVICE, |writer| writer.string(service));
        Self { type_id, profiles: vec![Profile::new("127.0.0.1", 0, key, vec![name]).encode()] }
    }

    /// The service and the key, if it is neutral.
    pub(super) fn hosted(&self) -> Option<(String, Vec<u8>)> {
        let profile = Profile::parse(self.profiles.first()?)?;
        let service = Tagged::find(&profile.components, component::SERVICE)?.ok()?.name().ok()?;
        Some((service, profile.key))
    }

    /// A neutral reference as it was before, if that was kept.
    pub(super) fn into_original(mut self) -> Self {
        if self.profiles.len() > 1 {
            self.profiles.remove(0);
        }
        self
    }

    /// With zeros for the padding in its IIOP profiles.
    pub(super) fn tidied(mut self) -> Self {
        for tagged in &mut self.profiles {
            let tidy = Profile::parse(tagged).map(|it| it.encode());
            // A longer one has something that a later version of IIOP has added.
            if let Some(tidy) = tidy.filter(|it| it.data.len() == tagged.data.len()) {
                *tagged = tidy;
            }
        }
        self
    }
}

impl Profile {
    pub(super) fn new(host: &str, port: u16, key: Vec<u8>, components: Vec<Tagged>) -> Self {
        Self { is_little: true, minor: 2, host: host.into(), port, key, components }
    }

    pub(super) fn parse(tagged: &Tagged) -> Option<Self> {
        let mut reader = Some(tagged).filter(|it| it.tag == INTERNET_PROFILE)?.open().ok()?;
        let &[1, minor] = reader.take(2).ok()? else { return None };
        let (host, port, key) = (reader.name().ok()?, reader.short().ok()?, reader.key().ok()?);
        let components = if minor == 0 { Vec::new() } else { reader.tagged_list().ok()? };
        Some(Self { is_little: reader.is_little, minor, host, port, key, components })
    }

    pub(super) fn encode(&self) -> Tagged {
        Tagged::in_order(INTERNET_PROFILE, self.is_little, |writer| {
            writer.bytes.extend([1, self.minor]);
            writer.string(&self.host);
            writer.short(self.port);
            writer.octets(&self.key);
            if self.minor > 0 {
                writer.tagged_list(&self.components);
            }
        })
    }
}

/// Without this component an ORB refuses to send wide strings.
pub(super) fn code_sets() -> Tagged {
    Tagged::new(component::CODE_SETS, |writer| {
        [LATIN_1, 1, UTF_8, UTF_16, 1, UTF_16].into_iter().for_each(|it| writer.long(it));
    })
}

/// An object key as people write it, with `%` and two hexadecimal digits for any byte.
pub(super) fn key_from_text(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

pub(super) fn key_to_text(key: &[u8]) -> String {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
    percent_encode(key, ESCAPED).to_string()
}
