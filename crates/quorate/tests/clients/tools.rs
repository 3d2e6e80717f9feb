//! Running outside programs in a [`Site`], and the jobs that several topics give to OpenSSL.

use std::{env, fs, process::Command};

use crate::harness::{Finished, Site};

const CERTIFICATE_END: &str = "-----END CERTIFICATE-----\n";

fn package_of(program: &str) -> String {
    match program {
        "certtool" | "gnutls-cli" => "Debian's gnutls-bin".to_owned(),
        "certutil" => "Debian's libnss3-tools".to_owned(),
        "etcd" | "etcdctl" => "Debian's etcd-server and etcd-client".to_owned(),
        "nameclt" | "genior" | "catior" => "Debian's omniorb".to_owned(),
        "promtool" => "Debian's prometheus".to_owned(),
        "omniNames" => "Debian's omniorb-nameserver and omniorb-idl".to_owned(),
        _ if program.starts_with("redis-") => "Debian's redis-server".to_owned(),
        _ if program.starts_with("lint_") => "pkilint, from PyPI".to_owned(),
        _ => format!("Debian's {program}"),
    }
}

impl Site {
    /// A command line, with a home of its own and none of the user's proxies or settings.
    #[track_caller]
    pub(crate) fn tool(&self, line: &str) -> Command {
        let (mut words, path) = (line.split_whitespace(), env::var_os("PATH").unwrap());
        let program = words.next().unwrap();
        let is_installed = env::split_paths(&path).any(|folder| folder.join(program).is_file());
        assert!(is_installed, "`{program}` is not on PATH; install {}", package_of(program));

        let home = self.path("home");
        fs::create_dir_all(&home).unwrap();
        let mut command = Command::new(program);
        command.args(words).current_dir(self.path("")).env_clear();
        command.env("PATH", path).env("HOME", &home).env("TMPDIR", &home);
        command
    }

    #[track_caller]
    pub(crate) fn finish(&self, command: &mut Command) -> Finished {
        self.spawn_command(command, &[]).wait()
    }

    #[track_caller]
    pub(crate) fn run_tool(&self, line: &str) -> Finished {
        self.finish(&mut self.tool(line))
    }

    pub(crate) fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    pub(crate) fn write(&self, file: &str, text: &str) {
        fs::write(self.path(file), text).unwrap();
    }

    /// Runs `quorate` with these words, and puts what it prints in a file.
    #[track_caller]
    pub(crate) fn save(&self, file: &str, words: &str) {
        self.write(file, &(self.run(words).ok() + "\n"));
    }

    /// Copies one certificate of a chain to a file of its own.
    pub(crate) fn extract(&self, chain: &str, index: usize, file: &str) {
        self.write(file, self.read(chain).split_inclusive(CERTIFICATE_END).nth(index).unwrap());
    }

    /// What `openssl x509` prints of the first certificate in a file.
    #[track_caller]
    pub(crate) fn x509(&self, file: &str, options: &str) -> String {
        self.run_tool(&format!("openssl x509 -noout -in {file} {options}")).ok()
    }

    #[track_caller]
    pub(crate) fn serial(&self, file: &str) -> String {
        self.x509(file, "-serial").trim_start_matches("serial=").to_owned()
    }

    /// Strictly, trusting nothing but `root`.
    #[track_caller]
    pub(crate) fn verify(&self, root: &str, chain: &str, options: &str) -> Finished {
        self.run_tool(&format!(
            "openssl verify -x509_strict -trusted {root} -untrusted {chain} {options} {chain}"
        ))
    }

    /// A handshake with a server on loopback, trusting nothing but `root`.
    #[track_caller]
    pub(crate) fn s_client(&self, root: &str, name: &str, port: u16) -> Finished {
        self.run_tool(&format!(
            "openssl s_client -connect 127.0.0.1:{port} -servername {name} -verify_hostname {name} \
             -verify_return_error -x509_strict -CAfile {root} -no-CApath -no-CAstore"
        ))
    }

    /// Makes `NAME.pem` and `NAME.key`: a root that has nothing to do with the cluster.
    #[track_caller]
    pub(crate) fn make_root(&self, name: &str) {
        self.run_tool(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -noenc -days 3650 \
             -subj /O=Example/CN={name} -addext keyUsage=critical,keyCertSign,cRLSign \
             -keyout {name}.key -out {name}.pem"
        ))
        .ok();
    }

    /// Fetches the revocation list that a certificate points at, and returns it in PEM.
    #[track_caller]
    pub(crate) fn fetch_list(&self, certificate: &str) -> String {
        let url = first_url(&self.x509(certificate, "-ext crlDistributionPoints"));
        self.run_tool(&format!("curl --silent --show-error --fail -o fetched.der {url}")).ok();
        self.run_tool("openssl crl -inform DER -in fetched.der").ok() + "\n"
    }

    /// Asks the responder that a chain's first certificate points at, and keeps the reply in
    /// `ocsp.der`. Asserts that the reply verifies, and returns what it says.
    #[track_caller]
    pub(crate) fn ask_ocsp(&self, root: &str, chain: &str, options: &str) -> String {
        let url = first_url(&self.x509(chain, "-ocsp_uri"));
        self.extract(chain, 1, "ocsp-issuer.pem");
        let asked = self.run_tool(&format!(
            "openssl ocsp -url {url} {options} -issuer ocsp-issuer.pem -cert {chain} \
             -CAfile {root} -no-CApath -no-CAstore -respout ocsp.der"
        ));
        asked.says("Response verify OK");
        asked.ok()
    }
}

#[track_caller]
fn first_url(text: &str) -> String {
    let start = text.find("http://127.0.0.1:").expect("a URL on loopback");
    text[start..].split_whitespace().next().unwrap().to_owned()
}

/// Outside programs differ on which stream takes what, so these look at both.
impl Finished {
    fn printed(&self) -> String {
        format!("{}{}", String::from_utf8_lossy(&self.bytes), self.stderr)
    }

    #[track_caller]
    pub(crate) fn says(&self, text: &str) {
        assert!(self.printed().contains(text), "{text:?} is not in: {}", self.printed());
    }

    #[track_caller]
    pub(crate) fn accepts(&self, text: &str) {
        assert_eq!(self.code, Some(0), "{}", self.printed());
        self.says(text);
    }

    #[track_caller]
    pub(crate) fn refuses(&self, cause: &str) {
        assert!(self.code.is_some_and(|code| code != 0), "{:?}: {}", self.code, self.printed());
        self.says(cause);
    }
}
