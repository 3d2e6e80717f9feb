//! Why a node cannot be made, started or kept running.

use std::{fmt, path::Path};

use quorate_client::ConfigError;

/// Why a node cannot be made, started or kept running. The message names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NodeError(String);

impl NodeError {
    pub(crate) fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }

    pub(crate) fn at(path: &Path, cause: impl fmt::Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
}

impl From<ConfigError> for NodeError {
    fn from(error: ConfigError) -> Self {
        Self::new(error)
    }
}

/// Adds to an error what was being done, and to which file.
pub(crate) trait Doing<T> {
    fn doing(self, what: &str, path: &Path) -> Result<T, NodeError>;
}

impl<T, E: fmt::Display> Doing<T> for Result<T, E> {
    fn doing(self, what: &str, path: &Path) -> Result<T, NodeError> {
        self.map_err(|error| NodeError::at(path, format!("cannot {what}: {error}")))
    }
}
