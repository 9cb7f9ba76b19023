# SPDX-License-Identifier: GPL-2.0
"""The table that is printed as results come in, and the chart."""

import math
import statistics
from collections.abc import Sequence
from pathlib import Path

TICKS = ("0.1 ms", "1 ms", "10 ms", "100 ms", "1 s", "10 s", "100 s")
# Medians in seconds, by what was measured and then by system.
medians: dict[str, dict[str, float]] = {}


def percentile(samples: Sequence[float], percent: float) -> float:
    return sorted(samples)[math.ceil(len(samples) * percent / 100) - 1]


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def row(name: str, value: str) -> None:
    print(f"  {name:52} {value}", flush=True)


def times(what: str, system: str, samples: Sequence[float]) -> float:
    """Returns the median."""
    median = medians.setdefault(what, {})[system] = statistics.median(samples)
    row(system, f"p50 {duration(median):10}p90 {duration(percentile(samples, 90)):10}"
        f"p99 {duration(percentile(samples, 99)):10}of {len(samples)}")
    return median


def target(name: str, value: float, most: float = math.inf, least: float = -math.inf) -> None:
    goal = f"at most {most:.4g}" if most < math.inf else f"at least {least:.4g}"
    verdict = "met" if least <= value <= most else "MISSED"
    row(f"target: {name}", f"{value:<10.4g}{goal:18}{verdict}")


def chart(path: Path, groups: Sequence[str]) -> None:
    """Dots on one logarithmic axis, from 0.1 ms to 100 s."""
    def x(seconds: float) -> float:
        return 250 + 72 * (math.log10(seconds) + 4)

    marks, y = [], 30
    for group in groups:
        y += 32
        marks.append(f'<text x="10" y="{y}" font-weight="bold">{group}</text>')
        for system, seconds in medians[group].items():
            y += 20
            colour = "#0b6bcb" if system.startswith("klease") else "#777"
            marks += [f'<text x="20" y="{y}">{system}</text>',
                      f'<circle cx="{x(seconds):.0f}" cy="{y - 4}" r="6" fill="{colour}"/>',
                      f'<text x="{x(seconds) + 11:.0f}" y="{y}">{duration(seconds)}</text>']
    grid = [f'<path d="M{x(10 ** power):.0f} 42V{y + 10}" stroke="#e4e4e4"/><text fill="#555" '
            f'x="{x(10 ** power):.0f}" y="{y + 26}" text-anchor="middle">{label}</text>'
            for power, label in enumerate(TICKS, -4)]
    path.write_text("\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="740" height="{y + 40}" '
        'font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        '<text x="10" y="24">Medians in three guests; logarithmic, and left is faster</text>',
        *grid, *marks, "</svg>\n"]))
