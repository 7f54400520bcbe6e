"""Biomass b, substrate s and dissolved oxygen O in g/L, in an aerobic culture. Time is in hours.

The plant has kinetics. The filter has only the balances, and tracks what the kinetics give.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxest as je

SATURATION = 7.5e-3
_KINETICS = ("mu_max", "K_s", "K_O", "crabtree", "YO", "kLa_0", "decline", "coupling")
PLANTS = {
    1: (0.637, 0, 1e-3, 0, 0.5, 550, 100 / 3, 0),
    2: (0.53, 0.155, 0, 1, 1.5, 400, 0, 0),
    3: (0.53, 0.5, 2e-3, 1, 1.5, 350, 0, 150 / 9),
}


def balances(x: Any, u: Any, r: Mapping[str, Any]) -> dict[str, Array]:
    growth = r["mu"] * x.b
    return {
        "b": growth - u.D * x.b,
        "s": u.D * (u.sf - x.s) - growth / r["Ys"],
        "O": r["kLa"] * (SATURATION - x.O) - growth / r["YO"],
    }


def channels(x: Any, r: Mapping[str, Any]) -> dict[str, Array]:
    """What off-gas analysis and an oxygen probe give."""
    return {
        "growth": r["mu"] * x.b,
        "substrate yield": r["Ys"],
        "oxygen yield": r["YO"],
        "oxygen": x.O,
        "uptake": r["kLa"] * (SATURATION - x.O),
    }


def kinetics(t: Any, x: Any, p: Any) -> dict[str, Any]:
    mu = p.mu_max * x.s / (p.K_s + x.s) * x.O / (p.K_O + x.O)
    # The cubic's terms nearly cancel, so the report's rounded coefficients will not do.
    cubic = 3.0984 - 18.7328 * mu + 39.5059 * mu**2 - 27.588 * mu**3
    crabtree = jnp.where(mu > 0.24, cubic, jnp.minimum(mu / 0.12, 0.5))
    return {
        "mu": mu,
        "Ys": jnp.where(p.crabtree > 0, crabtree, 0.7 * x.O / (6.67e-4 + x.O)),
        "kLa": p.kLa_0 - p.decline * jnp.clip(t - 6, 0, 6) + p.coupling * (13.936 - x.b),
        "YO": p.YO,
    }


def _plant_drift(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return balances(x, u, kinetics(t, x, p))


def _plant_outputs(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    rates = kinetics(t, x, p)
    return channels(x, rates) | rates


def plant_model(simulation: int) -> je.Model:
    """1: kLa declines. 2: the dilution rate steps. 3: it steps, and kLa follows the biomass.

    The outputs are the five channels, and `mu`, `Ys`, `kLa` and `YO`.
    """
    if simulation not in PLANTS:
        raise je.InputError(f"There is no simulation {simulation!r}; there are 1, 2 and 3.")
    return je.Model(
        drift=_plant_drift,
        observe=_plant_outputs,
        inputs=("D", "sf"),
        initial={"b": 4, "s": 2, "O": 2e-3} if simulation == 1 else {"b": 14, "s": 0.1, "O": 5e-3},
        params=dict(zip(_KINETICS, PLANTS[simulation], strict=True)),
    )


def _filter_drift(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return balances(x, u, p)


def _filter_outputs(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return channels(x, p)


def _relative_noise(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return {name: p.rho * value for name, value in channels(x, p).items()}


def filter_model(
    truth: Mapping[str, float], dilution: float, *, rho: float = 0.02, error: float = 0.1
) -> je.Model:
    """The balances with ramps for `mu` and `kLa` and constant yields: nine states.

    Args:
        truth: The true `b`, `s`, `O`, `mu`, `Ys`, `kLa` and `YO` at the start.
        dilution: The dilution rate then, which sets how fast a ramp might be.
        rho: The measurement noise, as a share of each prediction.
        error: By what share every state starts too high.
    """
    start = {name: (1 + error) * value for name, value in truth.items()}
    model = je.Model(
        drift=_filter_drift,
        observe=_filter_outputs,
        inputs=("D", "sf"),
        initial={name: je.Normal(start[name], 0.1 * truth[name]) for name in ("b", "s", "O")},
        params={name: start[name] for name in ("mu", "Ys", "kLa", "YO")} | {"rho": rho},
        measurement_noise=_relative_noise,
    )
    for name in ("mu", "Ys", "kLa", "YO"):
        slope = je.Normal(0, 0.1 * truth[name] * dilution) if name in ("mu", "kLa") else None
        model = je.track(model, name, sd=0.1 * truth[name], slope=slope)
    return model


def _noise_matrix(t: Array, x: Any, u: Any, p: Any) -> list[dict[str, Any]]:
    """One noise per channel. That of a ramp moves its value and its slope together."""
    return [
        {"mu": 1 / u.sf, "mu_slope": u.D / u.sf},
        {"Ys": 1.0},
        {"YO": 1.0},
        {"O": 1.0},
        {"kLa": 1 / SATURATION, "kLa_slope": u.D / SATURATION},
    ]


def adaptive_filter(*, window: int = 5, cap: float | None = None) -> je.EKF:
    """The report's filter. `EKF(frozen_jacobian=True)` is the same without adaptation."""
    return je.EKF(
        adaptive=je.AdaptiveNoise(_noise_matrix, window=window, cap=cap), frozen_jacobian=True
    )
