//! One copy on this machine: its process, the connections to it, and the ports that it calls.

use std::{fmt, net::Ipv4Addr, path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use quorate_hosting::{CallLine, Copy, Details};
use quorate_programs::{Launch, Process, folder};
use quorate_wire::{Backend, Broken, Folder, MAX_IMAGE_BYTES, Site};
use tokio::{
    net::TcpListener,
    task::JoinSet,
    time::{sleep, timeout},
};

use super::lines::{Sockets, take_calls};

/// Between attempts to reach a copy that is starting. It grows to the second figure.
const READY_PAUSES: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(25));

/// A copy that is ready. Dropping it kills the process.
pub struct LocalCopy {
    backend: Box<dyn Backend>,
    process: Process,
    _lines: JoinSet<()>,
    sockets: Sockets,
}

impl fmt::Debug for LocalCopy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.process.fmt(f)
    }
}

impl LocalCopy {
    /// Adds a port for each of `lines` to the launch's calls.
    pub async fn start(
        mut launch: Launch,
        service: &str,
        details: &Details,
        contents: Option<Bytes>,
        lines: Vec<Arc<CallLine>>,
    ) -> Result<Self, String> {
        let (mut ports, explain) = (Vec::new(), |error: std::io::Error| error.to_string());
        for line in lines {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(explain)?;
            launch.calls.insert(line.name().to_owned(), listener.local_addr().map_err(explain)?);
            ports.push((listener, line));
        }
        let calls = launch.calls.clone();
        let process = Process::start(launch, contents).await?;
        let mut site = Site::at(process.address());
        (site.service, site.calls) = (service.to_owned(), calls);
        site.folder = Some(Box::new(OwnFolder(process.dir().to_owned())));
        let (site, mut _lines, sockets) = (Arc::new(site), JoinSet::new(), Sockets::default());
        for (listener, line) in ports {
            line.attach(site.clone());
            _lines.spawn(take_calls(listener, line, sockets.clone()));
        }
        let (patience, mut trouble) = (Duration::from_millis(details.start_ms), String::new());
        let connect = async {
            let (protocol, mut pause) = (details.protocol(), READY_PAUSES.0);
            loop {
                match protocol.clone().connect(site.clone(), details.hooks.clone()).await {
                    Ok(backend) => return Ok(backend),
                    Err(Broken::Unfit(why)) => return Err(why),
                    Err(Broken::Failed(why)) => trouble = why,
                }
                sleep(pause).await;
                pause = (pause * 2).min(READY_PAUSES.1);
            }
        };
        let ready = tokio::select! {
            how = process.exited() => return Err(format!("it {how}")),
            ready = timeout(patience, connect) => ready,
        };
        let address = process.address();
        let backend = ready
            .map_err(|_| format!("it was not ready on {address} in {patience:?}: {trouble}"))??;
        Ok(Self { backend, process, _lines, sockets })
    }
}

#[derive(Debug)]
struct OwnFolder(PathBuf);

impl Folder for OwnFolder {
    fn read(&self, name: &str) -> Result<Option<Bytes>, String> {
        folder::read_file(&self.0, name, MAX_IMAGE_BYTES)
    }
}

impl Copy for LocalCopy {
    fn backend(&self) -> &dyn Backend {
        &*self.backend
    }

    fn pid(&self) -> u32 {
        self.process.pid()
    }

    fn address(&self) -> String {
        self.process.address().to_string()
    }

    async fn exited(&self) -> String {
        self.process.exited().await
    }

    fn can_stop(&self) -> bool {
        true
    }

    fn is_stopped(&self) -> bool {
        self.process.is_stopped()
    }

    async fn calls_heard(&self) {
        self.sockets.heard().await;
    }

    async fn pack_folder(&self) -> Result<Bytes, String> {
        self.process.pack_folder(MAX_IMAGE_BYTES, self.backend.kept_file()).await
    }
}
