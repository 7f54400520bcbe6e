"""A tubular reactor by the method of lines, beside SciPy's banded solver and finite differences."""

import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import jaxest as je

from .harness import seconds, table, verdict

TIMES = 0.05 * np.arange(60)


def rates(c: Any, dispersion: Any, k: Any, xp: Any) -> Any:
    """Convection, dispersion and a reaction of second order, with `k` by zone."""
    cells = len(c)
    flux = xp.concatenate([xp.ones(1), c[:-1] - dispersion * cells * xp.diff(c), c[-1:]])
    return -cells * xp.diff(flux) - xp.repeat(k, cells // len(k)) * c**2


class Reactor:
    """It starts empty. With one zone it has two sensors, and otherwise one in each zone."""

    def __init__(self, cells: int, zones: int) -> None:
        self.cells, self.start = cells, np.r_[0.05, np.full(zones, 0.5)]
        self.sensors = np.linspace(0, cells, max(zones, 2) + 1, dtype=int)[1:] - 1
        self.sd = 0.01 if zones == 1 else 0.001
        clean = self.path(np.r_[0.02, 1.2 + 0.3 * np.sin(np.arange(zones) / 8)])
        self.measured = clean + self.sd * np.random.default_rng(0).normal(size=clean.shape)

    def path(self, values: np.ndarray) -> np.ndarray:
        def field(c: np.ndarray, _: float) -> np.ndarray:
            return rates(c, values[0], values[1:], np)

        options = {"ml": 1, "mu": 1, "rtol": 1e-8, "atol": 1e-10, "mxstep": 100_000}
        return odeint(field, np.zeros(self.cells), TIMES, **options)[:, self.sensors]

    def by_scipy(self) -> np.ndarray:
        def residuals(values: np.ndarray) -> np.ndarray:
            return (self.path(values) - self.measured).ravel()

        return least_squares(residuals, self.start, bounds=(0, np.inf), diff_step=1e-4).x

    def by_jaxest(self) -> np.ndarray:
        model = je.Model(
            drift=lambda t, x, u, p: {"C": rates(x.C, p.D, p.k, jnp)},
            observe=lambda t, x, u, p: {"C": x.C[self.sensors]},
            initial={"C": np.zeros(self.cells)},
            params={"D": je.Param(self.start[0], lower=0), "k": je.Param(self.start[1:], lower=0)},
            measurement_noise={"C": self.sd},
        )
        columns = {f"C[{index}]": column for index, column in enumerate(self.measured.T)}
        self.fit = je.fit(model, je.Data(TIMES, columns))
        str(self.fit)
        return np.r_[self.fit.estimates["D"], self.fit.estimates["k"]]


def one_fit(cells: int, zones: int) -> None:
    """Print the seconds of SciPy's fit, of the first one by jaxest and of its second."""
    reactor = Reactor(cells, zones)
    (theirs, right), (first, found) = seconds(reactor.by_scipy), seconds(reactor.by_jaxest)
    squares = [np.sum((reactor.path(own) - reactor.measured) ** 2) for own in (found, right)]
    if squares[0] > squares[1] + 0.01 * reactor.sd**2:
        raise SystemExit("Reactor: by SciPy's own solver, jaxest's fit is the worse.")
    print(json.dumps([theirs, first, seconds(reactor.by_jaxest)[0]]))


def against_scipy() -> None:
    header = "Cells", "Unknowns", "SciPy, s", "jaxest, s", "Again, s", "Target"
    table("A reactor, fitted and printed in a new process", header, _rows())


def _rows() -> Iterator[tuple[Any, ...]]:
    def run(cells: int, zones: int) -> list[float]:
        code = f"from benchmarks.reactor import one_fit; one_fit({cells}, {zones})"
        return json.loads(subprocess.check_output([sys.executable, "-c", code]))

    small, zoned, large = run(200, 1), run(200, 50), run(2000, 1)
    yield 200, 2, *small, verdict("5 times SciPy's time", small[1] <= 5 * small[0])
    yield 200, 51, *zoned, verdict("a fifth of SciPy's time", zoned[1] <= zoned[0] / 5)
    yield 2000, 2, *large, verdict("10 times that of 200 cells", large[1] <= 10 * small[1])
