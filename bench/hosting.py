#!/usr/bin/env python3
"""Measures hosted servers beside the same servers reached directly, on this machine.

It needs Linux, cargo, Redis and omniORB (Debian: redis-server omniidl libomniorb4-dev g++ make).
Name parts to run only those: redis, lone, corba, failover, repair, idle, flat, hedged.
"""

import http.client
import json
import os
import random
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from clusters import ROOT, BenchError, Quorate, data_bytes, free_ports, run_parts, running

REDIS = ["redis-server", "--bind", "127.0.0.1", "--save", "", "--port"]
RUNS = 3


class Hosting(Quorate):
    def host(self, protocol: str, command: list[str], rest: str = "") -> int:
        port, file = free_ports(1), self.folder / "service.toml"
        file.write_text(
            f'name = "s"\nprotocol = "{protocol}"\nlisten = "127.0.0.1:{port}"\n'
            f"command = {json.dumps(command)}\n{rest}"
        )
        self.ask("service", "apply", str(file))
        self.wait_until(lambda: is_open(port))
        return port

    def copies(self) -> list[dict[str, Any]]:
        self.wait_until(lambda: self.ask("service", "list")[0]["protected"])
        return list(self.ask("service", "list")[0]["copies"])


class SevenNodes(Hosting):
    options = ("--byzantine", "2")


def is_open(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def sets_per_second(port: int, count: int) -> float:
    options = f"-p {port} -t set -c 64 -P 16 -r 100000 -n {count} --csv"
    report = subprocess.check_output(["redis-benchmark", *options.split()], text=True)
    return float(report.splitlines()[-1].split(",")[1].strip('"'))


def asker(port: int, request: bytes, ending: bytes) -> Callable[[], float]:
    """Each call makes one request on one connection, and returns its milliseconds."""
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def ask() -> float:
        began, reply = time.perf_counter(), b""
        connection.sendall(request)
        while ending not in reply:
            reply += connection.recv(4096)
            if not reply.startswith((b"+OK", b"HTTP/1.1 200")):
                raise BenchError(f"a request failed: {reply!r}")
        return 1000 * (time.perf_counter() - began)

    return ask


def plain_redis(cluster: Hosting) -> int:
    port = free_ports(1)
    cluster.serve("redis", [*REDIS, str(port)])
    cluster.wait_until(lambda: is_open(port))
    return port


def redis() -> None:
    with running(Hosting) as cluster:
        ports = {
            "voting": cluster.host("redis", [*REDIS, "{port}"]),
            "direct": plain_redis(cluster),
        }
        for name, port in ports.items():
            runs = sorted(round(sets_per_second(port, 300_000)) for _ in range(RUNS))
            print(f"SETs a second, {name}: {runs}")


def store_writer(cluster: Hosting) -> Callable[[], float]:
    put = b"PUT /v1/kv/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\n\r\nv"
    return asker(cluster.port, put, b"\r\n\r\n")


def lone() -> None:
    with running(Hosting) as cluster:
        askers = {
            "store write": store_writer(cluster),
            "voting SET": asker(cluster.host("redis", [*REDIS, "{port}"]), b"SET k v\r\n", b"\n"),
            "direct SET": asker(plain_redis(cluster), b"SET k v\r\n", b"\n"),
        }
        times: dict[str, list[float]] = {name: [] for name in askers}
        for _ in range(10):
            for name, ask in askers.items():
                times[name] += [ask() for _ in range(200)]
        for name, taken in times.items():
            print(f"a lone {name}: median {statistics.median(taken):.2f} ms")


def corba() -> None:
    built = ROOT / "target/bench-corba"
    shutil.copytree(ROOT / "crates/quorate/tests/clients/corba", built, dirs_exist_ok=True)
    make = ["make", "-j2", "CXXFLAGS=-O2", f"BANK={ROOT}/examples/corba-bank"]
    subprocess.check_output(make, cwd=built)
    server = [str(built / "probe_server"), "-ORBendPoint"]
    with running(Hosting) as cluster:
        rest, direct = f'idl = ["{built}/probe.idl"]\nobjects.Probe = "Probe"', free_ports(1)
        cluster.serve("probe", [*server, f"giop:tcp:127.0.0.1:{direct}"])
        hosted = cluster.host("iiop", [*server, "giop:tcp:127.0.0.1:{port}"], rest)
        write = store_writer(cluster)
        medians: dict[str, list[float]] = {"store write": []}
        for _ in range(10):
            medians["store write"].append(statistics.median(write() for _ in range(200)))
            for name, port in (("voting", hosted), ("direct", direct)):
                for call in ("three", "forty_three"):
                    reference = f"corbaloc::1.2@127.0.0.1:{port}/Probe"
                    said = subprocess.check_output(
                        [built / "client", reference, "time", call, "200"]
                    )
                    median = json.loads(said.splitlines()[0])["p50_ms"]
                    medians.setdefault(f"{name} {call}", []).append(median)
        for name, taken in medians.items():
            print(f"a lone {name}: median {statistics.median(taken):.3f} ms")


def failover() -> None:
    bank = [sys.executable, str(ROOT / "examples/bank/bank.py"), "--port", "{port}"]
    rest = 'style = "passive"\n[state]\nget = "GET /state"\nset = "PUT /state"'
    body = b'{"account": "a", "amount": 1}'
    head = b"POST /deposit HTTP/1.1\r\nHost: b\r\nContent-Length: %d\r\n\r\n" % len(body)
    for victim in ("copy", "node"):
        gaps = []
        for _ in range(RUNS):
            with running(Hosting) as cluster:
                ask = asker(cluster.host("http", bank, rest), head + body, b"}")
                primary, usual = cluster.copies()[0], statistics.median(ask() for _ in range(100))
                pid = primary["pid"] if victim == "copy" else cluster.pids[primary["node"] - 1]
                os.kill(pid, signal.SIGKILL)
                gaps.append(round(max(ask() for _ in range(200))))
        print(f"longest request when the primary's {victim} dies: {gaps} ms; else {usual:.1f} ms")


def repair() -> None:
    bank = [sys.executable, str(ROOT / "examples/bank/bank.py"), "--port", "{port}"]
    with running(Hosting) as cluster:
        cluster.host("http", bank, '[state]\nget = "GET /state"\nset = "PUT /state"')
        stream = http.client.HTTPConnection("127.0.0.1", cluster.port)
        stream.request("GET", "/v1/events?follow&kind=exited,protected")
        events, taken = stream.getresponse(), []
        events.readline()
        for _ in range(10):
            pid = cluster.copies()[0]["pid"]
            began = time.perf_counter()
            os.kill(pid, signal.SIGKILL)
            for kind in ("exited", "protected"):
                while json.loads(events.readline()).get("kind") != kind:
                    pass
                taken.append(round(1000 * (time.perf_counter() - began)))
        print(f"a killed copy is reported after {sorted(taken[::2])} ms")
        print(f"protection is back after {sorted(taken[1::2])} ms")


def idle() -> None:
    def seconds(pid: int) -> float:
        fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    with running(Hosting) as cluster:
        file = cluster.folder / "service.toml"
        for number in range(200):
            command = json.dumps([*REDIS, "{port}", "--hz", "1"])
            file.write_text(f'name = "s{number}"\nprotocol = "redis"\ncommand = {command}')
            cluster.ask("service", "apply", str(file))
        if sum(service["protected"] for service in cluster.ask("service", "list")) != 200:
            raise BenchError("not all services are protected")
        time.sleep(5)
        before = sum(map(seconds, cluster.pids))
        time.sleep(30)
        share = (sum(map(seconds, cluster.pids)) - before) / 30
        print(f"200 idle services of three copies cost the four nodes {share:.1%} of a core")


def flat() -> None:
    with running(Hosting) as cluster:
        port = cluster.host("redis", [*REDIS, "{port}"])
        options = f"-p {port} -t set -c 64 -r 10000 -d 64 -n 125000 -q"
        for step in range(1, 9):
            subprocess.check_output(["redis-benchmark", *options.split()])
            pages = [int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in cluster.pids]
            gateway = int(Path(f"/proc/{cluster.servers[0].pid}/statm").read_text().split()[1])
            disk = data_bytes(cluster.dir / "node-1/data") >> 20
            print(
                f"after {step * 125_000:>9,} requests: largest node {max(pages) >> 8} MiB, "
                f"gateway {gateway >> 8} MiB, a node's disk {disk} MiB"
            )


class Worker(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        time.sleep(max(0.0, random.gauss(0.1, 0.05)))
        self.send_response(204)
        self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        pass


def hedged() -> None:
    with running(SevenNodes) as cluster:
        worker = [sys.executable, str(Path(__file__).resolve()), "--work", "{port}"]
        port = cluster.host("http", worker, 'style = "hedged"\ncopies = 7')
        for within, probability in ((100, 0.5), (100, 0.9), (150, 0.9), (200, 0.9)):
            headers = {"Quorate-Deadline": f"{within}ms", "Quorate-Probability": str(probability)}
            late, copies, count = 0, 0, 150
            connection = http.client.HTTPConnection("127.0.0.1", port)
            for index in range(count):
                if index == count // 2:
                    os.kill(cluster.copies()[0]["pid"], signal.SIGKILL)
                began = time.perf_counter()
                connection.request("GET", "/", headers=headers)
                response = connection.getresponse()
                response.read()
                late += response.status != 204 or time.perf_counter() - began > within / 1000
                copies += int(response.getheader("Quorate-Copies", "0"))
            print(
                f"within {within} ms with probability {probability}: {late / count:.1%} late, "
                f"{copies / count:.1f} copies a request"
            )
            if late / count > 1 - probability:
                raise BenchError("more replies were late than was allowed")


def main() -> None:
    if sys.argv[1:2] == ["--work"]:
        ThreadingHTTPServer(("127.0.0.1", int(sys.argv[2])), Worker).serve_forever()
    run_parts([redis, lone, corba, failover, repair, idle, flat, hedged])


if __name__ == "__main__":
    main()
