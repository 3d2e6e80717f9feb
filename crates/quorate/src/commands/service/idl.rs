//! Reading the IDL files that a service's file names.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use quorate_client::files;
use quorate_idl::{Include, Source};
use quorate_wire::iiop::Idl;

use crate::commands::output;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// Relative paths start from the service's `folder`. An include is sought beside the file that has
/// it, in `include`, and beside each of the `listed` files.
pub(super) fn compile(
    folder: &Path,
    listed: &[PathBuf],
    include: &[PathBuf],
    defines: &[String],
) -> Result<Idl, String> {
    let sources: Vec<_> =
        listed.iter().map(|file| read(&folder.join(file))).collect::<Result<_, _>>()?;
    let beside = |name: &str| Path::new(name).parent().map(Path::to_owned);
    let mut places: Vec<_> = include.iter().map(|it| folder.join(it)).collect();
    places.extend(sources.iter().filter_map(|source| beside(&source.name)));
    let mut find = |include: Include| {
        let mut places: Vec<_> = places.clone();
        let at = if include.is_quoted { 0 } else { places.len() };
        places.splice(at..at, beside(include.from));
        let mut paths = places.iter().map(|place| place.join(include.path.replace('\\', "/")));
        paths.find(|path| path.is_file()).map(|path| read(&path)).transpose()
    };
    let schema = quorate_idl::compile(&sources, defines, &mut find);
    let schema = schema.map_err(|error| output::harmless(&error.to_string()))?;
    if schema.interfaces.is_empty() {
        return Err("the files under `idl` define no interface".into());
    }
    Ok(Idl::new(schema))
}

fn read(path: &Path) -> Result<Source, String> {
    let read = || {
        let (path, mut bytes) = (path.canonicalize()?, Vec::new());
        File::open(&path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        let fits = bytes.len() as u64 <= MAX_FILE_BYTES;
        fits.then_some((path, bytes)).ok_or_else(|| io::Error::other("it is over 16 MiB"))
    };
    let (path, bytes) =
        read().map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    // The standard has IDL in Latin-1.
    let latin_1 = || bytes.iter().copied().map(char::from).collect();
    let text = files::decode_text(&bytes).map_or_else(latin_1, |text| text.to_string());
    Ok(Source { name: path.display().to_string(), text })
}
