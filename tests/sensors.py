"""The running filters whose files are in `stored`."""

import numpy as np

import jaxest as je


def _culture(t, x, u, p):
    mu = p.mu_max * x.S / (p.Ks + x.S)
    return {"X": (mu - u.D) * x.X, "S": u.D * (10 - x.S) - mu * x.X / 0.5}


CULTURE = je.Model(
    drift=_culture,
    observe=lambda t, x, u, p: {"substrate": x.S, "biomass": x.X},
    initial={"X": je.Normal(1.0, 0.5), "S": 5.0},
    inputs=["D"],
    params={"mu_max": je.Param(0.4, lower=0), "Ks": 1.0},
    process_noise={"X": 0.02},
    measurement_noise={"substrate": 0.1, "biomass": 0.05},
)
METHODS = {
    "ekf": je.EKF(),
    "ukf": je.UKF(),
    "rpe": je.RPE({"mu_max": 0.05}, noise={"mu_max": 0.002}),
    "adaptive": je.EKF(adaptive=je.AdaptiveNoise(["S"], window=3)),
}


def _row(k):
    substrate = 5 * np.exp(-((k / 9) ** 2)) + 0.6 + 0.1 * np.sin(2.4 * k)
    return k / 2, {"D": 0.15 if k < 10 else 0.2, "substrate": substrate}


BEFORE = [*map(_row, range(14)), (5.2, {"biomass": 3.0})]
AFTER = [(4.7, {"biomass": 2.8}), *map(_row, range(14, 18)), (7.2, {"biomass": 3.9})]
"""Both hold rows that come late."""


def estimates(online):
    numbers = [*online.mean.values(), *online.cov.ravel(), online.log_likelihood]
    return [float(number) for number in numbers]
