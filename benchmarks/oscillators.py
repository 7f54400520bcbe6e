"""How often a fit of an oscillator finds the optimum from a poor start."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxest as je

from .harness import seconds, table, verdict

TRIALS = 40


def _model(drift: Any, initial: dict[str, Any], seen: str, sd: float, **truth: float) -> je.Model:
    return je.Model(
        drift=drift,
        observe=lambda t, x, u, p: {name: x[name] for name in seen},
        initial=initial,
        params={name: je.Param(value, lower=0) for name, value in truth.items()},
        measurement_noise=dict.fromkeys(seen, sd),
    )


def _neuron(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"V": p.c * (x.V - x.V**3 / 3 + x.R), "R": -(x.V - p.a + p.b * x.R) / p.c}


def _hunt(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"H": (p.a - p.b * x.L) * x.H, "L": (p.d * x.H - p.c) * x.L}


def _lorenz(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"X": p.s * (x.Y - x.X), "Y": x.X * (p.r - x.Z) - x.Y, "Z": x.X * x.Y - p.b * x.Z}


def systems() -> Iterator[tuple[str, je.Model, np.ndarray]]:
    """Each at its true values, with about ten periods of 20 rows."""
    rates, start = {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024}, {"H": 34.0, "L": 5.9}
    neuron = _model(_neuron, {"V": -1.0, "R": 1.0}, "V", 0.2, a=0.2, b=0.2, c=3.0)
    yield "FitzHugh-Nagumo, its voltage measured", neuron, np.linspace(0, 90, 201)
    yield "Predator and prey", _model(_hunt, start, "HL", 3.0, **rates), np.linspace(0, 100, 201)
    yield (
        "The prey alone measured",
        _model(_hunt, start, "H", 3.0, **rates),
        np.linspace(0, 100, 201),
    )
    free = {name: je.Param(value) for name, value in zip("XYZ", (-5.0, -6.0, 22.0), strict=True)}
    lorenz = _model(_lorenz, free, "X", 1.0, s=10.0, r=28.0, b=8 / 3)
    yield "Lorenz's chaos, one state measured", lorenz, np.linspace(0, 8, 201)


def _rows() -> Iterator[tuple[Any, ...]]:
    for name, truth, time in systems():
        random, found, taken = np.random.default_rng(0), np.zeros(2), []
        for trial in range(TRIALS):
            data = je.simulate(truth, time, key=trial).data
            optimum = je.fit(truth, data).loss
            values = {k: v * 3 ** random.uniform(-1, 1) for k, v in truth.free_values().items()}
            for side, optimizer in enumerate([je.MultipleShooting(), None]):
                given = truth.with_values(values), data
                time_taken, fit = seconds(lambda g=given, o=optimizer: je.fit(*g, optimizer=o))
                found[side] += fit.loss < optimum + 0.01
                taken.append(time_taken)
        shares = 100 * found / TRIALS
        yield name, *shares, np.median(taken[::2]), verdict("80", shares[0] >= 80)


def from_poor_starts() -> None:
    warnings.simplefilter("ignore")
    header = "", "`MultipleShooting()`, %", "The default, %", "Seconds each", "Target"
    table(f"The optimum, in {TRIALS} trials from within a factor of 3", header, _rows())
