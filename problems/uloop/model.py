"""Liquid circulates from a stirred top tank through a gas-liquid pipe, in m, h and kg.

The pipe's cells `C` hold biomass, methanol, dissolved oxygen and gaseous oxygen; the `tank`
holds the first three. The inputs are the feeds of water, methanol and gas, in m3/h.
"""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxest as je

LENGTH, AREA, TANK_VOLUME = 12.0, 0.03, 0.25
SENSORS = {"O at 4 m": 4, "O at 7 m": 7, "O at 10 m": 10}
DRIFTING = {
    "mu_max": (0.37, 2, 0.04),
    "gamma_S": (1.78, 2, 0.1),
    "gamma_O": (0.78, 2, 0.1),
    "C_FS": (792, 0.5, 10),
}
"""The mean, the rate of reversion and the noise of each parameter that drifts."""
CONSTANTS = {
    "F_R": 100.0,
    "dispersion": 180.0,
    "kLa": 720.0,
    "solubility": 8.314 * 318.15 / (0.031999 * 3.5e6),
    "C_FO": 4.0,
    "K_S": 0.021,
    "K_I": 0.38,
    "K_O": 6.4e-5,
}


def reaction(c: Array, p: Any) -> Array:
    """The rates of biomass, methanol and oxygen, for concentrations along the last axis.

    The absolute values remove poles just below zero, where a noisy estimate can stray.
    """
    biomass, methanol, oxygen = c[..., 0], c[..., 1], c[..., 2]
    feeding = methanol / (p.K_S + jnp.abs(methanol) + methanol**2 / p.K_I)
    growth = p.mu_max * feeding * oxygen / (p.K_O + jnp.abs(oxygen)) * biomass
    return jnp.stack([growth, -p.gamma_S * growth, -p.gamma_O * growth], axis=-1)


def drift(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    c, width = x.C, LENGTH / len(x.C)
    liquid = p.F_R + u.F_S + u.F_W
    speed, gas_share = (liquid + u.F_G) / AREA, u.F_G / (u.F_G + liquid)
    mixed = (p.F_R * x.tank + jnp.array([0.0, 1.0, 0.0]) * u.F_S * p.C_FS) / liquid
    upstream = jnp.concatenate([jnp.append(mixed, p.C_FO)[None], c])
    flux = speed * upstream - jnp.pad(p.dispersion * (c[1:] - c[:-1]) / width, ((1, 1), (0, 0)))
    transfer = p.kLa * (p.solubility * c[:, 3] - c[:, 2])
    exchange = jnp.outer(transfer, jnp.array([0, 0, 1 / (1 - gas_share), -1 / gas_share]))
    return {
        "C": (flux[:-1] - flux[1:]) / width + jnp.pad(reaction(c, p), ((0, 0), (0, 1))) + exchange,
        "tank": liquid / TANK_VOLUME * (c[-1, :3] - x.tank) + reaction(x.tank, p),
    }


def observe(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    cells = len(x.C)
    return {name: x.C[int(np.ceil(z * cells / LENGTH)) - 1, 2] for name, z in SENSORS.items()}


def reactor(cells: int = 20) -> je.Model:
    """The reactor with constant parameters: four states per cell, and three in the tank."""
    if not isinstance(cells, numbers.Integral) or cells < 2:
        raise je.InputError(f"cells must be a whole number of at least 2, not {cells!r}.")
    return je.Model(
        drift=drift,
        observe=observe,
        inputs=("F_W", "F_S", "F_G"),
        initial={
            "C": je.Normal(np.tile([0.1, 0, 0, 0], (cells, 1)), 0.01),
            "tank": je.Normal([0.1, 0, 0], 0.01),
        },
        params={name: mean for name, (mean, _, _) in DRIFTING.items()} | CONSTANTS,
        measurement_noise=dict.fromkeys(SENSORS, 0.01),
    )


def reactor_with_drift(cells: int = 20) -> je.Model:
    """The reactor with its four drifting parameters as states: 87 in all, for 20 cells."""
    model = reactor(cells)
    for name, (_, reversion, noise) in DRIFTING.items():
        model = je.track(model, name, sd=0.01, noise=noise, reversion=reversion)
    return model.replace(bounds=dict.fromkeys(("C", "tank", *DRIFTING), (0, None)))
