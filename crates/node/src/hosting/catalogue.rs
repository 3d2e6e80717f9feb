//! `programs.toml`: the only commands that a node runs. The log can name them, and no more.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use quorate_client::{
    ConfigError,
    files::{self, FORMAT},
};
use quorate_programs::Program;
use serde::{Deserialize, Serialize};

use crate::{NodeError, folder::replace_file};

const FILE: &str = "programs.toml";
const HEADING: &str = "# The programs that this node may run. docs/hosting.md describes them.\n";

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Catalogue {
    format: i64,
    #[serde(default)]
    programs: BTreeMap<String, Program>,
}

fn read(folder: &Path) -> Result<Catalogue, ConfigError> {
    let path = folder.join(FILE);
    if !path.exists() {
        return Ok(Catalogue { format: FORMAT, programs: BTreeMap::new() });
    }
    files::read_toml(&path, "a node's catalogue of programs (see docs/hosting.md)")
}

/// The file is read each time, so a change needs no restart.
pub fn find_program(folder: &Path, name: &str) -> Result<Program, String> {
    let program = read(folder).map_err(|error| error.to_string())?.programs.remove(name);
    let program = program.ok_or_else(|| format!("the node's {FILE} has no program {name:?}"))?;
    program.check().map_err(|why| format!("{name:?} in the node's {FILE}: {why}"))?;
    Ok(program)
}

pub(super) fn names(folder: &Path) -> BTreeSet<String> {
    read(folder).map(|it| it.programs.into_keys().collect()).unwrap_or_default()
}

/// Puts a program into the catalogue of the node whose folder this is, or takes it out.
/// Comments are not kept.
pub fn set_program(folder: &Path, name: &str, program: Option<&Program>) -> Result<(), NodeError> {
    let mut catalogue = read(folder)?;
    let before = catalogue.programs.remove(name);
    catalogue.programs.extend(program.map(|program| (name.to_owned(), program.clone())));
    if before.as_ref() == program {
        return Ok(());
    }
    let text = toml::to_string(&catalogue).map_err(|error| NodeError::at(folder, error))?;
    replace_file(&folder.join(FILE), &format!("{HEADING}{text}"))
}
