//! The file beneath redb, with a checksum for every sector.
//!
//! redb believes what it reads. One wrong byte in its own structure can make it panic, allocate
//! gigabytes, or write over pages that are in use. So it is never shown one:
//!
//! ```text
//! header | sums | 1,024 of redb's sectors | sums | 1,024 more | ...
//! header = redb's own, padded to 492 bytes, length:u64 "QSTA" format:u32 sum:u32
//! ```
//!
//! A sector and its sum are written apart, and a crash may come between them. That does no harm,
//! since redb writes only sectors that its last commit does not use. The header is the exception,
//! so it shares with its sum the 512 bytes that any disk writes whole. Its length is one that the
//! file has at least, since redb would take a file that was cut short for one that it had shrunk.

use std::{
    fs::File,
    io::{self, ErrorKind},
    os::unix::fs::FileExt,
    sync::{Arc, Mutex, OnceLock, PoisonError},
};

use redb::{BackendError, StorageBackend};

use super::Trouble;

const SECTOR: u64 = 4096;
const SUM_BYTES: u64 = 4;
const GROUP_SECTORS: u64 = SECTOR / SUM_BYTES;
const HEADER_BYTES: usize = 500;
const LENGTH_AT: usize = HEADER_BYTES - 8;
const MAGIC: [u8; 4] = *b"QSTA";
const FORMAT: u32 = 2;
/// Such a file holds all the pages itself. It takes the present format when it is first written.
const FORMAT_WITHOUT_HEAP: u32 = 1;

#[derive(Debug)]
pub(super) struct Sectors {
    file: File,
    header: Mutex<[u8; HEADER_BYTES]>,
    /// The first thing that went wrong. After it redb says only that something did.
    pub(super) trouble: Arc<OnceLock<Trouble>>,
}

/// Consecutive sectors of one group: where they and their sums are in the file.
struct Run {
    first: u64,
    bytes: std::ops::Range<usize>,
    at: u64,
    sums_at: u64,
}

/// The runs that make up `length` bytes at redb's `offset`, which is a sector after the header.
fn runs(offset: u64, length: usize) -> impl Iterator<Item = Run> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let first = (offset + done as u64) / SECTOR;
        let (group, index) = ((first - 1) / GROUP_SECTORS, (first - 1) % GROUP_SECTORS);
        let bytes = done..length.min(done + ((GROUP_SECTORS - index) * SECTOR) as usize);
        let sums = (1 + group * (GROUP_SECTORS + 1)) * SECTOR;
        done = bytes.end;
        let (at, sums_at) = (sums + (1 + index) * SECTOR, sums + index * SUM_BYTES);
        (!bytes.is_empty()).then_some(Run { first, bytes, at, sums_at })
    })
}

/// Each covers its sector's number too, so a sector that lands in the wrong place fails.
fn sums(first: u64, bytes: &[u8]) -> Vec<u8> {
    let sum =
        |(number, sector): (u64, &[u8])| (crc32fast::hash(sector) ^ number as u32).to_le_bytes();
    (first..).zip(bytes.chunks(SECTOR as usize)).flat_map(sum).collect()
}

fn seal(header: &[u8], format: u32) -> Vec<u8> {
    let sealed = [header, &MAGIC, &format.to_le_bytes()].concat();
    [&sealed[..], &sums(0, &sealed)].concat()
}

fn least_length(header: &[u8; HEADER_BYTES]) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| header[LENGTH_AT + index]))
}

fn check_length(file: &File, header: &[u8; HEADER_BYTES]) -> Result<(), Trouble> {
    match file.metadata()?.len() < least_length(header) {
        true => Err(io::Error::from(ErrorKind::UnexpectedEof).into()),
        false => Ok(()),
    }
}

impl Sectors {
    /// Where redb's first sector after the header is, as it sees the file.
    pub(super) const FIRST_OFFSET: u64 = SECTOR;

    /// Believes nothing yet, so it suits a file that is empty or that is only to be searched.
    pub(super) fn new(file: File) -> Self {
        let header = Mutex::new([0; HEADER_BYTES]);
        Self { file, header, trouble: Arc::default() }
    }

    pub(super) fn open(file: File) -> Result<Self, Trouble> {
        let (mut header, mut trailer) = ([0; HEADER_BYTES], [[0; 4]; 3]);
        file.read_exact_at(&mut header, 0)?;
        file.read_exact_at(trailer.as_flattened_mut(), HEADER_BYTES as u64)?;
        match u32::from_le_bytes(trailer[1]) {
            format if !seal(&header, format).ends_with(trailer.as_flattened()) => {
                Err(Trouble::Damaged("its header fails its checksum".into()))
            }
            FORMAT | FORMAT_WITHOUT_HEAP => {
                check_length(&file, &header)?;
                Ok(Self { header: Mutex::new(header), ..Self::new(file) })
            }
            other => Err(Trouble::Failed(quorate_replica::Halt::Format(other).to_string())),
        }
    }

    /// False if the header is too damaged to say.
    pub(super) fn has_heap(file: &File) -> bool {
        let mut sealed = [0; HEADER_BYTES + 12];
        file.read_exact_at(&mut sealed, 0).is_ok()
            && seal(&sealed[..HEADER_BYTES], FORMAT) == sealed
    }

    /// How many bytes redb sees.
    pub(super) fn length(&self) -> io::Result<u64> {
        let sectors = self.file.metadata()?.len() / SECTOR;
        Ok((sectors - sectors.saturating_sub(1).div_ceil(GROUP_SECTORS + 1)) * SECTOR)
    }

    /// What redb wrote after its header, or what has become of it. It may begin and end anywhere.
    pub(super) fn read_unchecked(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let skipped = (offset % SECTOR) as usize;
        let mut bytes = vec![0; skipped + length];
        for run in runs(offset - skipped as u64, bytes.len()) {
            self.file.read_exact_at(&mut bytes[run.bytes], run.at)?;
        }
        bytes.drain(..skipped);
        Ok(bytes)
    }

    /// The part of the header that is meant, unless whole sectors are.
    fn in_header(offset: u64, length: usize) -> Result<Option<std::ops::Range<usize>>, Trouble> {
        if offset + length as u64 <= LENGTH_AT as u64 {
            Ok(Some(offset as usize..offset as usize + length))
        } else if offset >= SECTOR && (offset | length as u64).is_multiple_of(SECTOR) {
            Ok(None)
        } else {
            Err(Trouble::Failed(format!("redb used {length} bytes at {offset}, not whole sectors")))
        }
    }

    fn read_checked(&self, offset: u64, out: &mut [u8]) -> Result<(), Trouble> {
        if let Some(part) = Self::in_header(offset, out.len())? {
            out.copy_from_slice(&self.header.lock().unwrap_or_else(PoisonError::into_inner)[part]);
            return Ok(());
        }
        for run in runs(offset, out.len()) {
            let bytes = &mut out[run.bytes];
            self.file.read_exact_at(bytes, run.at)?;
            let found = sums(run.first, bytes);
            let mut expected = vec![0; found.len()];
            self.file.read_exact_at(&mut expected, run.sums_at)?;
            if found != expected {
                let (length, at) = (bytes.len(), run.at);
                return Err(Trouble::Damaged(format!(
                    "{length} bytes at {at} fail their checksum"
                )));
            }
        }
        Ok(())
    }

    fn write_summed(&self, offset: u64, data: &[u8]) -> Result<(), Trouble> {
        // Writing would make a file that was cut long again, and redb's cache would hide the gap.
        check_length(&self.file, &self.header.lock().unwrap_or_else(PoisonError::into_inner))?;
        if let Some(part) = Self::in_header(offset, data.len())? {
            let mut header = self.header.lock().unwrap_or_else(PoisonError::into_inner);
            header[part].copy_from_slice(data);
            return Ok(self.file.write_all_at(&seal(&*header, FORMAT), 0)?);
        }
        for run in runs(offset, data.len()) {
            let bytes = &data[run.bytes];
            self.file.write_all_at(bytes, run.at)?;
            self.file.write_all_at(&sums(run.first, bytes), run.sums_at)?;
        }
        Ok(())
    }

    /// The header never claims more than is durable: it changes before a cut, and after growth.
    fn resize(&self, length: u64) -> Result<(), Trouble> {
        let mut header = self.header.lock().unwrap_or_else(PoisonError::into_inner);
        check_length(&self.file, &header)?;
        let shrinks = length < least_length(&header);
        if !shrinks {
            self.file.set_len(length)?;
            self.sync()?;
        }
        header[LENGTH_AT..].copy_from_slice(&length.to_le_bytes());
        if shrinks {
            self.file.write_all_at(&seal(&*header, FORMAT), 0)?;
            self.sync()?;
            self.file.set_len(length)?;
        }
        Ok(())
    }

    fn sync(&self) -> Result<(), Trouble> {
        self.file.sync_data().map_err(Trouble::of_sync)
    }

    fn noting<T>(&self, result: Result<T, impl Into<Trouble>>) -> Result<T, BackendError> {
        result.map_err(|trouble| {
            self.trouble.get_or_init(|| trouble.into());
            io::Error::from(ErrorKind::Other).into()
        })
    }
}

impl StorageBackend for Sectors {
    fn len(&self) -> Result<u64, BackendError> {
        self.noting(self.length())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.noting(self.read_checked(offset, out))
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let sectors = length.div_ceil(SECTOR);
        let with_sums = sectors + sectors.saturating_sub(1).div_ceil(GROUP_SECTORS);
        self.noting(self.resize(with_sums * SECTOR))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.noting(self.sync())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.noting(self.write_summed(offset, data))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_and_bytes_survive_the_edge_of_a_group() {
        let file = Sectors::new(tempfile::tempfile().unwrap());
        for sectors in [0, 1, 2, 1024, 1025, 1026, 2049, 2050] {
            file.set_len(sectors * SECTOR).unwrap();
            assert_eq!(file.length().unwrap(), sectors * SECTOR);
        }
        let written: Vec<u8> = (0..4 * SECTOR).map(|n| (n % 251) as u8).collect();
        let (offset, mut read) = (1023 * SECTOR, vec![0; written.len()]);
        file.write(offset, &written).unwrap();
        file.read(offset, &mut read).unwrap();
        assert!(read == written);
        assert!(file.read_unchecked(offset + 5000, 9000).unwrap() == written[5000..14_000]);
    }

    #[test]
    fn a_file_may_be_shrunk_but_not_cut_short() {
        let file = tempfile::tempfile().unwrap();
        let open = || Sectors::open(file.try_clone().unwrap());
        let sectors = Sectors::new(file.try_clone().unwrap());
        sectors.set_len(9 * SECTOR).and_then(|()| sectors.write(0, b"header")).unwrap();
        sectors.set_len(5 * SECTOR).unwrap();
        assert_eq!(open().unwrap().length().unwrap(), 5 * SECTOR);
        file.set_len(4 * SECTOR).unwrap();
        assert!(matches!(open(), Err(Trouble::Damaged(_))));
        assert!(sectors.write(4 * SECTOR, &[0; SECTOR as usize]).is_err());
    }

    #[test]
    fn another_format_is_refused_and_not_taken_for_damage() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&seal(&[7; HEADER_BYTES], 3), 0).unwrap();
        assert!(
            matches!(Sectors::open(file), Err(Trouble::Failed(why)) if why.contains("format 3"))
        );
    }
}
