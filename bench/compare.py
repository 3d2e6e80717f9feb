#!/usr/bin/env python3
"""Measures four Quorate nodes beside three etcd members, on this machine, and draws the plots.

Both are durable, on loopback and at their default settings, and one loop drives both. The two take
turns on fresh clusters, and each figure is the median of the runs. It needs Linux, cargo, etcd, wrk
and gnuplot (Debian: etcd-server wrk gnuplot-nox).
"""

import argparse
import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import plots
from clusters import (
    IN_FLIGHT,
    SCRATCH,
    BenchError,
    Cluster,
    Etcd,
    Quorate,
    SevenNodes,
    cpu_seconds,
    data_bytes,
    megabytes,
    quorate,
    run,
    running,
)

IDLE_SECONDS = 5
# Long enough for any election to end.
GAP_SECONDS = 4
RATES = [1000, 2000, 5000, 10_000, 20_000, 40_000, 60_000, 80_000, 100_000, 150_000, 200_000]
RATE = "ops_per_second"

Figures = dict[str, float]


class NoFastLane(Quorate):
    options = ("--set", "ordering.fast_lane=false")


def measure(kind: type[Cluster], seconds: float) -> Figures:
    found: Figures = {}
    with running(kind) as cluster:
        cpu, size = [cpu_seconds(pid) for pid in cluster.pids], data_bytes(cluster.folder)
        time.sleep(IDLE_SECONDS)
        spent = max(cpu_seconds(pid) - was for pid, was in zip(cluster.pids, cpu, strict=True))
        found["idle"] = 100 * spent / IDLE_SECONDS
        found["growth"] = data_bytes(cluster.folder) - size
        found["alone"] = cluster.load(1, seconds)["p50_ms"]
        found["few"] = found["gateway"] = cluster.load(64, seconds)[RATE]
        found["apart"] = cluster.load(64, seconds, "--apart")[RATE]
        if isinstance(cluster, Quorate):
            found["gateway"] = cluster.load_gateway(64, seconds)
        found["reads"] = cluster.load(IN_FLIGHT, seconds, "--reads --keys 100")[RATE]
        found["frozen"] = cluster.gap_ms(signal.SIGSTOP, GAP_SECONDS)
    with running(kind) as cluster:
        found["many"] = cluster.load(IN_FLIGHT, seconds)[RATE]
        found["memory"] = max(megabytes(pid) for pid in cluster.pids)
        found["scattered"] = cluster.load(IN_FLIGHT, seconds, "--scatter")[RATE]
    with running(kind) as cluster:
        found["killed"] = cluster.gap_ms(signal.SIGKILL, GAP_SECONDS)
        if isinstance(cluster, Quorate):
            found["dead"] = cluster.load(IN_FLIGHT, seconds)[RATE]
    with running(kind) as cluster:
        found["large"] = cluster.load(16, seconds, "--size 65536 --keys 100")[RATE]
    if kind is Quorate:
        for name, variant in (("laneless", NoFastLane), ("seven", SevenNodes)):
            with running(variant) as cluster:
                found[name] = cluster.load(IN_FLIGHT, seconds)[RATE]
    return found


def open_loop(kind: type[Cluster], seconds: float) -> list[plots.Point]:
    """Up to the first rate that it cannot keep up with."""
    points = []
    with running(kind) as cluster:
        for rate in RATES:
            report = cluster.load(2048, seconds, f"--rate {rate} --keys 100")
            points.append(plots.Point(rate, report["p50_ms"], report["p99_ms"]))
            if report[RATE] < 0.9 * rate:
                break
    return points


@dataclass(frozen=True)
class Target:
    words: str
    # Given Quorate's figure and the ratio.
    is_met: Callable[[float, float], bool]


def at_least(least: float) -> Target:
    return Target(f"ratio at least {least:g}", lambda _, ratio: ratio >= least)


def under(limit: float) -> Target:
    return Target(f"under {limit:g}", lambda figure, _: figure < limit)


@dataclass(frozen=True)
class Row:
    key: str
    label: str
    target: Target | None
    decimals: int = 0
    is_rate: bool = False


ROWS = [
    Row("many", f"writes a second, {IN_FLIGHT} in flight", at_least(10), is_rate=True),
    Row("scattered", "the same, to scattered keys", None, is_rate=True),
    Row("few", "writes a second, 64 in flight", at_least(5), is_rate=True),
    Row("apart", "the same, from 64 separate clients", at_least(1), is_rate=True),
    Row("gateway", "the same, through the HTTP gateway", at_least(3), is_rate=True),
    Row("reads", f"linearizable reads a second, {IN_FLIGHT} in flight", at_least(10), is_rate=True),
    Row("large", "64 KiB writes a second, 16 in flight", at_least(1), is_rate=True),
    Row(
        "alone", "median write, one client (ms)", Target("ratio at most 1", lambda _, r: r <= 1), 2
    ),
    Row("killed", "longest gap, leader killed (ms)", under(50)),
    Row("frozen", "longest gap, leader frozen (ms)", under(300)),
    Row("memory", f"peak memory of a node, {IN_FLIGHT} in flight (MB)", under(100)),
    Row("idle", "idle CPU of a node (% of a core)", under(1), 1),
    Row("growth", "idle disk growth (bytes)", under(1)),
]
# These are beside Quorate's own figure for the first of those.
OWN_ROWS = [
    Row("dead", "one node dead", at_least(0.8)),
    Row("laneless", "fast lane off", at_least(0.3)),
    Row("seven", "seven nodes", at_least(0.5)),
]


def line(row: Row, ours: float, other: float) -> str:
    ratio, verdict = ours / other if other else 0, ""
    if row.target:
        verdict = row.target.words + ("" if row.target.is_met(ours, ratio) else ": **missed**")
    figures = f"{ours:,.{row.decimals}f} | {other:,.{row.decimals}f}"
    return f"| {row.label} | {figures} | {f'{ratio:.2f}' if other else ''} | {verdict} |"


def print_tables(ours: Figures, etcd: Figures) -> None:
    rule = "| --- | ---: | ---: | ---: | --- |"
    print("| | Quorate | etcd | Ratio | Target |", rule, sep="\n")
    for row in ROWS:
        print(line(row, ours[row.key], etcd[row.key]))
    print("\n| Writes a second | | Four, with no fault | Ratio | Target |", rule, sep="\n")
    for row in OWN_ROWS:
        print(line(row, ours[row.key], ours["many"]))


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--runs", type=int, default=3, help="of each system (default: 3)")
    add("--seconds", type=float, default=5, help="of each load (default: 5)")
    add("--plots", type=Path, default=SCRATCH, help="the folder for them (default: target)")
    options = parser.parse_args()
    if options.runs < 1 or options.seconds < 1:
        parser.error("--runs and --seconds must be at least 1")
    return options


def main() -> None:
    options = parse_options()
    if missing := [name for name in ("etcd", "wrk", "gnuplot") if not shutil.which(name)]:
        raise BenchError(f"{', '.join(missing)} must be on the PATH; see --help")
    systems: dict[str, type[Cluster]] = {"Quorate": Quorate, "etcd": Etcd}
    runs: dict[str, list[Figures]] = {name: [] for name in systems}
    for number in range(1, options.runs + 1):
        for name, kind in systems.items():
            runs[name].append(measure(kind, options.seconds))
            print(f"run {number}, {name}: {json.dumps(runs[name][-1])}", file=sys.stderr)
    ours, etcd = (
        {key: statistics.median(it[key] for it in found) for key in found[0]}
        for found in runs.values()
    )
    version = subprocess.check_output(["etcd", "--version"], text=True).split()[2]
    print(f"{os.cpu_count()} cores, etcd {version}, ", end="")
    print(f"median of {options.runs} x {options.seconds:g} s\n")
    print_tables(ours, etcd)
    print(flush=True)
    subprocess.check_call([quorate(), "bench", "floor", "--dir", SCRATCH])

    ratios = {row.label: ours[row.key] / etcd[row.key] for row in ROWS if row.is_rate}
    plots.draw_ratios(ratios, options.plots / "throughput.svg")
    curves = {name: open_loop(kind, options.seconds) for name, kind in systems.items()}
    print(f"open loop: {curves}", file=sys.stderr)
    plots.draw_latency(curves, options.plots / "latency.svg")
    print(f"\nthroughput.svg and latency.svg are in {options.plots}")


if __name__ == "__main__":
    run(main)
