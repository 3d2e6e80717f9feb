//! What sets repository ids: three pragmas, `typeid` and `typeprefix`.
//!
//! `#pragma prefix` stands in for the names of all the scopes around it, and lasts to the end of
//! its scope or file. An included file starts with none. `typeprefix` instead goes before the whole
//! scoped name of all that a scope ever holds.

use super::Parser;
use crate::{
    cursor::ScopedName,
    preprocessor::Event,
    scopes::{GLOBAL, SymbolId},
    token::{Kind, Result},
};

impl Parser<'_> {
    /// Acts on the events that lie before the next token. It is called between declarations.
    pub(super) fn apply_events(&mut self) -> Result<()> {
        let next = self.cursor.index();
        while let Some((_, event)) = self.events.pop_front_if(|(index, _)| *index <= next) {
            match event {
                Event::EnterFile => self.includers_id_paths.push(std::mem::take(&mut self.id_path)),
                Event::LeaveFile => {
                    self.id_path = self.includers_id_paths.pop().unwrap_or_default()
                }
                Event::Prefix(prefix) => self.id_path = with_slash(prefix).into(),
                Event::Id(name, id) => self.set_id(&name, id)?,
                Event::Version(name, version) => self.set_version(&name, version)?,
            }
        }
        Ok(())
    }

    pub(super) fn type_id(&mut self) -> Result<()> {
        self.cursor.take();
        let name = self.cursor.scoped_name()?;
        let id = self.cursor.id_string()?;
        self.set_id(&name, id)
    }

    pub(super) fn type_prefix(&mut self) -> Result<()> {
        self.cursor.take();
        let scope = if self.cursor.ahead(1).kind == Kind::String && self.cursor.eat("::") {
            GLOBAL
        } else {
            self.scopes.resolve(self.scope, &self.cursor.scoped_name()?)?
        };
        self.scopes[scope].type_prefix = Some(with_slash(self.cursor.id_string()?));
        Ok(())
    }

    fn set_id(&mut self, name: &ScopedName, id: String) -> Result<()> {
        let Some(subject) = self.subject(name)? else { return Ok(()) };
        match self.scopes[subject].explicit_id.replace(id.clone()) {
            Some(earlier) if earlier != id => {
                name.at.fail(format!("`{name}` already has the repository id `{earlier}`"))
            }
            _ => Ok(()),
        }
    }

    fn set_version(&mut self, name: &ScopedName, version: (u16, u16)) -> Result<()> {
        let Some(subject) = self.subject(name)? else { return Ok(()) };
        match self.scopes[subject].version.replace(version) {
            Some((major, minor)) if (major, minor) != version => {
                name.at.fail(format!("`{name}` already has the version {major}.{minor}"))
            }
            _ => Ok(()),
        }
    }

    /// What a pragma is about. None for an operation or an attribute, whose id is never sent.
    fn subject(&self, name: &ScopedName) -> Result<Option<SymbolId>> {
        if let Some((last, outer)) = name.parts.split_last()
            && let outer = (ScopedName { parts: outer.to_vec(), ..*name })
            && let Some(owner) = self.scopes.find(self.scope, &outer)?
            && self.scopes[owner].operations.contains(last)
            && !self.scopes[owner].children.contains_key(last)
        {
            return Ok(None);
        }
        self.scopes.resolve(self.scope, name).map(Some)
    }
}

fn with_slash(prefix: String) -> String {
    if prefix.is_empty() { prefix } else { prefix + "/" }
}
