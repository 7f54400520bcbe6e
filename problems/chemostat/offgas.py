"""Yields from the off-gas, by the balances of carbon, hydrogen, oxygen and nitrogen."""

from typing import Any

import numpy as np

import jaxest as je

ATOMIC_MASSES = np.array([12, 1, 16, 14])


def offgas_balance(
    our: Any,
    cer: Any,
    *,
    substrate: tuple[float, float, float] = (6, 12, 6),
    biomass: tuple[float, float, float, float] = (1, 1.8, 0.5, 0.2),
) -> dict[str, Any]:
    """Solve `a substrate + g O2 + c NH3 -> biomass + d H2O + e CO2`.

    The result is sensitive near the substrate's own respiratory quotient, and undefined at it.

    Args:
        our: The oxygen uptake rate in g/(L h); a number or an array, with NaN for a gap.
        cer: The CO2 evolution rate, likewise.
        substrate: Its atoms of C, H and O; by default glucose.
        biomass: Its atoms of C, H, O and N.

    Returns:
        `a`, `g`, `c`, `d` and `e` in mol per mol of biomass; the yields `Ys`, `YO` and `YCO2` in
        g/g; and the rate of `growth` in g/(L h).
    """
    our, cer = np.broadcast_arrays(np.asarray(our, float), np.asarray(cer, float))
    if np.any(our <= 0):
        raise je.InputError("The oxygen uptake rate must be positive.")
    (carbon, hydrogen, _), quotient = substrate, (cer / 44) / (our / 32)
    electrons = np.dot([4, 1, -2], substrate) / carbon
    gap = 4 - quotient * electrons
    if np.any(np.abs(gap) < 1e-6):
        raise je.NumericalError(
            "The off-gas balance is singular at a respiratory quotient of "
            f"{4 / electrons:g}, which burning the substrate gives too; measure a further rate."
        )
    g = (electrons * biomass[0] - np.dot([4, 1, -2, -3], biomass)) / gap
    e, c = quotient * g, biomass[3]
    a = (biomass[0] + e) / carbon
    if np.any(wrong := (a <= 0) | (g <= 0)):
        raise je.NumericalError(
            f"A respiratory quotient of {quotient[wrong].flat[0]:.4g} implies that substrate or "
            "oxygen is produced; check the rates and the formulas."
        )
    mass = ATOMIC_MASSES @ biomass
    yields = {
        "Ys": mass / (a * (ATOMIC_MASSES[:3] @ substrate)),
        "YO": mass / (32 * g),
        "YCO2": mass / (44 * e),
    }
    d = (a * hydrogen + 3 * c - biomass[1]) / 2
    return {"a": a, "g": g, "c": c, "d": d, "e": e, **yields, "growth": yields["YO"] * our}
