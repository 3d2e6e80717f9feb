"""What the benchmarks share: clusters of Quorate and of etcd on loopback, and the loads on them."""

import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parent.parent
# The clusters' data goes here, so this is the disk that is measured.
SCRATCH = Path(os.environ.get("BENCH_DIR", ROOT / "target"))
IN_FLIGHT = 512
START_SECONDS = 60
SETTLE_SECONDS = 1
# The leader is struck this far into a run.
STRIKE_AT_SECONDS = 1

Command = list[str | Path]
Report = dict[str, float]


class BenchError(Exception):
    """The measurement cannot go on."""


class Cluster(ABC):
    """A running cluster. Whatever it starts ends when `stack` closes."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder, self.stack = folder, stack
        self.servers: list[subprocess.Popen[bytes]] = []
        self.pids: list[int] = []
        started = time.monotonic()
        self.start()
        self.start_seconds = time.monotonic() - started

    @abstractmethod
    def start(self) -> None:
        """Fills in `pids`, and returns once the cluster can serve."""

    @abstractmethod
    def leader(self) -> int:
        """The leader's index in `pids`."""

    @abstractmethod
    def load_command(self, *, leader_will_die: bool) -> Command:
        """A command that takes --clients and --seconds, and prints a report as JSON."""

    def serve(self, name: str, command: Command) -> int:
        # Settings in the environment would change what is measured.
        env = {k: v for k, v in os.environ.items() if not k.startswith(("ETCD_", "QUORATE_"))}
        with (self.folder / f"{name}.log").open("wb") as log:
            self.servers.append(self.spawn(command, stdout=log, stderr=log, env=env))
        return self.servers[-1].pid

    def spawn(self, command: Command, **options: Any) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, **options)
        self.stack.callback(stop, process)
        return process

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not is_ready():
            if time.monotonic() > deadline or any(s.poll() is not None for s in self.servers):
                logs = "".join(log.read_text()[-2000:] for log in self.folder.glob("*.log"))
                raise BenchError(f"{type(self).__name__} is not serving:\n{logs}")
            time.sleep(0.005)

    def begin_load(self, options: str, *, leader_will_die: bool = False) -> subprocess.Popen[bytes]:
        command = self.load_command(leader_will_die=leader_will_die)
        return self.spawn([*command, *options.split()], stdout=subprocess.PIPE)

    def end_load(self, generator: subprocess.Popen[bytes], *, may_fail: bool = False) -> Report:
        output, _ = generator.communicate()
        if generator.returncode != 0:
            raise BenchError(f"the load on {type(self).__name__} failed")
        report: Report = json.loads(output)
        if report["errors"] and not may_fail:
            raise BenchError(f"calls to a healthy {type(self).__name__} failed: {report}")
        return report

    def load(self, clients: int, seconds: float, options: str = "") -> Report:
        return self.end_load(self.begin_load(f"--clients {clients} --seconds {seconds} {options}"))

    def gap_ms(self, blow: signal.Signals, seconds: float) -> float:
        """The longest that one writer goes without a success, when the leader gets this signal."""
        leader = self.pids[self.leader()]
        generator = self.begin_load(f"--clients 1 --seconds {seconds}", leader_will_die=True)
        time.sleep(STRIKE_AT_SECONDS)
        os.kill(leader, blow)
        try:
            return self.end_load(generator, may_fail=True)["max_gap_ms"]
        finally:
            if blow == signal.SIGSTOP:
                os.kill(leader, signal.SIGCONT)


class Quorate(Cluster):
    options: tuple[str, ...] = ()

    def start(self) -> None:
        self.dir, self.port = self.folder / "cluster", free_ports(8)
        dev: Command = [quorate(), "dev", "--dir", self.dir, "--port", str(self.port)]
        self.serve("dev", [*dev, *self.options])
        self.wait_until(lambda: "\nready" in "\n" + (self.folder / "dev.log").read_text())
        self.pids = [int(file.read_text()) for file in sorted(self.dir.glob("node-*/pid"))]

    def ask(self, *words: str) -> Any:
        return json.loads(
            subprocess.check_output([quorate(), *words, "--json", "--config", self.dir])
        )

    def leader(self) -> int:
        return int(self.ask("status")["leader"]) - 1

    def epochs_ended(self) -> int:
        return int(self.ask("status")["epoch"])

    def load_gateway(self, connections: int, seconds: float) -> float:
        """Writes a second, by `wrk`."""
        options = f"-t1 -c{connections} -d{round(seconds)}s http://127.0.0.1:{self.port}"
        command: Command = ["wrk", "-s", ROOT / "bench/put.lua", *options.split()]
        said = subprocess.check_output(command, text=True)
        rate = re.search(r"Requests/sec:\s+([\d.]+)", said)
        if not rate or "Non-2xx" in said or "Socket errors" in said:
            raise BenchError(f"writes through the gateway failed:\n{said}")
        return float(rate[1])

    def load_command(self, *, leader_will_die: bool) -> Command:
        # The client talks to every node, so it needs no help when the leader dies.
        return [quorate(), "bench", "--json", "--config", self.dir]


class SevenNodes(Quorate):
    options = ("--byzantine", "2")


class Etcd(Cluster):
    def start(self) -> None:
        first = free_ports(6)
        self.urls = [f"http://127.0.0.1:{first + n}" for n in range(3)]
        peers = {f"member-{n}": f"http://127.0.0.1:{first + 3 + n}" for n in range(3)}
        for url, (name, peer) in zip(self.urls, peers.items(), strict=True):
            command: Command = ["etcd", "--name", name, "--data-dir", self.folder / name]
            command += ["--listen-client-urls", url, "--advertise-client-urls", url]
            command += ["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]
            command += ["--initial-cluster", ",".join(f"{n}={p}" for n, p in peers.items())]
            self.pids.append(self.serve(name, command))
        self.wait_until(lambda: all('"true"' in fetch(f"{url}/health") for url in self.urls))

    def leader(self) -> int:
        leads = ["\netcd_server_is_leader 1" in fetch(f"{url}/metrics") for url in self.urls]
        if True not in leads:
            raise BenchError("etcd has lost its leader")
        return leads.index(True)

    def load_command(self, *, leader_will_die: bool) -> Command:
        if not leader_will_die:
            return [etcd_load(), "--endpoint", self.urls[self.leader()]]
        # A follower drops the write that it had passed to a dead leader, so give up on it early.
        return [etcd_load(), "--endpoint", self.urls[self.leader() - 1], "--timeout", "100ms"]


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(timeout=3)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def fetch(url: str) -> str:
    """The page, or nothing if the server is not answering yet."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            url, None, 5
        ) as page:
            return bytes(page.read()).decode()
    except OSError:
        return ""


def free_ports(count: int) -> int:
    """The first of so many in a row, below those that outgoing connections are given."""
    for first in random.sample(range(10_000, 12_000), 100):
        try:
            for port in range(first, first + count):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", port))
        except OSError:
            continue
        return first
    raise BenchError("no ports are free between 10000 and 12000")


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def megabytes(pid: int, field: str = "VmHWM") -> float:
    """By default the most that it has ever had resident."""
    kibibytes = Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0]
    return int(kibibytes) * 1024 / 1e6


def data_bytes(folder: Path) -> int:
    return sum(f.stat().st_size for f in folder.rglob("*") if f.is_file() and f.suffix != ".log")


def build(package: Path) -> Path:
    """Builds the package's program, and returns where cargo put it."""
    command = ["cargo", "build", "--locked", "--release", "--bin", package.name]
    messages = subprocess.check_output(
        [*command, "--message-format=json-render-diagnostics"], cwd=package
    )
    programs = (json.loads(line).get("executable") for line in messages.splitlines())
    return Path(next(filter(None, programs)))


@cache
def quorate() -> Path:
    return Path(os.environ.get("BENCH_PROGRAM") or build(ROOT / "crates/quorate"))


@cache
def etcd_load() -> Path:
    return build(ROOT / "bench/etcd-load")


Kind = TypeVar("Kind", bound=Cluster)


@contextmanager
def running(kind: type[Kind]) -> Iterator[Kind]:
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="bench-", dir=SCRATCH))
        cluster = kind(Path(folder), stack)
        time.sleep(SETTLE_SECONDS)
        yield cluster


def run(main: Callable[[], None]) -> None:
    # By unwinding, which stops the clusters and removes their data.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (BenchError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted")


def run_parts(parts: list[Callable[[], None]]) -> None:
    """Runs those that the command line names, or all."""
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"error: {', '.join(unknown)} is not one of {', '.join(named)}")
    for name in sys.argv[1:] or named:
        run(named[name])
