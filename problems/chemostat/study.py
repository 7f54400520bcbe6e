"""Three simulated runs, filtered with and without adaptation, and a sweep of the assumed noise."""

from typing import Any

import numpy as np
import pandas as pd

import jaxest as je

from .._figures import panels, with_legend
from .model import adaptive_filter, filter_model, plant_model
from .offgas import offgas_balance

CHANNELS = ("growth", "substrate yield", "oxygen yield", "oxygen", "uptake")
TRACKED = {"kLa": "1/h", "b": "g/L", "s": "g/L", "mu": "1/h", "Ys": "g/g", "O": "g/L", "YO": "g/g"}
_WORDS = {
    "kLa": "oxygen transfer",
    "b": "biomass",
    "s": "substrate",
    "mu": "growth rate",
    "Ys": "yield on substrate",
    "O": "dissolved oxygen",
}
RHOS = (0.005, 0.01, 0.02, 0.05, 0.1)
PLAIN = je.EKF(frozen_jacobian=True)


def true_run(simulation: int) -> pd.DataFrame:
    """The plant over 20 h, ten times a minute, from a steady state."""
    time = np.arange(12001) / 600
    steps = np.select([time < 5, time < 10], [0.1, 0.22], 0.4)
    inputs = {"D": 0.4, "sf": 10} if simulation == 1 else {"D": steps, "sf": 28}
    data = je.Data(time, inputs, t0=-1000)
    return je.simulate(
        plant_model(simulation), data, integrator=je.Integrator(rtol=1e-8)
    ).to_frame()


def measure(truth: pd.DataFrame, *, seed: int | None = None) -> je.Data:
    """Raw samples with 5 % noise if there is a seed, averaged by the minute and then smoothed."""
    raw = truth[list(CHANNELS)].to_numpy()[1:]
    if seed is not None:
        raw = raw * (1 + 0.05 * np.random.default_rng(seed).normal(size=raw.shape))
    smooth = je.signals.causal_savgol(je.signals.block_average(raw, 10), 6)
    minutes = truth.iloc[10::10]
    columns = dict(zip(CHANNELS, smooth.T, strict=True)) | {
        name: minutes[name] for name in ("D", "sf")
    }
    return je.Data(minutes.index, columns, t0=0)


def model_for(truth: pd.DataFrame, **options: Any) -> je.Model:
    return filter_model(dict(truth[list(TRACKED)].iloc[0]), truth["D"].iloc[0], **options)


def estimate(
    truth: pd.DataFrame, seed: int | None, method: je.EKF, rho: float = 0.02
) -> pd.DataFrame:
    return je.filter(model_for(truth, rho=rho), measure(truth, seed=seed), method=method).to_frame()


def rms_errors(truth: pd.DataFrame, found: pd.DataFrame) -> pd.Series:
    """From 2 h on: in per cent, but for the substrate in g/L."""
    true = truth[list(TRACKED)].iloc[10::10]
    errors = (100 * (found[list(TRACKED)] / true - 1)).assign(s=found["s"] - true["s"])
    return (errors.iloc[119:] ** 2).mean() ** 0.5


def run(*, full: bool = False) -> dict[str, Any]:
    """Every simulation with one seed; with `full`, medians over eight."""
    seeds, adaptive = range(8 if full else 1), adaptive_filter()
    errors, sweep, figures = {}, {}, {}
    for simulation in 1, 2, 3:
        truth = true_run(simulation)
        shown = list(_WORDS)
        figure, grid = panels([f"{_WORDS[name]} {name} ({TRACKED[name]})" for name in shown])
        for label, method in ("adaptive", adaptive), ("no process noise", PLAIN):
            results = [estimate(truth, seed, method) for seed in seeds]
            errors[simulation, label] = pd.DataFrame(
                [rms_errors(truth, r) for r in results]
            ).median()
            for axes, name in zip(grid, shown, strict=True):
                axes.plot(results[0][name], label=label, linewidth=1)
        for axes, name in zip(grid, shown, strict=True):
            axes.plot(truth[name], color="black", linewidth=0.9, label="truth")
        figures[f"Simulation {simulation}"] = with_legend(figure)
        sweep[simulation] = {
            f"rho = {rho}": np.median(
                [rms_errors(truth, estimate(truth, s, adaptive, rho))["kLa"] for s in seeds]
            )
            for rho in RHOS
        }
    quotients = np.array([1.02, 1.05, 1.1, 1.2])
    yields = pd.DataFrame(
        offgas_balance(32, 44 * quotients), pd.Index(quotients, name="respiratory quotient")
    )
    scales = {"mu_slope": truth["mu"].iloc[0], "kLa_slope": truth["kLa"].iloc[0]}
    inputs = dict(truth[["D", "sf"]].iloc[0])
    return {
        "Chemostat": (
            "Vallino's (1985) filter knows the mass balances but no kinetics, and adapts its "
            "process noise to follow kLa, the growth rate and the yields. The runs are simulated; "
            "the report quotes no error figures, so these are ours. kLa is the oxygen transfer "
            "coefficient, b the biomass, s the substrate, mu the growth rate and O the dissolved "
            "oxygen. Ys, YO and YCO2 are the biomass per substrate, oxygen and carbon dioxide, and "
            "rho is the relative noise that the filter assumes."
        ),
        "RMS errors in per cent, but s in g per L": pd.DataFrame(errors)
        .T.rename_axis(["simulation", "filter"])
        .round(3),
        **figures,
        "RMS error of kLa in per cent, by assumed noise": pd.DataFrame(sweep)
        .T.rename_axis("simulation")
        .round(2),
        "Observability": je.observability(
            model_for(truth, error=0), inputs=inputs, dt=1 / 60, scale=scales
        ),
        "Yields on glucose from the off-gas": yields[["Ys", "YO", "YCO2"]],
    }
