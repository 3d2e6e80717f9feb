//! Images of folders.
//!
//! An image is a plain tar file, so that people can open an export with the tools that they have.
//! Copies vote on its digest, so it holds only what equal folders share: names in sorted order,
//! contents, and whether a file is executable. It has no times and no owners.
//!
//! The folder belongs to a copy that may be hostile, and the node that reads it can read its own
//! keys. So every step opens one name within a folder that is already open, and never through a
//! link. A link is an error, since leaving it out would lose state in silence. Sockets and pipes
//! hold no state and are skipped.

mod image;

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, mkdirat, openat, statat, unlinkat};

use image::{Item, MAX_ENTRIES, Writer};

/// The most that a user's tar file may come to. A small compressed one can hold far more.
const MAX_IMPORT_BYTES: usize = 1 << 30;
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// The image of `dir`, if it takes at most `limit` bytes.
pub fn pack(dir: &Path, limit: usize) -> Result<Bytes, String> {
    pack_while(&dir.canonicalize().map_err(|error| unreadable(dir, error))?, limit, &|| true)
}

/// Like [`pack`], but `dir` itself may not be a link, and it gives up once it is not wanted.
pub(crate) fn pack_while(
    dir: &Path,
    limit: usize,
    is_wanted: &dyn Fn() -> bool,
) -> Result<Bytes, String> {
    let root = open_folder(CWD, dir.as_os_str()).map_err(|error| unreadable(dir, error))?;
    let mut writer = Writer::new(limit);
    pack_entries(&root, Path::new(""), &mut writer, is_wanted)?;
    writer.finish()
}

/// Fills `dir`, which must be empty or absent, from an image. What it makes is private to this
/// user. A bad image is refused before anything is written.
pub fn unpack(image: &[u8], dir: &Path) -> Result<(), String> {
    let items = image::parse(image)?;
    let unwritable = |path: &Path, error: io::Error| {
        format!("cannot write {}: {error}; check the disk's space and the owner", path.display())
    };
    let root = fs::create_dir_all(dir)
        .and_then(|()| open_folder(CWD, dir.canonicalize()?.as_os_str()))
        .map_err(|error| unwritable(dir, error))?;
    if !names(&root).map_err(|error| unreadable(dir, error))?.is_empty() {
        return Err(format!("{} is not empty; unpack into an empty folder", dir.display()));
    }
    // Items come in the order of a walk, so the open folders are those above the current item.
    let mut open = vec![root];
    for (path, item) in &items {
        open.truncate(path.components().count());
        let (parent, name) = open.last().zip(path.file_name()).expect("parsed paths have names");
        let folder = create(parent, name, item).map_err(|e| unwritable(&dir.join(path), e))?;
        open.extend(folder);
    }
    Ok(())
}

/// One file directly in `dir`, of at most `limit` bytes. None if there is none.
pub fn read_file(dir: &Path, name: &str, limit: usize) -> Result<Option<Bytes>, String> {
    let read = || {
        let (file, about) = open_file(&open_folder(CWD, dir.as_os_str())?, bare(name)?)?;
        if about.len() > limit as u64 {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut contents = Vec::new();
        file.take(about.len()).read_to_end(&mut contents).map(|_| contents)
    };
    match read() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(|it| Some(it.into())).map_err(|error| unreadable(name.as_ref(), error)),
    }
}

/// Puts a new file in place of whatever has that name directly in `dir`.
pub(crate) fn write_file(dir: &Path, name: &str, contents: &[u8]) -> Result<(), String> {
    let write = || {
        let (folder, name) = (open_folder(CWD, dir.as_os_str())?, bare(name)?);
        _ = unlinkat(&folder, name, AtFlags::empty());
        create(&folder, name, &Item::File { contents, is_executable: false }).map(drop)
    };
    write().map_err(|error| format!("cannot write {name} in the copy's folder: {error}"))
}

/// A longer path could lead through a link.
fn bare(name: &str) -> io::Result<&OsStr> {
    let bare = Some(OsStr::new(name)).filter(|_| !name.contains('/'));
    bare.ok_or_else(|| io::Error::other("it is not a bare name"))
}

/// Turns a tar file that somebody made, plain or gzipped and of at most 1 GiB unzipped, into the
/// image that [`pack`] gives for the same files.
pub fn canonical(tar: &[u8]) -> Result<Bytes, String> {
    repack(tar, MAX_IMPORT_BYTES)
}

fn repack(tar: &[u8], limit: usize) -> Result<Bytes, String> {
    let mut unzipped = Vec::new();
    if tar.starts_with(GZIP_MAGIC) {
        let read = MultiGzDecoder::new(tar).take(limit as u64 + 1).read_to_end(&mut unzipped);
        if read.map_err(|error| format!("cannot unzip the file: {error}; make it again"))? > limit {
            return Err(format!("the file unzips to more than {limit} bytes; keep less in it"));
        }
    }
    let tar = if unzipped.is_empty() { tar } else { &unzipped };
    let mut writer = Writer::new(limit);
    for (path, item) in image::parse(tar)? {
        match item {
            Item::Folder => writer.folder(&path)?,
            Item::File { contents, is_executable } => {
                writer.file(&path, is_executable, contents.len() as u64, contents)?;
            }
        }
    }
    writer.finish()
}

/// The writer limits the depth of paths, and so of this recursion.
fn pack_entries(
    folder: &OwnedFd,
    at: &Path,
    writer: &mut Writer,
    is_wanted: &dyn Fn() -> bool,
) -> Result<(), String> {
    for name in names(folder).map_err(|error| unreadable(&Path::new(".").join(at), error))? {
        if !is_wanted() {
            return Err("the snapshot is no longer wanted".into());
        }
        let path = at.join(&name);
        let failed = |error| unreadable(&path, error);
        let stat =
            statat(folder, &name, AtFlags::SYMLINK_NOFOLLOW).map_err(|e| failed(e.into()))?;
        match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => {
                writer.folder(&path)?;
                let inner = open_folder(folder, &name).map_err(failed)?;
                pack_entries(&inner, &path, writer, is_wanted)?;
            }
            FileType::RegularFile => {
                let (file, about) = open_file(folder, &name).map_err(failed)?;
                writer.file(&path, about.permissions().mode() & 0o100 != 0, about.len(), file)?;
            }
            FileType::Socket | FileType::Fifo => {}
            _ => return Err(image::unsupported(&path)),
        }
    }
    Ok(())
}

/// Sorted by their bytes.
fn names(folder: &OwnedFd) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(folder)? {
        let name = OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned();
        if name != "." && name != ".." {
            names.push(name);
        }
        if names.len() > MAX_ENTRIES {
            return Err(io::Error::other(format!("it has more than {MAX_ENTRIES} entries")));
        }
    }
    names.sort();
    Ok(names)
}

fn open_folder(parent: impl AsFd, name: &OsStr) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(openat(parent, name, flags, Mode::empty())?)
}

/// The name may have been given to a link or a pipe since we looked at it. So this neither follows
/// nor waits, and checks what it got.
fn open_file(parent: &OwnedFd, name: &OsStr) -> io::Result<(File, fs::Metadata)> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(openat(parent, name, flags, Mode::empty())?);
    let about = file.metadata()?;
    if !about.is_file() {
        return Err(io::Error::other("it is no longer a file"));
    }
    Ok((file, about))
}

/// Returns the new folder, if the item is one.
fn create(parent: &OwnedFd, name: &OsStr, item: &Item) -> io::Result<Option<OwnedFd>> {
    let Item::File { contents, is_executable } = item else {
        mkdirat(parent, name, Mode::RWXU)?;
        return open_folder(parent, name).map(Some);
    };
    let mode = if *is_executable { Mode::RWXU } else { Mode::RUSR | Mode::WUSR };
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    File::from(openat(parent, name, flags, mode)?).write_all(contents)?;
    Ok(None)
}

fn unreadable(path: &Path, error: io::Error) -> String {
    format!("cannot read {path:?}: {error}; check its mode, and that nothing else is changing it")
}

#[cfg(test)]
mod tests;
