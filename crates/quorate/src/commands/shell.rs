//! Writing commands that the user can paste into a shell.

use std::{env, ffi::OsStr};

/// This program as it was called, since under `cargo run` it is not on the `PATH`.
pub(crate) fn program() -> String {
    word(env::args_os().next().unwrap_or_else(|| "quorate".into()))
}

/// One word, quoted if it needs to be.
pub(crate) fn word(text: impl AsRef<OsStr>) -> String {
    let text = text.as_ref().to_string_lossy();
    if !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "-_./:+@".contains(c)) {
        text.into_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
