//! The files in `deploy/`, used as `docs/deployment.md` says.

use std::{fs, os::unix::fs::MetadataExt, path::Path, process::Command};

use crate::harness::{Finished, Site, wait_until};

const PROGRAM: &str = env!("CARGO_BIN_EXE_quorate");

fn deploy_file(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../deploy").join(name))
        .unwrap()
}

#[test]
fn systemd_accepts_the_units() {
    let site = Site::new();
    for name in ["quorate-node.service", "quorate-gateway.service"] {
        fs::write(site.path(name), deploy_file(name).replace("/usr/local/bin/quorate", PROGRAM))
            .unwrap();
        let analyze = |words: &[&str]| {
            site.spawn_command(
                Command::new("systemd-analyze").args(words).arg(site.path(name)),
                &[],
            )
            .wait()
        };
        let verified = analyze(&["verify"]);
        assert_eq!((verified.ok(), &*verified.stderr), (String::new(), ""));
        analyze(&["security", "--offline=true", "--threshold=20"]).ok();
    }
}

#[test]
fn doctor_warns_of_a_clock_that_is_seconds_off_and_fails_one_that_is_an_hour_off() {
    let site = Site::new();
    site.run(&format!("init --dir c --no-exchange --node {}", site.address(1))).ok();
    let _node = site.serve("node --dir c/node-1");
    for (offset, code, line) in
        [("+0", 0, "ok       reach"), ("-30", 0, "warning  clock"), ("+1h", 1, "failure  clock")]
    {
        let mut doctor = Command::new("faketime");
        doctor.args(["-f", offset, PROGRAM, "doctor", "--dir", "c/node-1"]);
        doctor.current_dir(site.path(".")).env("DONT_FAKE_MONOTONIC", "1");
        let ended = site.spawn_command(&mut doctor, &[]).wait();
        let report = String::from_utf8_lossy(&ended.bytes);
        assert!(ended.code == Some(code) && report.contains(line), "{offset}: {report}");
    }
}

/// Containers, a network and images of its own, which go when it is dropped.
struct Project {
    site: Site,
    name: String,
}

impl Project {
    /// Runs in the folder that stands for `deploy/`.
    fn shell(&self, script: &str) -> Finished {
        let owner = self.site.path(".").metadata().unwrap();
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(self.site.path("."));
        command
            .env("COMPOSE_PROJECT_NAME", &self.name)
            .env("QUORATE_IMAGE", &self.name)
            .env("PROGRAM", PROGRAM);
        command.env("COMPOSE_FILE", "compose.yaml:compose.override.yaml");
        command.env("QUORATE_USER", format!("{}:{}", owner.uid(), owner.gid()));
        self.site
            .spawn_command(command.env("QUORATE_PORT", self.site.port(0).to_string()), &[])
            .wait()
    }

    fn cli(&self, words: &str) -> String {
        self.shell(&format!("docker-compose run --rm -T cli {words} --timeout 50s")).ok()
    }

    /// From the program and its libraries, since no image can be assumed to be there.
    fn build() -> Self {
        let project = Self {
            site: Site::new(),
            name: format!("quorate-test-{:x}", getrandom::u64().unwrap()),
        };
        fs::create_dir(project.site.path("cluster")).unwrap();
        for name in ["Dockerfile", ".dockerignore", "compose.yaml"] {
            fs::write(project.site.path(name), deploy_file(name)).unwrap();
        }
        // Docker would pass the name of a stopped node on to the machine's resolver.
        let names = ["node-1", "node-2", "node-3", "node-4", "gateway", "cli"];
        let services = names.map(|it| format!("  {it}: {{dns: 127.0.0.1}}\n")).concat();
        fs::write(project.site.path("compose.override.yaml"), format!("services:\n{services}"))
            .unwrap();
        let script = r#"cp "$PROGRAM" quorate
            ldd quorate | grep -o '/[^ ]*' | tar -chf - -T - | docker import - "$QUORATE_IMAGE-base"
            docker build --quiet --build-arg BASE="$QUORATE_IMAGE-base" --tag "$QUORATE_IMAGE" ."#;
        project.shell(script).ok();
        project
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let logs = if std::thread::panicking() { "docker-compose logs --tail 30" } else { ":" };
        let images = r#""$QUORATE_IMAGE" "$QUORATE_IMAGE-base""#;
        drop(
            self.shell(&format!(
                "{logs} >&2; docker-compose down --timeout 0; docker rmi {images}"
            )),
        );
    }
}

#[test]
fn composed_nodes_serve_through_a_stop_a_disconnection_and_a_rolling_restart() {
    let project = Project::build();
    let nodes = "--node node-1:7401 node-2:7401 node-3:7401 node-4:7401";
    project
        .site
        .run(&format!("init --dir cluster {nodes} --set listen=0.0.0.0:7401 --ca-allow localhost"))
        .ok();
    // The first one's name does not resolve until it starts, and the others dial it.
    project.shell("mkdir cluster/gateway; docker-compose up -d node-2 node-3 node-4").ok();
    project.cli("credential add gateway --observe --out gateway/client.toml");
    let chain = project.cli("ca issue --name localhost --new-key gateway/key.pem");
    fs::write(project.site.path("cluster/gateway/chain.pem"), chain).unwrap();
    let token = project.cli("credential add app --write app/ --token");
    project.shell("docker-compose up -d").ok();
    project.cli("status --up");

    let curl = |rest: &str| {
        let url = format!("https://localhost:{}", project.site.port(0));
        project.shell(&format!("curl -fsS --noproxy '*' --cacert cluster/ca/root.pem -H 'Authorization: Bearer {token}' {url}{rest}"))
    };
    wait_until("the gateway is ready", || curl("/readyz").code == Some(0));
    let mut sums = 1..;
    let mut serve_after = |script: &str| {
        project.shell(script).ok();
        assert_eq!(
            curl("'/v1/kv/app/count?add=1&timeout=50s' -X POST").json(),
            sums.next().unwrap(),
            "{script}"
        );
    };
    let is_whole = || wait_until("all are up", || curl("/v1/status").json()["health"] == "ok");
    serve_after("docker-compose stop node-2");
    serve_after("docker-compose start node-2");
    is_whole();

    let (network, first) = (format!("{}_default", project.name), "$(docker-compose ps -q node-1)");
    let address = || {
        project.shell(&format!("docker inspect -f '{{{{range .NetworkSettings.Networks}}}}{{{{.IPAddress}}}}{{{{end}}}}' {first}")).ok()
    };
    let old_address = address();
    serve_after(&format!("docker network disconnect {network} {first}"));
    // Another container takes its address meanwhile.
    project.shell("docker-compose run -d cli kv watch app/").ok();
    serve_after(&format!("docker network connect --alias node-1 {network} {first}"));
    assert_ne!(address(), old_address);
    is_whole();

    for node in [2, 3, 4, 1] {
        serve_after(&format!("docker-compose restart node-{node}"));
        is_whole();
    }
}
