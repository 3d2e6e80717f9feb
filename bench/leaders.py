#!/usr/bin/env python3
"""Measures four Quorate nodes whose first leader is slow or censors, beside four honest ones.

The three take turns on fresh clusters. Each run includes the time under the faulty leader, and the
change to the next. It needs Linux and cargo.
"""

import statistics

from clusters import IN_FLIGHT, Quorate, Report, run, running

RUNS = 3
SECONDS = 5


class Slow(Quorate):
    options = ("--fault", "1=slow")


class Censoring(Quorate):
    options = ("--fault", "1=censor")


def measure(kind: type[Quorate]) -> Report:
    with running(kind) as cluster:
        return cluster.load(IN_FLIGHT, SECONDS) | {"epoch": cluster.epochs_ended()}


def main() -> None:
    kinds = {"honest": Quorate, "slow": Slow, "censors": Censoring}
    runs: dict[str, list[Report]] = {name: [] for name in kinds}
    for _ in range(RUNS):
        for name, kind in kinds.items():
            runs[name].append(measure(kind))

    rates = {name: statistics.median(r["ops_per_second"] for r in runs[name]) for name in kinds}
    print("| First leader | Writes per second | Of honest | Slowest write (ms) | Epochs ended |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, rate in rates.items():
        slowest = max(r["max_ms"] for r in runs[name])
        epochs = ", ".join(str(r["epoch"]) for r in runs[name])
        print(f"| {name} | {rate:,.0f} | {rate / rates['honest']:.0%} | {slowest:.0f} | {epochs} |")


if __name__ == "__main__":
    run(main)
