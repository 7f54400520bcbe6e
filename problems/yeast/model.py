"""Amounts of biomass VX, glucose VS and ethanol VE in mol, under a feed G in mol/h.

The outputs are the rates of oxygen uptake, OUR, and CO2 production, CPR, in mol/h.
"""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxest as je

SAMPLE_TIME, SAMPLES, MAINTENANCE = 1 / 12, 121, 0.008
COMPOSITION = {
    "nx": 0.2,
    "ox": 0.5,
    "hx": 1.8,
    "Ygx1": 3.65 / 6,
    "Ygx2": 0.06,
    "Yes": 1.874 / 3,
    "Yex": 0.66,
}
"""The biomass formula, and the yields in C-mol per C-mol."""


def stoichiometry(**changes: Any) -> Any:
    """The coefficients of the three reactions, and `alpha`, the oxygen per biomass burnt.

    glucose + a O2 -> b biomass + c CO2
    glucose        -> g biomass + h CO2 + j ethanol
    ethanol + k O2 -> l biomass + m CO2
    """
    q = SimpleNamespace(**COMPOSITION | changes)
    electrons = 4 + q.hx - 2 * q.ox - 3 * q.nx
    b, g, j, from_ethanol = 6 * q.Ygx1, 6 * q.Ygx2, 3 * q.Yes, 2 * q.Yex
    return SimpleNamespace(
        a=(24 - electrons * b) / 4, b=b, c=6 - b, g=g, h=6 - g - 2 * j, j=j,
        k=(12 - electrons * from_ethanol) / 4, l=from_ethanol, m=2 - from_ethanol,
        alpha=electrons / 4,
    )  # fmt: skip


S = stoichiometry()


def metabolism(x: Any, p: Any) -> dict[str, Array]:
    """Specific rates under a ceiling on respiration, after Sonnleitner and Kaeppeli."""
    glucose, ethanol = x.VS / x.V, x.VE / x.V
    uptake = p.qs_max * glucose / (p.Ks + glucose)
    oxidised = jnp.minimum(uptake, p.qo / S.a)
    fermented = uptake - oxidised
    wanted = p.qe_max * ethanol / (p.Ke + ethanol) * p.Ki / (p.Ki + glucose)
    burnt = jnp.minimum(wanted, (p.qo - S.a * oxidised) / S.k)
    return {
        "mu": S.b * oxidised + S.g * fermented + S.l * burnt - p.ms / S.alpha,
        "qs": uptake,
        "qe": S.j * fermented - burnt,
        "oxygen": S.a * oxidised + S.k * burnt + p.ms,
        "co2": S.c * oxidised + S.h * fermented + S.m * burnt + p.ms / S.alpha,
    }


def _plant_drift(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    q = metabolism(x, p)
    return {
        "VX": q["mu"] * x.VX,
        "VS": u.G - q["qs"] * x.VX,
        "VE": q["qe"] * x.VX,
        "V": u.G / p.Sf,
        "CO2": q["co2"] * x.VX,
    }


def _plant_outputs(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    q = metabolism(x, p)
    return {"OUR": q["oxygen"] * x.VX, "CPR": q["co2"] * x.VX, "mu": q["mu"]}


def plant_model() -> je.Model:
    """The simulator. It also counts the volume `V` in L and the `CO2` made, and outputs `mu`."""
    kinetics = {
        "qo": 0.2,
        "qs_max": 0.478,
        "qe_max": 0.126,
        "Ks": 5.56e-4,
        "Ki": 5.56e-4,
        "Ke": 2.17e-3,
    }
    return je.Model(
        drift=_plant_drift,
        observe=_plant_outputs,
        inputs=("G",),
        initial={"VX": 0.3, "VS": 0, "VE": 0, "V": 3, "CO2": 0},
        params=kinetics | {"ms": MAINTENANCE, "Sf": 2.0},
    )


def scenario(name: str = "A", *, shift: int = 0) -> je.Data:
    """Ten hours of feed. "A" visits every metabolic mode; "B" is a PRBS that makes no ethanol."""
    n = np.arange(SAMPLES)
    time = SAMPLE_TIME * n
    if name == "A":
        feed = np.select([n < 12, n < 36, n < 60, n < 84], [0.07, 0.14, 0.05, 0.15], 0.05) * np.exp(
            0.27 * time
        )
    elif name == "B":
        feed = (
            0.043
            * np.exp(0.15 * time)
            * je.signals.prbs(SAMPLES, hold=3, levels=(0.75, 1.25), shift=shift, taps=[1])
        )
    else:
        raise je.InputError(f"There is no scenario {name!r}; there are 'A' and 'B'.")
    return je.Data(time, {"G": 0.3 * feed})


def tied_growth_rate(qs: Any, qe: Any) -> Array:
    """The growth rate that the stoichiometry implies."""
    return S.b * qs + jnp.where(qe > 0, (S.g - S.b) / S.j, -S.l) * qe - MAINTENANCE / S.alpha


def specific_gas_rates(qs: Any, qe: Any) -> Array:
    slopes = jnp.where(qe > 0, jnp.array([-S.a, S.h - S.c]) / S.j, -jnp.array([S.k, S.m]))
    return jnp.array([S.a, S.c]) * qs + slopes * qe + MAINTENANCE * jnp.array([1, 1 / S.alpha])


def _observer_step(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    mu = p.mu if "mu" in p else tied_growth_rate(p.qs, p.qe)
    rates = {"VX": mu * x.VX, "VS": u.G - p.qs * x.VX, "VE": p.qe * x.VX}
    return {name: x[name] + SAMPLE_TIME * rate for name, rate in rates.items()}


def _observer_outputs(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return dict(zip(("OUR", "CPR"), specific_gas_rates(p.qs, p.qe) * x.VX, strict=True))


def observer_model(*, tied: bool = True, noise: float = 0.01) -> je.Model:
    """Euler steps with the specific rates `qs` and `qe` as parameters.

    The thesis leaves `mu` as a third, and then the biomass cannot be observed. The tied form,
    which is ours, takes it from the stoichiometry.
    """
    return je.Model(
        step=_observer_step,
        dt=SAMPLE_TIME,
        observe=_observer_outputs,
        inputs=("G",),
        initial={"VX": je.Normal(0.3, 1e-3), "VS": je.Normal(0, 1e-3), "VE": je.Normal(0, 1e-3)},
        params=({} if tied else {"mu": 0.2}) | {"qs": 0.05, "qe": 0.0},
        process_noise=dict.fromkeys(("VX", "VS", "VE"), 1e-3),
        measurement_noise={"OUR": noise, "CPR": noise},
    )
