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


PIPED = je.Model(
    drift=lambda t, x, u, p: {"C": u.D * (p.feed - x.C) - x.rate},
    algebraic=lambda t, x, u, p: {"rate": x.rate * (1 + x.rate) - 0.2 * x.C},
    observe=lambda t, x, u, p: {"substrate": x.C, "biomass": 5 * x.rate},
    initial={"C": je.Normal(4.0, 0.5), "rate": 0.5},
    inputs=["D"],
    params={"feed": 8.0},
    process_noise={"C": 0.3},
    measurement_noise={"substrate": 0.1, "biomass": 0.5},
    events={"dose": lambda t, x, u, p: {"C": x.C + u.dose}},
    delay={"D": 2.2},
    settle=True,
)
SECOND_RELEASE = {
    "piped": (PIPED, je.EKF()),
    "tracked": (je.track(CULTURE, "mu_max", sd=0.1, noise=0.01), je.EKF(gate=50)),
    "mhe": (CULTURE, je.MHE(3)),
    "enkf": (CULTURE, je.EnKF(20)),
    "particles": (
        CULTURE.with_values({"measurement_noise.substrate": 2.0}),
        je.ParticleFilter(200),
    ),
}
"""Release 202524a saved these after `BEFORE`, with a window of 3, and `piped` after a dose too."""
BATCH = je.Model(
    step=lambda t, x, u, p: {"X": p.gain * x.X},
    observe=lambda t, x, u, p: {"y": x.X},
    initial={"X": je.Param(1.0, lower=0, per_run=True)},
    params={"gain": je.Param(1.0)},
    measurement_noise={"y": je.Param(0.1)},
)
BATCHES = {
    name: je.Data(np.arange(6), {"y": start * 1.2 ** np.arange(6) + 0.1 * np.sin(np.arange(6) * 2)})
    for name, start in {"A": 2.0, "B": 3.0}.items()
}
