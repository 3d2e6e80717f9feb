#!/usr/bin/env python3
"""Measures four Quorate nodes at the usual size and at ten times it, and over time.

It needs Linux, cargo and wrk. Name parts to run only those: keys, connections, watchers, newcomer,
far, certificates (about a quarter of an hour), soak (half an hour).
"""

import json
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

from clusters import (
    IN_FLIGHT,
    Quorate,
    Report,
    data_bytes,
    free_ports,
    megabytes,
    quorate,
    run_parts,
    running,
)
from distance import FarApart

SECONDS = 5
SOAK_MINUTES = int(os.environ.get("BENCH_SOAK_MINUTES", "30"))


def summary(report: Report) -> str:
    latencies = ", ".join(f"{it} {report[f'{it}_ms']:.1f}" for it in ("p50", "p99", "p999", "max"))
    return f"{report['ops_per_second']:,.0f} a second; ms: {latencies}"


def memory(cluster: Quorate, field: str = "VmHWM") -> str:
    return f"{max(megabytes(pid, field) for pid in cluster.pids):.0f} MB"


def descriptors(pid: int) -> int:
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def restart_seconds(cluster: Quorate) -> float:
    """From starting a node that was killed until it is level with the others."""
    os.kill(cluster.pids[3], signal.SIGKILL)
    cluster.wait_until(lambda: not Path(f"/proc/{cluster.pids[3]}").exists())
    began = time.monotonic()
    cluster.pids[3] = cluster.serve("again", [quorate(), "node", "--dir", cluster.dir / "node-4"])
    cluster.ask("status", "--up", "--timeout", "1m")
    return time.monotonic() - began


def keys() -> None:
    for count in (100_000, 1_000_000):
        with running(Quorate) as cluster:
            each = f"--keys {round(count / IN_FLIGHT)}"
            for name, options in (("in turn", "--fill"), ("scattered", "--scatter")):
                report = cluster.load(IN_FLIGHT, SECONDS, f"{each} {options}")
                print(f"{count:,} keys, {name}: {summary(report)}; {memory(cluster)}")
            print(f"{count:,} keys: a restart takes {restart_seconds(cluster):.2f} s")


def connections() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    for count in (100, 1000):
        with running(Quorate) as cluster:
            print(f"{count:,} connections: {cluster.load_gateway(count, SECONDS):,.0f} a second")


def watchers() -> None:
    for count in (100, 1000):
        with running(Quorate) as cluster:
            report = cluster.load(IN_FLIGHT, SECONDS, f"--watchers {count}")
            print(f"{count:,} watchers: {summary(report)}; {memory(cluster)}")


def newcomer() -> None:
    values, size = 16 * 1000, 64_000
    with running(Quorate) as cluster:
        cluster.load(16, 0.1, f"--fill --keys {values // 16} --size {size}")
        token, folder = cluster.folder / "token", cluster.folder / "newcomer"
        token.write_text(cluster.ask("member", "add", f"127.0.0.1:{free_ports(1)}")["token"])
        subprocess.run([quorate(), "join", "--dir", folder, token], check=True, capture_output=True)
        writing = cluster.begin_load("--clients 32 --rate 200 --keys 1 --seconds 15")
        began = time.monotonic()
        pid = cluster.serve("newcomer", [quorate(), "node", "--dir", folder])
        cluster.ask("member", "wait")
        seconds, stored = time.monotonic() - began, values * size / 1e6
        print(f"a newcomer joins in {seconds:.1f} s, with {stored:,.0f} MB of values: ", end="")
        print(f"{stored / seconds:.0f} MB a second; it takes {megabytes(pid):.0f} MB")
        print(f"writes meanwhile: {summary(cluster.end_load(writing))}")


def far() -> None:
    with running(FarApart) as cluster:
        for clients in (1, IN_FLIGHT):
            report = cluster.load(clients, 2 * SECONDS)
            print(f"three continents, {clients} in flight: {summary(report)}")
        print(f"epochs ended: {cluster.epochs_ended()}")


def certificates() -> None:
    with running(Quorate) as cluster:
        issued = 0

        def issue(seconds: float) -> Report:
            nonlocal issued
            report: Report = cluster.ask("bench", "certificates", "--seconds", str(seconds))
            issued += int(report["ops"])
            return report

        for count in (0, 10_000, 100_000):
            while issued < count:
                issue(2 * SECONDS)
            print(
                f"{issued:,} certificates: {summary(issue(SECONDS))}; {memory(cluster)}", flush=True
            )
        print(f"a restart takes {restart_seconds(cluster):.2f} s")


def soak() -> None:
    with running(Quorate) as cluster:
        for minute in range(1, SOAK_MINUTES + 1):
            report = cluster.load(IN_FLIGHT, 60)
            figures = {
                "minute": minute,
                "writes": round(report["ops_per_second"]),
                "p99_ms": report["p99_ms"],
                "memory": memory(cluster, "VmRSS"),
                "descriptors": max(map(descriptors, cluster.pids)),
                "disk_mb": round(data_bytes(cluster.dir / "node-1") / 1e6),
                "epochs_ended": cluster.epochs_ended(),
            }
            print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    run_parts([keys, connections, watchers, newcomer, far, certificates, soak])
