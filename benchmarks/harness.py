"""Timing several ways to get one answer, after checking that they do get it."""

import dataclasses
import resource
import sys
import time
from collections.abc import Callable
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
    firsts, answers = zip(*(seconds(contender.call) for contender in field), strict=True)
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
    print(f"\n### {title}\n")
    print(f"| | {prefix} per {unit} | Compile, s | Differs by | jaxest is faster by | Target |")
    print("|---|--:|--:|--:|--:|---|")
    for contender, first, fastest, cost, gap in zip(field, firsts, best, each, gaps, strict=True):
        ratio, target = cost / each[0], contender.target
        verdict = "" if target is None else f"{target:g}: {'met' if ratio >= target else 'MISSED'}"
        cells = (
            contender.name,
            figure(cost * scale),
            f"{max(first - fastest, 0):.1f}",
            gap,
            figure(ratio),
            verdict,
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def peak_memory() -> float:
    """The most memory that this process has held, in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)
