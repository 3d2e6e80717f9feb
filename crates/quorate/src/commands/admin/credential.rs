//! `quorate credential`.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use quorate_client::{
    Error,
    config::{ClientConfig, Cluster},
    files::{Span, write_private},
    locking::{self, Lock},
};
use quorate_crypto::{PublicKey, SecretKey};
use quorate_gateway::TOKEN_PREFIX;
use quorate_replica::{
    Credential, Refusal, Right, Rights, Role,
    cluster::{self, Request, Response},
};
use serde_json::json;

use super::{Common, date, millis, unexpected};
use crate::commands::{Failure, connect, output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Show every credential, its rights and when it expires
    List,
    /// Let somebody in, with some rights
    Add(Box<Add>),
    /// Make a client file of your own, and print the key that an administrator gives to `add --key`
    New(Files),
    /// End a credential after some time
    Expire {
        name: String,
        #[arg(value_name = "DURATION", value_parser = connect::duration)]
        after: Duration,
    },
    /// End a credential now
    Revoke { name: String },
    /// Make a client file trust other members, as after a restore
    Repoint(Files),
}

#[derive(Debug, clap::Args)]
struct Files {
    /// The client file
    file: PathBuf,

    /// A cluster.toml, as every node's folder has
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
}

#[derive(Debug, clap::Args)]
struct Add {
    /// What it is called in lists and in the audit trail
    name: String,

    #[command(flatten)]
    holder: Holder,

    #[command(flatten)]
    rights: RightOptions,

    /// End it after this long [default: never]
    #[arg(long, value_name = "DURATION", value_parser = connect::duration)]
    lifetime: Option<Duration>,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
struct Holder {
    /// Make its secret, and write a client file with it
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,

    /// Make its secret, and print it as a token for gateways
    #[arg(long)]
    token: bool,

    /// Take the key that its holder's `credential new` printed
    #[arg(long)]
    key: Option<PublicKey>,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = true)]
struct RightOptions {
    /// It may do anything, and counts toward approvals
    #[arg(long)]
    admin: bool,

    /// It may see the members, services, events and certificates
    #[arg(long)]
    observe: bool,

    /// It may read and watch the keys with this prefix
    #[arg(long, value_name = "PREFIX")]
    read: Vec<String>,

    /// It may also change them, and hold the locks with this prefix
    #[arg(long, value_name = "PREFIX")]
    write: Vec<String>,

    /// It may use this group; a last `*` stands for any ending, here and below
    #[arg(long, value_name = "NAME")]
    group: Vec<String>,

    /// It may use this hosted service, `exchange`, or a service of your own
    #[arg(long, value_name = "NAME")]
    service: Vec<String>,

    /// It may have certificates of this profile issued
    #[arg(long, value_name = "NAME")]
    profile: Vec<String>,
}

impl RightOptions {
    fn into_rights(self) -> Rights {
        let flags = self
            .admin
            .then_some(Right::Administer)
            .into_iter()
            .chain(self.observe.then_some(Right::Observe));
        let kinds = [Right::Read, Right::Write, Right::Group, Right::Service, Right::Profile];
        let named =
            [self.read, self.write, self.group, self.service, self.profile].into_iter().zip(kinds);
        Rights(flags.chain(named.flat_map(|(names, kind)| names.into_iter().map(kind))).collect())
    }
}

fn describe(right: &Right) -> String {
    match right {
        Right::Administer => "admin".into(),
        Right::Observe => "observe".into(),
        Right::Read(it) => format!("read={it}"),
        Right::Write(it) => format!("write={it}"),
        Right::Group(it) => format!("group={it}"),
        Right::Service(it) => format!("service={it}"),
        Right::Profile(it) => format!("profile={it}"),
    }
}

pub(crate) fn run(Args { command, common }: Args) -> Result<(), Failure> {
    match command {
        Command::List => list(&common),
        Command::Add(args) => add(&common, *args),
        Command::New(Files { file, cluster }) => {
            let config = ClientConfig {
                cluster: Cluster::read(&cluster)?,
                secret: SecretKey::generate(&mut locking::entropy()),
            };
            write(&file, &config, Lock::if_asked().map_err(Failure::new)?)?;
            let key = config.secret.public().to_string();
            output::report(common.json, &json!({ "key": key }), &key)
        }
        Command::Expire { name, after } => {
            let text = format!("{name} ends within {}", Span(after));
            common.ask_and_say(&Request::Revoke { name, after_ms: millis(after) }, text)
        }
        Command::Revoke { name } => common.ask_and_say(
            &Request::Revoke { name: name.clone(), after_ms: 0 },
            format!("{name} is revoked"),
        ),
        Command::Repoint(Files { file, cluster }) => {
            let cluster = Cluster::read(&cluster)?;
            cluster.put_in(&file)?;
            common.say(&format!(
                "{} is now for the cluster {}",
                file.display(),
                cluster.members.cluster()
            ))
        }
    }
}

fn write(file: &Path, config: &ClientConfig, lock: Option<Lock>) -> Result<(), Failure> {
    write_private(file, &*config.to_toml(lock))
        .map_err(|error| Failure::new(format!("{}: cannot create it: {error}", file.display())))
}

fn add(common: &Common, Add { name, holder, rights, lifetime }: Add) -> Result<(), Failure> {
    let secret = SecretKey::generate(&mut locking::entropy());
    let key = holder.key.unwrap_or(secret.public());
    let request = Request::Grant {
        name: name.clone(),
        key,
        rights: rights.into_rights(),
        lifetime_ms: lifetime.map(millis),
    };
    let answer = common.connection.run(async |client| {
        // First, so that no credential is granted whose secret could not be kept.
        let config = ClientConfig {
            cluster: client.known().borrow().config.cluster.clone(),
            secret: secret.clone(),
        };
        // It is for somebody else, who does not have this passphrase.
        holder.out.iter().try_for_each(|file| write(file, &config, None))?;
        Ok(client.call::<cluster::Cluster>(&request).await)
    })?;
    let may_hold = match &answer {
        Err(Error::Refused(refusal)) => refusal.code() == Refusal::PROPOSED,
        other => matches!(other, Ok(_) | Err(Error::OutcomeUnknown(_))),
    };
    if !may_hold {
        holder.out.iter().for_each(|file| drop(fs::remove_file(file)));
    } else if holder.token {
        let token = format!("{TOKEN_PREFIX}{}", *locking::store(&*secret.reveal(), None));
        output::report(common.json, &json!({ "token": token }), &token)?;
    }
    answer?;
    if holder.token { Ok(()) } else { common.say(&format!("{name} is added")) }
}

fn list(common: &Common) -> Result<(), Failure> {
    let Response::Credentials(all) = common.ask(&Request::Credentials)? else {
        return Err(unexpected());
    };
    let width = all.iter().map(|it| it.name.len()).fold("NAME".len(), usize::max);
    let (mut rows, mut lines) =
        (Vec::new(), vec![format!("{:<width$}  {:<20}  RIGHTS", "NAME", "EXPIRES")]);
    for Credential { key, name, role } in all {
        let (rights, expires) = match role {
            Role::Granted(grant) => (grant.rights.0, grant.expires.map(date)),
            _ => (vec![Right::Administer], None),
        };
        let rights: Vec<String> = rights.iter().map(describe).collect();
        lines.push(output::printable(format!(
            "{name:<width$}  {:<20}  {}",
            expires.as_deref().unwrap_or("never"),
            rights.join(" ")
        )));
        rows.push(
            json!({ "name": name, "key": key.to_string(), "rights": rights, "expires": expires }),
        );
    }
    output::report(common.json, &rows, lines.join("\n"))
}
