"""Biomass X, glucose S and ethanol P in g/L, under a dilution rate D in 1/h and a feed Sf.

The paper prints no kinetic constants. These are the values commonly quoted for Henson and
Seborg's model, which reproduce its operating point.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxest as je

SAMPLE_TIME = 0.25
STATES, OUTPUTS = ("X", "S", "P"), ("glucose", "ethanol")
CONSTANTS = {
    "Y": 0.4,
    "alpha": 2.2,
    "beta": 0.2,
    "mu_m": 0.48,
    "P_m": 50.0,
    "K_m": 1.2,
    "K_i": 22.0,
}
TRUE_START, TRUE_START_VARIANCES = (7.5306, 2.5723, 26.6109), (0.495e-3, 0.577e-3, 0.386e-3)
TRUE_Q, TRUE_R = (11.1e-3, 0.7e-3, 139.2e-3), (5.6e-3, 15.6e-3)
GUESSED_START, GUESSED_Q, GUESSED_R = (7.7417, 2.6444, 27.3570), (1.5, 0.2, 15.0), (0.01, 0.03)


def rates(x: Any, u: Any, p: Any) -> Array:
    biomass, glucose, ethanol = x
    mu = p.mu_m * (1 - ethanol / p.P_m) * glucose / (p.K_m + glucose + glucose**2 / p.K_i)
    return jnp.stack(
        [
            (mu - u.D) * biomass,
            u.D * (u.Sf - glucose) - mu * biomass / p.Y,
            (p.alpha * mu + p.beta) * biomass - u.D * ethanol,
        ]
    )


def runge_kutta(x: Array, u: Any, p: Any) -> Array:
    """One classical step over a sample, which is within 2e-7 of the exact solution."""
    h = SAMPLE_TIME
    k1 = rates(x, u, p)
    k2 = rates(x + h / 2 * k1, u, p)
    k3 = rates(x + h / 2 * k2, u, p)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3, u, p))


def drift(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return dict(zip(STATES, rates([x.X, x.S, x.P], u, p), strict=True))


def step(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return dict(zip(STATES, runge_kutta(jnp.stack([x.X, x.S, x.P]), u, p), strict=True))


def observe(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return {"glucose": x.S, "ethanol": x.P}


def true_model(*, continuous: bool = False) -> je.Model:
    """The plant, with its noise per sample; or, if `continuous`, the same variance as diffusion."""
    starts = zip(STATES, TRUE_START, np.sqrt(TRUE_START_VARIANCES), strict=True)
    model = je.Model(
        step=step,
        dt=SAMPLE_TIME,
        observe=observe,
        inputs=("D", "Sf"),
        initial={name: je.Normal(mean, sd) for name, mean, sd in starts},
        params=CONSTANTS,
        process_noise=dict(zip(STATES, np.sqrt(TRUE_Q), strict=True)),
        measurement_noise=dict(zip(OUTPUTS, np.sqrt(TRUE_R), strict=True)),
    )
    diffusion = dict(zip(STATES, np.sqrt(np.array(TRUE_Q) / SAMPLE_TIME), strict=True))
    return (
        model.replace(step=None, dt=None, drift=drift, process_noise=diffusion)
        if continuous
        else model
    )


def guessed_model(*, full_q: bool = False) -> je.Model:
    """The paper's guesses as `Param`s: initial means, a diagonal R, and a diagonal or full Q."""

    def free(names: tuple[str, ...], variances: tuple[float, ...]) -> dict[str, je.Param]:
        return {name: je.Param(v**0.5) for name, v in zip(names, variances, strict=True)}

    return true_model().replace(
        initial={
            n: je.Normal(je.Param(m), 0.5**0.5) for n, m in zip(STATES, GUESSED_START, strict=True)
        },
        process_noise=je.Covariance(STATES, je.Param(np.diag(GUESSED_Q)))
        if full_q
        else free(STATES, GUESSED_Q),
        measurement_noise=free(OUTPUTS, GUESSED_R),
    )
