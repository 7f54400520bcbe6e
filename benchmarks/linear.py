"""Linear models, on which every filter gives the exact likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg

import jaxest as je

from . import peers
from .harness import Contender, race
from .models import linear_map, random_model


def _matrices(model: je.Model) -> list[np.ndarray]:
    a, c = np.asarray(model.params.A), np.asarray(model.params.C)
    return [a, c, 0.3**2 * np.eye(len(a)), np.eye(len(c))]


def gaps() -> None:
    for states, outputs, rows, target in (
        (4, 2, 5000, 4),
        (10, 3, 2048, 1),
        (30, 5, 1024, 1),
        (100, 10, 256, 1),
    ):
        _gaps(states, outputs, rows, target)


def _gaps(states: int, outputs: int, rows: int, target: float) -> None:
    """dynamax and cuthbert take no gaps."""
    model = random_model(states, outputs)
    measured = np.array(je.simulate(model, np.arange(rows), key=0).outputs["y"])
    measured[np.random.default_rng(1).uniform(size=measured.shape) < 0.2] = np.nan
    data = je.Data(np.arange(rows), {"y": measured})
    race(
        f"Linear model, {states} states, {outputs} outputs, a fifth of the values missing",
        "sample",
        rows,
        lambda: je.log_likelihood(model, data),
        Contender("statsmodels", peers.statsmodels(_matrices(model), measured), target),
    )


def continuous() -> None:
    """A linear drift against the same model, discretised by SciPy."""
    base, rows, period = random_model(4, 2), 5000, 0.1
    a, c, q, r = _matrices(base)
    a = a - np.eye(4)
    model = base.replace(step=None, drift=linear_map).with_values({"A": a})
    blocks = scipy.linalg.expm(np.block([[-a, q], [0 * a, a.T]]) * period)
    matrices = [blocks[4:, 4:].T, c, blocks[4:, 4:].T @ blocks[:4, 4:], r]
    data = je.simulate(model, period * np.arange(rows), key=0).data
    race(
        "Linear drift, 4 states, 2 outputs",
        "sample",
        rows,
        lambda: je.log_likelihood(model, data),
        Contender("statsmodels, no shortcut", peers.statsmodels(matrices, data["y"], False)),
    )


def sizes() -> None:
    for states, outputs, rows in (10, 3, 2048), (30, 5, 1024), (100, 10, 256):
        _size(states, outputs, rows)


def _size(states: int, outputs: int, rows: int) -> None:
    model = random_model(states, outputs)
    data = je.simulate(model, np.arange(rows), key=0).data
    arrays = jax.device_put([*_matrices(model), np.asarray(data["y"])])

    def in_jax(peer: Callable[..., Any]) -> Callable[[], Any]:
        @jax.jit
        def value(a: Any, c: Any, q: Any, r: Any, measured: Any) -> Any:
            start = np.zeros(states), np.eye(states)
            flat = peers.Flat(lambda x, _: a @ x, lambda x: c @ x, *start, q, r)
            return peer(flat, np.zeros((rows, 1)), measured)

        return lambda: value(*arrays)

    race(
        f"Linear model, {states} states, {outputs} outputs",
        "sample",
        rows,
        lambda: je.log_likelihood(model, data),
        Contender("statsmodels", peers.statsmodels(_matrices(model), data["y"])),
        Contender("without its shortcut", peers.statsmodels(_matrices(model), data["y"], False), 1),
        Contender("dynamax", in_jax(peers.dynamax), 1),
        Contender("cuthbert", in_jax(peers.cuthbert), 1),
    )
