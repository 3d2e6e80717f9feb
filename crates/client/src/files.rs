//! Reading TOML as people save it, with errors that name the file and the line.

use std::{
    fmt,
    fs::{File, OpenOptions},
    io::{self, Read, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

pub use quorate_pki::decode_text;
pub use quorate_protocol::text::{Parsed, Span};
use serde::{Deserialize, de::DeserializeOwned};
use zeroize::Zeroizing;

/// The format of the TOML files that this version reads and writes.
pub const FORMAT: i64 = 1;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// A configuration file cannot be used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    cause: String,
}

impl ConfigError {
    #[doc(hidden)]
    pub fn new(path: &Path, cause: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), line: None, cause: cause.to_string() }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.path.display(), self.cause),
            None => write!(f, "{}: {}", self.path.display(), self.cause),
        }
    }
}

impl std::error::Error for ConfigError {}

/// Reads a file of our [`FORMAT`]. `what` describes it, for when it is some other file.
pub fn read_toml<T: DeserializeOwned>(path: &Path, what: &str) -> Result<T, ConfigError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: Option<i64>,
    }

    let text = read_text(path)?;
    match parse::<Versioned>(path, &text, what)?.format {
        Some(FORMAT) => parse(path, &text, what),
        Some(other) => Err(ConfigError::new(
            path,
            format!(
                "it has format {other}, and this version of Quorate reads only format {FORMAT}"
            ),
        )),
        None => {
            Err(ConfigError::new(path, format!("it has no `format` line; this should be {what}")))
        }
    }
}

/// Parses the TOML that was read from `path`.
pub fn parse<T: DeserializeOwned>(path: &Path, text: &str, what: &str) -> Result<T, ConfigError> {
    // The parser's own rendering quotes the line, which may hold a secret.
    toml::from_str(text).map_err(|error| ConfigError {
        path: path.to_owned(),
        line: error
            .span()
            .map(|span| 1 + text.bytes().take(span.start).filter(|b| *b == b'\n').count()),
        cause: format!(
            "{}; this should be {what}",
            error.message().trim().replace(char::is_control, " ")
        ),
    })
}

/// Reads a configuration file as [`decode_text`] does.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>, ConfigError> {
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| ConfigError::new(path, format!("cannot read it: {error}")))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(ConfigError::new(path, "it is over 1 MiB, so it is not a configuration file"));
    }
    decode_text(&bytes).ok_or_else(|| {
        ConfigError::new(path, "it is not text in UTF-8 or UTF-16; save it as UTF-8, or restore it")
    })
}

/// Writes a new file that only its owner can read, and syncs it.
pub fn write_private(path: &Path, text: &(impl AsRef<[u8]> + ?Sized)) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(text.as_ref())?;
    file.sync_all()
}

/// Gives a file new text, and keeps its owner and its mode. Readers see the old or the new, whole.
/// Returns the old file.
pub fn rewrite(path: &Path, text: &str) -> io::Result<File> {
    let path = path.canonicalize()?;
    // The rename would go through even where the file is not ours to write.
    let replaced = OpenOptions::new().write(true).open(&path)?;
    let old = replaced.metadata()?;
    let draft =
        path.with_extension(format!("{:x}.new", getrandom::u64().map_err(io::Error::other)?));
    let write = || {
        write_private(&draft, text)?;
        std::os::unix::fs::chown(&draft, Some(old.uid()), Some(old.gid()))?;
        std::fs::set_permissions(&draft, old.permissions())?;
        std::fs::rename(&draft, &path)?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    write().inspect_err(|_| drop(std::fs::remove_file(&draft))).map(|()| replaced)
}

/// Overwrites a file whose place another has taken, which reaches the disk's old blocks on a file system
/// that writes in place. The new one is in force, whatever becomes of this.
pub fn erase_replaced(mut old: File) {
    // Under another name it is somebody's copy, and not ours to destroy.
    let length = old.metadata().ok().filter(|it| it.nlink() == 0).map_or(0, |it| it.len());
    drop(old.write_all(&vec![0; length as usize]).and_then(|()| old.sync_data()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        format: i64,
        number: Parsed<u8>,
    }

    fn read(bytes: &[u8]) -> Result<(i64, u8), String> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("sample.toml");
        std::fs::write(&path, bytes).unwrap();
        let sample = read_toml::<Sample>(&path, "a sample");
        sample.map(|sample| (sample.format, sample.number.0)).map_err(|error| error.to_string())
    }

    #[test]
    fn marks_line_endings_and_utf16_are_read() {
        let text = "format = 1\r\nnumber = ' 7 '  \r\n";
        let marked = format!("\u{feff}{text}");
        for text in [text, &marked, &text.replace('\n', "")] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(read(bytes), Ok((1, 7)));
            }
        }
    }

    #[test]
    fn errors_name_the_line_and_the_cause_but_do_not_quote_the_line() {
        let cases: [(&[u8], &str); 5] = [
            (b"format = 1\nnumber = '7'\nextra = 1", "sample.toml:3: unknown field `extra`"),
            (b"format = 1\n\nnumber = 'secret", "sample.toml:3: "),
            (b"format = 2\nnumber = 'secret'", "it has format 2"),
            (b"", "no `format` line"),
            (b"# caf\xe9", "not text in UTF-8"),
        ];
        for (bytes, expected) in cases {
            let error = read(bytes).unwrap_err();
            assert!(error.contains(expected) && !error.contains("secret"), "{error}");
        }
    }
}
