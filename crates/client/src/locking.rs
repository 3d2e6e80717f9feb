//! Secrets in files, under a passphrase.
//!
//! Argon2id (RFC 9106) turns the passphrase into a key pair of the cluster's own cipher, and a value is
//! encrypted to that. So a node that goes on writing new shares needs only the public half.

use std::{env, path::PathBuf, str::FromStr, sync::OnceLock};

use argon2::{Algorithm, Argon2, Params, Version};
use quorate_crypto::{
    Entropy, cipher,
    sharing::{Secret, Verifier},
};
use zeroize::Zeroizing;

use crate::files;

const PREFIX: &str = "locked-1.";
const FILE_VARIABLE: &str = "QUORATE_PASSPHRASE_FILE";
/// Among those that systemd gives a service.
const CREDENTIAL: &str = "quorate-passphrase";
const MIN_CHARS: usize = 12;
const MEMORY_KIB: u32 = 64 * 1024;
const PASSES: u32 = 3;
const LANES: u32 = 4;

/// It is read once, since its file may be a pipe.
fn passphrase() -> Result<&'static str, String> {
    static READ: OnceLock<Result<Zeroizing<String>, String>> = OnceLock::new();
    let read = || {
        let variable = |name| env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
        let file = variable(FILE_VARIABLE)
            .or_else(|| Some(variable("CREDENTIALS_DIRECTORY")?.join(CREDENTIAL)));
        let file = file.ok_or_else(|| {
            format!("this takes a passphrase; name a file that holds it in {FILE_VARIABLE}, or give the systemd credential {CREDENTIAL}")
        })?;
        files::read_text(&file).map_err(|error| error.to_string())
    };
    READ.get_or_init(read).as_ref().map(|it| it.trim()).map_err(String::clone)
}

fn derive(passphrase: &str, salt: &[u8; 16]) -> Result<Secret, String> {
    let mut seed = Zeroizing::new([0; 32]);
    let params = Params::new(MEMORY_KIB, PASSES, LANES, None).map_err(|it| it.to_string())?;
    let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
    argon2
        .hash_password_into(passphrase.as_bytes(), salt, &mut *seed)
        .map_err(|it| it.to_string())?;
    Ok(Secret::generate(&mut Entropy::from_seed(*seed)))
}

/// From the system.
pub fn entropy() -> Entropy {
    let mut seed = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *seed).expect("the system has entropy");
    Entropy::from_seed(*seed)
}

/// All that it takes to lock a value. It opens none.
#[derive(Clone, Copy, Debug)]
pub struct Lock {
    salt: [u8; 16],
    key: Verifier,
}

impl Lock {
    /// Under this process's passphrase.
    pub fn new() -> Result<Self, String> {
        let passphrase = Some(passphrase()?).filter(|it| it.chars().count() >= MIN_CHARS);
        Self::under(passphrase.ok_or(format!("a passphrase has at least {MIN_CHARS} characters"))?)
    }

    /// For secrets that are about to be made, so that they never reach the disk in the clear.
    pub fn if_asked() -> Result<Option<Self>, String> {
        env::var_os(FILE_VARIABLE).filter(|it| !it.is_empty()).map(|_| Self::new()).transpose()
    }

    fn under(passphrase: &str) -> Result<Self, String> {
        let salt = *entropy().bytes().first_chunk().expect("32 bytes");
        Ok(Self { salt, key: derive(passphrase, &salt)?.public() })
    }
}

/// A secret as a file has it.
pub fn store(secret: &[u8], lock: Option<Lock>) -> Zeroizing<String> {
    let Some(Lock { salt, key }) = lock else { return hex::encode(secret).into() };
    let sealed = cipher::encrypt_to(key, PREFIX.as_bytes(), secret, &mut entropy())
        .expect("it is a secret's key");
    format!("{PREFIX}{}{}", hex::encode(salt), hex::encode(sealed)).into()
}

type Loaded = (Zeroizing<Vec<u8>>, Option<Lock>);

/// The secret, and the lock that it was under.
pub fn load(text: &str) -> Result<Loaded, String> {
    load_with(text.trim(), passphrase)
}

fn load_with<'a>(
    text: &str,
    passphrase: impl FnOnce() -> Result<&'a str, String>,
) -> Result<Loaded, String> {
    let digits = text.strip_prefix(PREFIX);
    let bytes =
        Zeroizing::new(hex::decode(digits.unwrap_or(text)).map_err(|_| "the secret is damaged")?);
    if digits.is_none() {
        return Ok((bytes, None));
    }
    let (salt, sealed) = bytes.split_first_chunk().ok_or("the secret is damaged")?;
    let key = derive(passphrase()?, salt)?;
    let secret = cipher::decrypt(&key, PREFIX.as_bytes(), sealed)
        .ok_or("the passphrase is wrong, or the secret is damaged")?;
    Ok((secret, Some(Lock { salt: *salt, key: key.public() })))
}

/// The same for a key.
pub fn load_key<K: FromStr>(text: String) -> Result<K, String> {
    let (bytes, _) = load(&Zeroizing::new(text))?;
    store(&bytes, None).parse().map_err(|_| "the secret is damaged".into())
}

/// Stores the `secret` of a client's file or of an offline key anew, and leaves the rest as it is.
pub fn relock(path: &std::path::Path, lock: Option<Lock>) -> Result<(), files::ConfigError> {
    let (text, at) =
        (files::read_text(path)?, |cause: String| files::ConfigError::new(path, cause));
    let value = |line: &'_ str| {
        let value = line.trim().strip_prefix("secret")?.trim_start().strip_prefix('=')?;
        Some(Zeroizing::new(value.split(['"', '\'']).nth(1)?.to_owned()))
    };
    let old = text.lines().find_map(value).filter(|it| !it.is_empty());
    let old = old.ok_or_else(|| {
        at("it has no `secret`; give a node's folder, a client.toml or an offline key".into())
    })?;
    let text = Zeroizing::new(text.replacen(&*old, &store(&load(&old).map_err(at)?.0, lock), 1));
    files::rewrite(path, &text)
        .map(files::erase_replaced)
        .map_err(|error| at(format!("cannot write it: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the first version wrote it.
    const STORED: &str = include_str!("locked-1.txt");

    #[test]
    fn a_locked_secret_opens_only_whole_and_with_its_passphrase() {
        let fresh = store(b"secret", Lock::under("correct horse").ok());
        assert!(!fresh.contains(&hex::encode("secret")));
        let open =
            |text: &str, passphrase| load_with(text, || Ok(passphrase)).map(|it| it.0.to_vec());
        assert_eq!(open(STORED.trim(), "correct horse"), Ok(b"secret".to_vec()), "{}", *fresh);
        assert_eq!(open(&fresh, "correct horse"), Ok(b"secret".to_vec()));
        assert!(open(&fresh, "wrong horse").unwrap_err().contains("passphrase is wrong"));
        assert!(open(&fresh[..fresh.len() - 2], "correct horse").is_err());
        assert!(open(PREFIX, "correct horse").is_err());
    }
}
