//! `quorate lock`: hold a lock until stopped, or while a command runs.
//!
//! The command stays in this process's group, so that it keeps the terminal. The lock is released
//! only after the command has ended, and if the lock is lost first the command is stopped.

use std::{
    ffi::OsString,
    io::{self, IsTerminal},
    os::unix::process::ExitStatusExt,
    process::ExitStatus,
    time::Duration,
};

use quorate_client::{
    Error,
    store::{LockGuard, LockOptions, Transaction},
};
use quorate_gateway::json;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    process::{Child, Command},
    time::timeout,
};

use super::{
    Failure,
    connect::{Connection, duration},
    output,
    process::StopSignals,
};

/// How long a command has between SIGTERM and SIGKILL once its lock is lost.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The lock's name: any text
    name: String,

    /// Run this with QUORATE_LOCK_TOKEN set, then release the lock and exit with its status.
    /// Without a command, print the fencing token and hold the lock until SIGINT or SIGTERM
    #[arg(last = true)]
    command: Vec<OsString>,

    /// How long the lock outlives this process, if it dies
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration)]
    ttl: Duration,

    /// Give up after waiting in line this long; 0 only tries [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    wait: Option<Duration>,

    /// Print JSON
    #[arg(long, conflicts_with = "command")]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let options = LockOptions::default().ttl(args.ttl).wait(args.wait.unwrap_or(Duration::MAX));
    args.connection.run(async |client| {
        let (store, mut signals) = (client.store(), StopSignals::listen()?);
        let lock = store.lock_unless(&args.name, options, signals.next()).await.map_err(untaken)?;
        let lock = lock.ok_or_else(|| Failure::new("stopped while waiting for the lock"))?;
        let result = match args.command.split_first() {
            Some((program, rest)) => supervise(&args.name, &lock, program, rest, signals).await,
            None => hold(&args, &lock, signals).await,
        };
        // This process may have been paused past the lease's end while the command ran on.
        let still_held = || store.transact(Transaction::new().when(lock.condition()));
        let was_lost = result.is_ok() && still_held().await.is_ok_and(|checked| !checked.succeeded);
        let result =
            if was_lost { Err(Failure::new("the lock was lost before the end")) } else { result };
        if let Err(error) = lock.release().await {
            let cause = match error {
                Error::OutcomeUnknown(cause) => cause,
                error => error.to_string(),
            };
            output::note(format_args!("warning: the lock may stay held for its --ttl: {cause}"));
        }
        result
    })
}

fn untaken(error: Error) -> Failure {
    match error {
        Error::OutcomeUnknown(cause) => Failure::unknown(format!(
            "outcome unknown: {cause}\nIf the lock is granted after all, it is released within its \
             --ttl. It is safe to run this again."
        )),
        error => error.into(),
    }
}

async fn hold(args: &Args, lock: &LockGuard, mut signals: StopSignals) -> Result<(), Failure> {
    output::report(args.json, &json::hold(&args.name, lock.lease(), lock.token()), lock.token())?;
    tokio::select! {
        _ = signals.next() => Ok(()),
        cause = lock.lost() => Err(Failure::new(format!("the lock was lost: {cause}"))),
    }
}

async fn supervise(
    name: &str,
    lock: &LockGuard,
    program: &OsString,
    arguments: &[OsString],
    mut signals: StopSignals,
) -> Result<(), Failure> {
    let failed = |error| Failure::new(format!("cannot run {}: {error}", program.display()));
    let mut child = Command::new(program)
        .args(arguments)
        .env("QUORATE_LOCK_NAME", name)
        .env("QUORATE_LOCK_TOKEN", lock.token().to_string())
        .env("QUORATE_LOCK_LEASE", lock.lease().to_string())
        .kill_on_drop(true)
        .spawn()
        .map_err(failed)?;
    let cause = loop {
        tokio::select! {
            status = child.wait() => return pass_on(status.map_err(failed)?),
            // A terminal sends its Ctrl-C to the command itself.
            signal = signals.next() => if signal != Signal::INT || !io::stdin().is_terminal() {
                send(&child, signal);
            },
            cause = lock.lost() => break cause,
        }
    };
    send(&child, Signal::TERM);
    if timeout(GRACE, child.wait()).await.is_err() {
        drop(child.kill().await);
    }
    Err(Failure::new(format!("the lock was lost, so the command was stopped: {cause}")))
}

/// A child has its number until it has been waited for, so this cannot reach another process.
fn send(child: &Child, signal: Signal) {
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
        let _ = kill_process(pid, signal);
    }
}

/// As a shell would: 128 plus the number of a fatal signal.
fn pass_on(status: ExitStatus) -> Result<(), Failure> {
    match status.code().or(status.signal().map(|signal| 128 + signal)) {
        Some(0) => Ok(()),
        code => Err(Failure::silent(code.and_then(|code| code.try_into().ok()).unwrap_or(1))),
    }
}
