//! The log file that keeps what a copy prints.
//!
//! The copy writes to a pipe and we write the file. So the file can be rotated, and a confined copy
//! needs no right to it. A failed write loses those lines and nothing else: the pipe is still
//! drained, so a full disk does not stall the server.

use std::fs::{self, File};
use std::io::{self, PipeReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;

use crate::lock;

/// At this size the log becomes `NAME.1`, in place of the one before.
const ROTATE_AT: u64 = 8 << 20;
const TAIL_BYTES: usize = 4096;
const LAST_LINE_CHARS: usize = 300;

#[derive(Debug)]
pub(crate) struct Log {
    path: PathBuf,
    file: File,
    size: u64,
    /// The end of the copy's output.
    tail: Vec<u8>,
}

impl Log {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let file = open_to_append(path)?;
        Ok(Self { path: path.into(), size: file.metadata()?.len(), file, tail: Vec::new() })
    }

    /// Adds a line of our own.
    pub(crate) fn note(&mut self, text: &str) {
        let gap = if self.tail.last().is_some_and(|byte| *byte != b'\n') { "\n" } else { "" };
        let now = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        _ = self.write(format!("{gap}[quorate {now}] {text}\n").as_bytes());
    }

    /// The copy's last line that is not blank, made safe to show on a terminal.
    pub(crate) fn last_line(&self) -> Option<String> {
        let tail = String::from_utf8_lossy(&self.tail);
        let line = tail.lines().map(str::trim).rfind(|line| !line.is_empty())?;
        let visible = line.chars().map(|c| if c.is_control() { ' ' } else { c });
        Some(visible.take(LAST_LINE_CHARS).collect())
    }

    fn record(&mut self, output: &[u8]) {
        self.tail.extend_from_slice(output);
        self.tail.drain(..self.tail.len().saturating_sub(TAIL_BYTES));
        _ = self.write(output);
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.size + bytes.len() as u64 > ROTATE_AT {
            // This fails if somebody has removed the log, which is as good.
            _ = fs::rename(&self.path, self.path.with_added_extension("1"));
            self.file = open_to_append(&self.path)?;
            self.size = self.file.metadata()?.len();
            if self.size + bytes.len() as u64 > ROTATE_AT {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
        }
        self.size += bytes.len() as u64;
        self.file.write_all(bytes)
    }
}

/// At most `most` bytes of a log, from an offset or else its last, and the offset of their end.
pub fn read_log(path: &Path, from: Option<u64>, most: u64) -> io::Result<(Vec<u8>, u64)> {
    let (mut file, mut output) = (File::open(path)?, Vec::new());
    let size = file.metadata()?.len();
    // An offset past the end is from before the log was rotated.
    let start = from.map_or(size.saturating_sub(most), |from| if from > size { 0 } else { from });
    file.seek(SeekFrom::Start(start))?;
    let length = file.take(most).read_to_end(&mut output)?;
    Ok((output, start + length as u64))
}

fn open_to_append(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).mode(0o600).open(path)
}

/// Blocks until every process that holds the pipe has closed it.
pub(crate) fn drain(mut pipe: PipeReader, log: &Mutex<Log>) {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match pipe.read(&mut buffer) {
            Ok(length @ 1..) => lock(log).record(&buffer[..length]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_keeps_one_old_file() {
        let dir = tempfile::tempdir().unwrap();
        let mut log = Log::open(&dir.path().join("copy.log")).unwrap();
        let mebibyte = vec![b'x'; 1 << 20];
        (0..17).for_each(|_| log.record(&mebibyte));
        let size = |name| dir.path().join(name).metadata().unwrap().len();
        assert_eq!((size("copy.log"), size("copy.log.1")), (1 << 20, ROTATE_AT));
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 2);

        assert_eq!(log.last_line().unwrap().len(), LAST_LINE_CHARS);
        log.record(b"\nbad\x1b[0m \xff\r\n\n");
        assert_eq!(log.last_line().unwrap(), "bad [0m \u{fffd}");
    }
}
