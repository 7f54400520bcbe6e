"""Every estimator on the same simulated fed-batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxest as je

from .._figures import panels, with_legend
from .analytical import analytical_observer, sensitivities, smooth_growth_rate
from .model import plant_model, scenario
from .predictor import Arx, Prefilter
from .recursive import asymptotic_observer, recursive_estimate

GASES, NOISES = ("OUR", "CPR"), {"none": 0.0, "low": 0.01, "high": 0.1}


def true_run(name: str = "A", *, shift: int = 0) -> pd.DataFrame:
    """The plant's states and outputs under a `scenario`."""
    return je.simulate(
        plant_model(), scenario(name, shift=shift), integrator=je.Integrator(rtol=1e-8)
    ).to_frame()


def measure(truth: pd.DataFrame, noise: float = 0.0, seed: int = 0) -> je.Data:
    """The feed, the gas rates with this sd of noise in mol/h, and an exact ethanol reading."""
    gases = truth[list(GASES)] + noise * np.random.default_rng(seed).normal(size=(len(truth), 2))
    return je.Data.from_frame(gases.assign(G=truth["G"], ethanol=truth["VE"]))


def estimators(noise: float) -> dict[str, Callable[[je.Data], pd.DataFrame]]:
    def smoothed(name: str) -> Callable[[je.Data], pd.DataFrame]:
        return lambda data: smooth_growth_rate(data, name)

    def recursive(name: str, tied: bool) -> Callable[[je.Data], pd.DataFrame]:
        return lambda data: recursive_estimate(data, name, tied=tied, noise=noise or 0.01)

    return {
        "analytical": analytical_observer,
        **{
            f"analytical, {name}": smoothed(name)
            for name in ("inputs", "low-pass", "window", "recursive")
        },
        **{f"{name}, tied": recursive(name, True) for name in ("RPE", "EKF", "Luenberger")},
        "asymptotic": asymptotic_observer,
        **{f"{name}, free": recursive(name, False) for name in ("RPE", "EKF")},
    }


def errors(truth: pd.DataFrame, found: pd.DataFrame) -> pd.Series:
    """The last and largest error of VX in per cent, the largest of VE, and the RMS one of mu."""
    gap = found.reindex(columns=["VX", "VE", "mu"]) - truth[["VX", "VE", "mu"]]
    biomass = 100 * gap["VX"] / truth["VX"]
    figures = (
        biomass.iloc[-1],
        biomass.abs().max(),
        gap["VE"].abs().max(),
        (gap["mu"].iloc[12:] ** 2).mean() ** 0.5,
    )
    return pd.Series(
        figures, ["VX at 10 h, %", "VX, largest, %", "VE, largest, mol", "mu, RMS, 1/h"]
    )


def median_errors(truth: pd.DataFrame, estimator: Any, noise: float, seeds: int) -> pd.Series:
    runs = [
        errors(truth, estimator(measure(truth, noise, seed)))
        for seed in range(seeds if noise else 1)
    ]
    return pd.DataFrame(runs).median()


def fitted_predictors() -> list[Arx]:
    truth = true_run("B")
    return [
        Arx.fit((truth["G"] / truth["VX"]).to_numpy(), (truth[gas] / truth["VX"]).to_numpy())
        for gas in GASES
    ]


def predictor_errors(seeds: int) -> pd.DataFrame:
    """The RMS error of mu at low noise, by the ratio of process to measurement noise."""
    models, truths = (
        fitted_predictors(),
        {"no ethanol (B)": true_run("B", shift=50), "with ethanol (A)": true_run()},
    )

    def error(truth: pd.DataFrame, ratio: float) -> float:
        return median_errors(
            truth,
            lambda data: analytical_observer(data, prefilter=Prefilter(models, ratio)),
            0.01,
            seeds,
        ).iloc[-1]

    ratios = pd.Index([np.inf, 1, 0.01, 0], name="Q/R")
    return pd.DataFrame(
        {name: [error(truth, ratio) for ratio in ratios] for name, truth in truths.items()}, ratios
    )


def run(*, full: bool = False) -> dict[str, Any]:
    """Compare the estimators, by medians over five seeds; with `full`, over twenty."""
    truth, seeds = true_run(), 20 if full else 5
    tables = {
        f"Errors, noise {level}": pd.DataFrame(
            {
                name: median_errors(truth, estimator, noise, seeds)
                for name, estimator in estimators(noise).items()
            }
        )
        .T.rename_axis("estimator")
        .round(4)
        for level, noise in NOISES.items()
    }
    figure, grid = panels(["biomass VX (mol)", "ethanol VE (mol)", "growth rate mu (1/h)"])
    shown = {
        name: estimators(0.01)[name](measure(truth, 0.01))
        for name in ("analytical", "RPE, tied", "EKF, tied")
    }
    for axes, column in zip(grid, ("VX", "VE", "mu"), strict=True):
        for name, found in shown.items():
            axes.plot(found[column], label=name, linewidth=1)
        axes.plot(truth[column], color="black", linewidth=0.9, label="truth")
    return {
        "Baker's yeast": (
            "Biomass, ethanol and the growth rate from the off-gas of a simulated fed-batch, by "
            "the observers of Franken (1993). The thesis's free form loses the biomass; tying the "
            "growth rate to the stoichiometry, which is our change, repairs it. Low and high noise "
            "are sds of 0.01 and 0.1 mol/h. VX and VE are the biomass and the ethanol in the "
            "vessel, mu is the growth rate, and RQ the carbon dioxide made per oxygen used. RPE is "
            "the recursive prediction error method, and Q/R a ratio of process to sensor noise."
        ),
        "Estimates at low noise": with_legend(figure),
        **tables,
        "Relative sensitivities while ethanol is made (RQ 1.6)": sensitivities("P", 1.6).round(3)
        + 0.0,
        "Relative sensitivities while ethanol is used (RQ 1.08)": sensitivities("C", 1.08)
        .round(3)
        .tail(3)
        + 0.0,
        "RMS error of mu with the feed predictor": predictor_errors(seeds).round(4),
    }
