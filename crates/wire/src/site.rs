//! Where a copy runs, and from where a front's client sees the cluster. Only a protocol whose
//! messages hold addresses needs more of this than the copy's own.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use bytes::Bytes;

use crate::iiop::{Directory, Objects};

/// A copy's own folder.
pub trait Folder: Debug + Send + Sync {
    /// None if there is no such file.
    fn read(&self, name: &str) -> Result<Option<Bytes>, String>;
}

/// One copy on its machine. Its backend shares this with the fronts that take its calls.
#[derive(Debug)]
pub struct Site {
    pub service: String,
    pub address: SocketAddr,
    /// Where it reaches each service that it calls.
    pub calls: BTreeMap<String, SocketAddr>,
    pub folder: Option<Box<dyn Folder>>,
    pub(crate) objects: Mutex<Objects>,
}

impl Site {
    /// A server of which nothing else is known.
    pub fn at(address: SocketAddr) -> Self {
        let (service, calls, folder, objects) = Default::default();
        Self { service, address, calls, folder, objects }
    }

    pub(crate) fn read(&self, name: &str) -> Result<Option<Bytes>, String> {
        self.folder.as_ref().map_or(Ok(None), |folder| folder.read(name))
    }
}

#[derive(Clone, Debug)]
pub enum Vantage {
    /// The client has called this service at a gateway.
    Gateway { service: String, directory: Arc<Directory> },
    /// The client is this copy.
    Copy(Arc<Site>),
}
