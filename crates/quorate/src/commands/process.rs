//! What a command needs from its process: logging, a runtime and signals.

use std::{
    env, io,
    os::unix::{
        ffi::OsStrExt,
        net::{SocketAddr, UnixDatagram},
    },
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    runtime::Builder,
    signal::unix::{Signal, SignalKind, signal},
};
use tracing::level_filters::LevelFilter;

use super::Failure;

/// Logs to standard error, at the level that `QUORATE_LOG` names.
pub(crate) fn start_logging() -> Result<(), Failure> {
    let level = match env::var("QUORATE_LOG").ok().filter(|level| !level.is_empty()) {
        None => LevelFilter::INFO,
        Some(level) => level.parse().map_err(|_| {
            Failure::usage("QUORATE_LOG must be off, error, warn, info, debug or trace")
        })?,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_writer(io::stderr)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false)
        .init();
    Ok(())
}

/// Runs a command on this thread alone, which is the quickest to start.
pub(crate) fn block_on<T>(command: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    run(Builder::new_current_thread(), command)
}

/// Enough for all the connections that a gateway takes, to its own routes and to hosted services.
const GATEWAY_FILES: u64 = 8192;

/// Runs a gateway, which shares its machine with its callers. More threads would only wake each other.
pub(crate) fn block_on_half_the_cores<T>(
    command: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let files = getrlimit(Resource::Nofile);
    let wanted = files.maximum.unwrap_or(u64::MAX).min(GATEWAY_FILES);
    // If this is refused, the gateway takes fewer connections.
    _ = setrlimit(
        Resource::Nofile,
        Rlimit { current: files.current.map(|it| it.max(wanted)), ..files },
    );
    let mut builder = Builder::new_multi_thread();
    builder
        .worker_threads(std::thread::available_parallelism().map_or(1, |it| it.get().div_ceil(2)));
    run(builder, command)
}

fn run<T>(
    mut builder: Builder,
    command: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let runtime = builder.enable_all().build();
    let runtime = runtime.map_err(|error| Failure::new(format!("cannot start: {error}")))?;
    let result = runtime.block_on(command);
    // A name lookup that hangs must not delay the exit.
    runtime.shutdown_background();
    result
}

/// Tells systemd, if that is waiting to hear: see sd_notify(3).
pub(crate) fn notify_ready() {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)
        }
        _ => SocketAddr::from_pathname(&name),
    };
    if let Err(error) =
        address.and_then(|it| UnixDatagram::unbound()?.send_to_addr(b"READY=1", &it))
    {
        tracing::warn!("cannot tell the service manager that this is ready: {error}");
    }
}

/// SIGINT and SIGTERM, which no longer end the process once this exists.
#[derive(Debug)]
pub(crate) struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
}

impl StopSignals {
    /// Call this inside a runtime, before announcing that the command is ready.
    pub(crate) fn listen() -> Result<Self, Failure> {
        let listen = |kind| {
            signal(kind).map_err(|error| Failure::new(format!("cannot handle signals: {error}")))
        };
        Ok(Self {
            interrupt: listen(SignalKind::interrupt())?,
            terminate: listen(SignalKind::terminate())?,
        })
    }

    /// Waits for the next one. This can be cancelled without losing one.
    pub(crate) async fn next(&mut self) -> rustix::process::Signal {
        tokio::select! {
            _ = self.interrupt.recv() => rustix::process::Signal::INT,
            _ = self.terminate.recv() => rustix::process::Signal::TERM,
        }
    }
}
