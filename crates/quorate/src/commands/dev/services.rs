//! `dev --service`.

use std::{
    net::{TcpListener, UdpSocket},
    path::PathBuf,
    time::Duration,
};

use quorate_client::{CallOptions, Client};
use quorate_gateway::Gateway;
use quorate_protocol::Quorums;
use tokio::time::{sleep, timeout};

use super::{FIRST_REQUEST, Failure, SETTLE_PAUSE, folder::DevFolder};
use crate::commands::{
    output,
    service::{self, ServiceFile},
};

/// For the gateway to hear what the cluster already knows.
const OFFER_PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn read(paths: &[PathBuf]) -> Result<Vec<ServiceFile>, Failure> {
    let mut files: Vec<ServiceFile> = Vec::new();
    for path in paths {
        let file = ServiceFile::read(path)?;
        if let Some(other) = files.iter().find(|other| other.spec.name == file.spec.name) {
            return Err(file.error(format!("{} has the same name", other.path.display())));
        }
        let listen = &file.details.listen;
        if let Some(other) =
            files.iter().find(|it| listen.is_some() && it.details.listen == *listen)
        {
            return Err(file.error(format!("{} has the same `listen`", other.path.display())));
        }
        files.push(file);
    }
    Ok(files)
}

pub(super) fn check(files: &[ServiceFile], quorums: Quorums) -> Result<(), Failure> {
    for file in files {
        file.spec.check(quorums).map_err(|why| file.error(why))?;
        let Some(address) = file.listen() else { continue };
        if !address.ip().is_loopback() {
            return Err(file.error(format!(
                "`dev` offers services on loopback only, and `listen` is {address}; use 127.0.0.1, \
                 and run `quorate gateway --offer` beside it for other machines"
            )));
        }
        let bound = match file.spec.dialect == "udp" {
            true => UdpSocket::bind(address).map(drop),
            false => TcpListener::bind(address).map(drop),
        };
        bound.map_err(|error| {
            file.error(format!("cannot listen on {address}: {error}; change `listen`"))
        })?;
    }
    Ok(())
}

/// Returns a line about each service, once all serve. That includes those of an earlier run.
pub(super) async fn host(
    files: &[ServiceFile],
    folder: &DevFolder,
    client: &Client,
    gateway: &Gateway,
) -> Result<Vec<String>, Failure> {
    let client = &client.with(CallOptions::default().timeout(FIRST_REQUEST));
    for file in files {
        service::submit(client, file, &folder.node_folders(), None, true).await?;
    }
    for file in files {
        let logs = folder.dir.join("node-*/logs").join(format!("{}.log", file.spec.name));
        let waited = service::await_copies(client, file).await;
        waited.map_err(|why| {
            file.error(format!("{why}\nWhat it printed is in {}", logs.display()))
        })?;
    }
    let mut lines = Vec::new();
    for service in client.status().await?.services {
        let offered = async {
            while gateway.offers(&service.name).is_none() {
                sleep(SETTLE_PAUSE).await;
            }
        };
        let place = match &service.listen {
            Some(listen) => timeout(OFFER_PATIENCE, offered).await.map_or_else(
                |_| format!("on {listen}, still starting"),
                |()| {
                    format!(
                        "on {}",
                        gateway.offers(&service.name).map_or(listen.clone(), |it| it.to_string())
                    )
                },
            ),
            None => "for other services only".to_owned(),
        };
        let line = format!(
            "{}: {} {place}, {}; it survives {}",
            service.name, service.protocol, service.style, service.resists
        );
        lines.push(output::printable(line));
    }
    Ok(lines)
}
