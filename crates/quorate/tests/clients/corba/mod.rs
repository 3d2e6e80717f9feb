//! CORBA servers and clients, all built on omniORB: Debian's, and the C++ in this folder.

mod bank;
mod names;
mod probe;
mod tango;

use std::{
    fs,
    net::TcpStream,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

use crate::{
    example::{Example, examples},
    harness::{Finished, Site, wait_until},
};

/// The folder with `client`, `probe_server` and `corba-bank/bank`. Only what has changed is rebuilt.
fn built() -> &'static Path {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    BUILT.get_or_init(|| {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("corba");
        let (sources, bank) = (
            Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients/corba"),
            folder.join("corba-bank"),
        );
        for (from, to) in [(examples().join("corba-bank"), &bank), (sources, &folder)] {
            fs::create_dir_all(to).unwrap();
            for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
                let (contents, copy) =
                    (fs::read(entry.path()).unwrap(), to.join(entry.file_name()));
                if fs::read(&copy).ok().as_ref() != Some(&contents) {
                    fs::write(copy, contents).unwrap();
                }
            }
            let made = Command::new("make")
                .args(["-j2", "CXXFLAGS=-O0", "BANK=corba-bank"])
                .current_dir(to)
                .output();
            let made = made.expect("install Debian's make");
            let complaint = String::from_utf8_lossy(&made.stderr);
            assert!(
                made.status.success(),
                "install Debian's g++, omniidl and libomniorb4-dev: {complaint}"
            );
        }
        folder
    })
}

impl Site {
    /// Our C++ client, as `client.cc` describes it.
    fn orb_command(&self, words: &str) -> Command {
        let mut command = Command::new(built().join("client"));
        command.args(words.split_whitespace()).current_dir(self.path("")).env_clear();
        command
    }

    fn orb(&self, words: &str) -> Finished {
        self.finish(&mut self.orb_command(words))
    }

    /// The last result that the client prints.
    #[track_caller]
    fn orb_result(&self, words: &str) -> String {
        let run = self.orb(words);
        run.accepts("ok ");
        run.ok().lines().nth_back(1).unwrap().to_owned()
    }

    /// The service's IOR, once it lists so many gateways.
    fn ior(&self, service: &str, gateways: usize) -> String {
        let listed = || {
            self.run("service list --json").json().as_array().unwrap().iter().any(|it| {
                it["name"] == service && it["gateways"].as_array().unwrap().len() == gateways
            })
        };
        wait_until("its gateways are listed", listed);
        self.run(&format!("service ior {service} --ior")).ok()
    }
}

impl Example {
    /// Hosts it anew, from an edited file.
    fn again(&self, name: &str, file: &str, options: &str) {
        self.remove(name);
        self.cluster.write(&format!("{name}-again.toml"), file);
        self.cluster.run(&format!("service apply {name}-again.toml {options}")).ok();
        wait_until("it is offered", || TcpStream::connect(self.cluster.address(6)).is_ok());
    }
}
