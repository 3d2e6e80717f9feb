"""The comparison's two plots, by gnuplot."""

import subprocess
from pathlib import Path
from typing import NamedTuple

COLOURS = ["#0b6e99", "#b35c00"]


class Point(NamedTuple):
    offered: float
    p50_ms: float
    p99_ms: float


def draw(script: list[str], height: int, file: Path) -> None:
    terminal = f"set terminal svg size 760,{height} font 'sans-serif,13' background 'white'"
    drawn = subprocess.check_output(["gnuplot"], input="\n".join([terminal, *script, ""]).encode())
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(drawn)


def draw_ratios(ratios: dict[str, float], file: Path) -> None:
    rows = [f'"{label}" {ratio}' for label, ratio in ratios.items()]
    bars = f"with boxxyerror lc '{COLOURS[0]}'"
    script = [
        *("$rows << END", *rows, "END"),
        "set title 'Throughput of four Quorate nodes, as a multiple of three etcd members'",
        f"set xrange [0:{1.15 * max(ratios.values())}]; set yrange [{len(rows) - 0.4}:-0.6]",
        "unset key; set style fill solid; set ytics scale 0; set border 3; set xtics nomirror",
        "set arrow from 1, graph 0 to 1, graph 1 nohead dashtype 2 front",
        f"plot $rows using 2:0:(0):2:($0 - 0.3):($0 + 0.3):ytic(1) {bars}, "
        "$rows using 2:0:(sprintf('  %.1f', $2)) with labels left",
    ]
    draw(script, 320, file)


def draw_latency(curves: dict[str, list[Point]], file: Path) -> None:
    script, lines = [], []
    for (name, points), colour in zip(curves.items(), COLOURS, strict=True):
        script += [f"${name} << END", *(" ".join(map(str, it)) for it in points), "END"]
        for column, title, style in ((2, "median", "pt 7"), (3, "99th percentile", "pt 6 dt 2")):
            line = f"with linespoints {style} ps 0.6 lw 2 lc '{colour}' title '{name}, {title}'"
            lines.append(f"${name} using 1:{column} {line}")
    script += [
        "set title 'Latency of 128-byte writes in an open loop'",
        "set xlabel 'writes offered a second'; set ylabel 'milliseconds'",
        "set logscale xy; set grid; set key top left reverse Left; set format x '%.0f'",
        f"plot {', '.join(lines)}",
    ]
    draw(script, 420, file)
