"""The thesis's main observer, which inverts the stoichiometry and needs no kinetics."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxest as je

from .model import COMPOSITION, MAINTENANCE, SAMPLE_TIME, stoichiometry

_TRACE = 1e-3
"""Ethanol per biomass, below which there is taken to be none."""


def mode_matrix(mode: str, s: Any) -> list[list[Any]]:
    """From the gas rates to those of glucose, biomass and ethanol.

    Ethanol is produced in mode "P", consumed in mode "C", and absent in mode "0".
    """
    if mode == "P":
        rows, divisor = (
            [[s.h - s.c, s.a], [s.b * s.h - s.g * s.c, s.g * s.a], [-s.j * s.c, s.j * s.a]],
            s.a * s.h,
        )
    elif mode == "C":
        rows, divisor = (
            [[s.m, -s.k], [s.b * s.m - s.l * s.c, s.l * s.a - s.b * s.k], [s.c, -s.a]],
            s.a * s.m - s.k * s.c,
        )
    else:
        rows, divisor = [[s.c, s.a], [s.b * s.c, s.b * s.a], [0, 0]], 2 * s.a * s.c
    return [[entry / divisor for entry in row] for row in rows]


def analytical_observer(
    data: je.Data,
    *,
    biomass: float = 0.3,
    ethanol_gain: float = 0.0,
    rule: int = 1,
    euler: bool = False,
    prefilter: Callable[[float, np.ndarray, float], np.ndarray] | None = None,
    **composition: float,
) -> pd.DataFrame:
    """The amounts `VX`, `VS` and `VE`, the growth rate `mu` and the `mode` at each sample.

    Args:
        data: `G`, `OUR` and `CPR`, and the reading `ethanol` if a gain or rule uses it.
        biomass: The amount at the start.
        ethanol_gain: How far the reading corrects `VE`: 1 trusts it wholly.
        rule: The mode follows from 1: the respiratory quotient; 2: the change in the reading;
            3: the corrected change in `VE`.
        euler: Whether to integrate by Euler's rule, in place of the two-step one.
        prefilter: From the feed, the two gas rates and the biomass, better gas rates.
        composition: Changes to the biomass formula or the yields that the observer assumes.
    """
    if rule not in (1, 2, 3):
        raise je.InputError(f"rule must be 1, 2 or 3, not {rule!r}.")
    s = stoichiometry(**composition)
    matrices = {mode: np.array(mode_matrix(mode, s)) for mode in "PC0"}
    readings = data["ethanol"] if ethanol_gain or rule == 2 else np.zeros(len(data))
    (vx, vs, ve), previous, rows = (biomass, 0.0, 0.0), None, []
    for n, (feed, our, cpr) in enumerate(zip(data["G"], data["OUR"], data["CPR"], strict=True)):
        if prefilter is not None:
            our, cpr = prefilter(feed, np.array([our, cpr]), vx)
        upkeep = MAINTENANCE / s.alpha * vx
        gases = np.array([our - MAINTENANCE * vx, cpr - upkeep])
        correction, excess = ethanol_gain * (readings[n] - ve), gases[1] - s.c / s.a * gases[0]
        if rule == 3:
            excess = SAMPLE_TIME * (matrices["P" if excess > 0 else "C"] @ gases)[2] + correction
        mode = "P" if excess > 0 else "C" if ve > _TRACE * vx else "0"
        if rule == 2 and n:
            change = (readings[n] - readings[n - 1]) / vx
            mode = "P" if change > _TRACE else "C" if change < -_TRACE else "0"
        rates = matrices[mode] @ gases - [0, upkeep, 0]
        rows.append((vx, vs, ve, rates[1] / vx, mode))
        used, grown, made = SAMPLE_TIME * (
            rates if euler or previous is None else 1.5 * rates - 0.5 * previous
        )
        vx, vs, ve, previous = (
            vx + grown,
            vs + SAMPLE_TIME * feed - used,
            ve + made + correction,
            rates,
        )
    return pd.DataFrame(rows, pd.Index(data.time, name="time"), ["VX", "VS", "VE", "mu", "mode"])


def smooth_growth_rate(data: je.Data, smoother: str) -> pd.DataFrame:
    """The observer with one of the thesis's four smoothers for `mu`.

    They are "inputs" and "low-pass", a first-order filter before or after it; "window", least
    squares over ten samples; and "recursive", least squares with forgetting.
    """
    if smoother == "inputs":
        frame = data.to_frame()
        frame[["OUR", "CPR"]] = frame[["OUR", "CPR"]].ewm(alpha=0.3, adjust=False).mean()
        return analytical_observer(je.Data.from_frame(frame))
    found = analytical_observer(data)
    mu, weights = found["mu"], found["VX"] ** 2
    if smoother == "low-pass":
        return found.assign(mu=mu.ewm(alpha=0.3, adjust=False).mean())
    if smoother == "window":
        return found.assign(mu=(weights * mu).rolling(10, 1).sum() / weights.rolling(10, 1).sum())
    if smoother != "recursive":
        raise je.InputError(
            f"There is no smoother {smoother!r}; there are inputs, low-pass, window and recursive."
        )
    information, estimates = 1 / 100, [0.0]
    for weight, value in zip(weights, mu, strict=True):
        information = 0.8 * information + weight
        estimates.append(estimates[-1] + weight / information * (value - estimates[-1]))
    return found.assign(mu=estimates[1:])


def sensitivities(mode: str, quotient: float) -> pd.DataFrame:
    """Relative sensitivities to the biomass formula and the yields, by automatic differentiation.

    The rows are the stoichiometric coefficients, and the rates `Rs`, `Rx` and `Re` in this mode
    at this respiratory quotient, without maintenance.
    """
    names = [*"abcghjklm", "Rs", "Rx", "Re"]

    def quantities(values: Any) -> Any:
        s = stoichiometry(**dict(zip(COMPOSITION, values, strict=True)))
        rates = jnp.array(mode_matrix(mode, s)) @ jnp.array([1.0, quotient])
        return jnp.concatenate([jnp.stack([getattr(s, name) for name in names[:9]]), rates])

    values = jnp.array(list(COMPOSITION.values()))
    relative = jax.jacfwd(quantities)(values) * values[None] / quantities(values)[:, None]
    return pd.DataFrame(np.asarray(relative), pd.Index(names, name="of"), list(COMPOSITION))
