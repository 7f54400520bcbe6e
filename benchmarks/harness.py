"""Timing several ways to get one answer, after checking that they do get it."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass
class Contender:
    name: str
    call: Callable[[], Any]
    target: float | None = None
    """How many times as fast as this one jaxest should be."""
    units: float | None = None
    """If it does a different amount of work from jaxest."""
    agrees: Callable[[Any], bool] | None = None
    """In place of the comparison with jaxest's answer."""


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - began, answer


def first_call(call: Callable[[], Any]) -> tuple[float, Any, float]:
    """Seconds, the answer, and the most MB that the process held beyond what it held before.

    Only Linux can reset its record of the peak; elsewhere the last is NaN.
    """

    def held(field: str) -> float:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6

    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return *seconds(call), math.nan
    before = held("VmRSS")
    return *seconds(call), max(held("VmHWM") - before, 0)


def verdict(target: str, met: Any) -> str:
    return f"{target}: {'met' if met else 'MISSED'}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as soon as it is there."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def difference(answer: Any, reference: Any) -> float:
    """The largest difference in any leaf, relative to that leaf's largest entry."""
    pairs = zip(jax.tree.leaves(answer), jax.tree.leaves(reference), strict=True)
    return max(float(np.max(np.abs(np.asarray(a) - b)) / np.max(np.abs(b))) for a, b in pairs)


def race(
    title: str,
    unit: str,
    units: float,
    ours: Callable[[], Any],
    *peers: Contender,
    rtol: float = 1e-6,
) -> None:
    """Print one table. The calls take turns, so that a busy machine slows them all alike."""
    field = [Contender("jaxest", ours), *peers]
    firsts, answers, peaks = zip(*(first_call(contender.call) for contender in field), strict=True)
    gaps = ["-"]
    for peer, answer in zip(peers, answers[1:], strict=True):
        gap = None if peer.agrees else difference(answer, answers[0])
        if not (peer.agrees(answer) if peer.agrees else gap <= rtol):
            raise SystemExit(f"{title}: {peer.name} and jaxest disagree ({gap}).")
        gaps.append("checked" if gap is None else f"{gap:.0e}")
    rounds: list[list[float]] = []
    while len(rounds) < 2 or (len(rounds) < 25 and np.sum(rounds) < 4):
        rounds.append([seconds(contender.call)[0] for contender in field])
    best = np.min(rounds, axis=0)
    each = best / [contender.units or units for contender in field]
    scale, prefix = (1e6, "µs") if each[0] < 2e-4 else (1e3, "ms")
    rows = []
    for at, contender in enumerate(field):
        ratio, target = each[at] / each[0], contender.target
        cost = each[at] * scale, f"{max(firsts[at] - best[at], 0):.1f}", f"{peaks[at]:.0f}"
        outcome = "" if target is None else verdict(f"{target:g}", ratio >= target)
        rows.append((contender.name, *cost, gaps[at], ratio, outcome))
    costs = f"{prefix} per {unit}", "Compile, s", "Peak MB added"
    table(title, ("", *costs, "Differs by", "jaxest is faster by", "Target"), rows)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def peak_memory() -> float:
    """The most memory that this process has held, in GB; NaN on Windows."""
    if sys.platform == "win32":
        return math.nan
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)
