"""Models that several benchmarks use. They must also build in the last release."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxest as je


def linear_map(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"x": p.A @ x.x}


def _observe(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"y": p.C @ x.x}


def random_model(states: int, outputs: int) -> je.Model:
    """Dense, stable dynamics, with noise on every state."""
    random = np.random.default_rng(0)
    a = 0.9 * np.linalg.qr(random.normal(size=(states, states)))[0]
    return je.Model(
        step=linear_map,
        observe=_observe,
        initial={"x": je.Normal(np.zeros(states), 1)},
        params={"A": a, "C": random.normal(size=(outputs, states))},
        process_noise={"x": 0.3},
        measurement_noise={"y": 1.0},
    )


def _culture(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    """A chemostat whose growth rate is a network with one hidden layer and three weights a unit."""
    mu = (
        0.4
        * x.S
        / (1 + x.S)
        * (1 + jnp.mean(p.out * jnp.tanh(p.into * x.S + p.bias)))
        * jnp.exp(p.level)
    )
    return {"X": (mu - u.D) * x.X, "S": u.D * (10 - x.S) - mu * x.X / 0.5}


def _both(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"biomass": x.X, "substrate": x.S}


def neural_chemostat(units: int) -> tuple[je.Model, je.Data]:
    dilution = je.signals.prbs(96, hold=8, levels=(0.1, 0.3), shift=5)
    inputs = je.Data(np.arange(96) / 2, {"D": dilution})
    weights = np.random.default_rng(units).uniform(0.2, 1, (3, units))
    params = dict(zip(("into", "bias", "out"), map(je.Param, weights), strict=True))
    model = je.Model(
        drift=_culture,
        observe=_both,
        inputs="D",
        initial={"X": 1.0, "S": 5.0},
        params=params | {"level": je.Param(0.1) if units > 1 else 0.1},
    )
    data = je.simulate(model.with_values({"level": -0.1}), inputs).data
    return model, data
