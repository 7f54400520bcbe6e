"""EM, direct maximum likelihood and the paper's tables, side by side."""

from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxest as je

from .._figures import against_truth, panels, with_legend
from .model import (
    OUTPUTS,
    SAMPLE_TIME,
    STATES,
    TRUE_Q,
    TRUE_R,
    TRUE_START,
    guessed_model,
    true_model,
)

ENTRIES = ["Q11", "Q22", "Q33", "R11", "R22"]
PAPER_VARIANCES = {
    "single-rate": [11.2, 0.6, 151.0, 5.6, 15.2],
    "multi-rate": [10.7, 0.7, 150.6, 5.5, 15.4],
}
PAPER_ERRORS = {
    "single-rate": {
        "guessed": [47.66, 2.551, 7.304],
        "true": [28.60, 1.264, 6.449],
        "EM": [29.97, 1.243, 6.459],
    },
    "multi-rate": {
        "guessed": [37.36, 3.257, 7.304],
        "true": [30.07, 1.795, 6.448],
        "EM": [31.32, 1.763, 6.455],
    },
}


def experiments(
    count: int, samples: int, *, multi_rate: bool = False, seed: int = 0
) -> list[tuple[je.Simulation, je.Data]]:
    """Random runs from the true start, simulated as one batch, each with its measurements.

    The inputs switch at random every ten samples. With `multi_rate`, glucose is measured at gaps
    of one, two or three samples; a seed gives the same runs either way.
    """
    random, time = np.random.default_rng(seed), SAMPLE_TIME * np.arange(samples + 1)
    signs = np.repeat(random.choice([-1, 1], (count, 2, samples // 10 + 1)), 10, axis=2)[
        :, :, : samples + 1
    ]
    plant = true_model().replace(initial=dict(zip(STATES, TRUE_START, strict=True)))

    def one(signs: Any, key: Any) -> je.Simulation:
        return je.simulate(
            plant, je.Data(time, {"D": 0.15 + 0.015 * signs[0], "Sf": 20 + 2 * signs[1]}), key=key
        )

    batch = jax.tree.map(
        np.asarray,
        jax.vmap(one)(signs.astype(float), jax.random.split(jax.random.key(seed), count)),
    )
    runs = []
    for index in range(count):
        simulation = jax.tree.map(lambda x, index=index: x[index], batch)
        frame = simulation.data.to_frame()
        frame.loc[0.0, list(OUTPUTS)] = np.nan
        if multi_rate:
            assayed = np.cumsum(random.choice([1, 2, 3], samples, p=[0.6, 0.3, 0.1]))
            frame.loc[~np.isin(np.arange(samples + 1), assayed), "glucose"] = np.nan
        runs.append((simulation, je.Data.from_frame(frame.rename_axis("time (h)"))))
    return runs


def variances(values: dict[str, Any]) -> np.ndarray:
    """The diagonals of Q and R."""
    q = (
        np.diag(values["process_noise"])
        if "process_noise" in values
        else [values[f"process_noise.{n}"] ** 2 for n in STATES]
    )
    return np.r_[q, [values[f"measurement_noise.{name}"] ** 2 for name in OUTPUTS]]


def with_noises(diagonals: np.ndarray) -> je.Model:
    """The true model, with these variances."""
    names = [f"process_noise.{n}" for n in STATES] + [f"measurement_noise.{n}" for n in OUTPUTS]
    return true_model().with_values(dict(zip(names, np.sqrt(diagonals), strict=True)))


def squared_errors(model: je.Model, truth: je.Simulation, data: je.Data) -> np.ndarray:
    """The filter's sum of squared errors in each state."""
    mean = je.filter(model, data).mean
    return np.array(
        [np.sum((np.asarray(mean[n]) - np.asarray(truth.states[n]))[1:] ** 2) for n in STATES]
    )


def run(*, full: bool = False) -> dict[str, Any]:
    """Identify the noises from one run of each kind; with `full`, average over ten."""
    count, guess = 10 if full else 1, guessed_model()
    estimates, errors = [], []
    for rate in PAPER_VARIANCES:
        training = [data for _, data in experiments(count, 2000, multi_rate=rate == "multi-rate")]
        checks = experiments(count, 500, multi_rate=rate == "multi-rate", seed=1)
        fits = {
            "EM": je.fit_each(guess, training, optimizer=je.EM()),
            "plain EM": je.fit_each(guess, training, optimizer=je.EM(accelerate=False), tol=5e-4),
            "maximum likelihood": je.fit_each(guess, training),
        }
        found = {name: [variances(fit.estimates) for fit in group] for name, group in fits.items()}
        for name, group in fits.items():
            steps, loss = np.mean([(len(fit.history) - 1, fit.loss) for fit in group], axis=0)
            estimates.append((rate, name, *1e3 * np.mean(found[name], axis=0), steps, loss))
        estimates.append((rate, "paper's EM", *PAPER_VARIANCES[rate], None, None))
        found = {
            "guessed": [variances(guess.free_values())] * count,
            "true": [np.r_[TRUE_Q, TRUE_R]] * count,
        } | found
        for name in ("guessed", "true", "EM", "maximum likelihood"):
            ours = [
                squared_errors(with_noises(v), *check)
                for v, check in zip(found[name], checks, strict=True)
            ]
            errors.append(
                (rate, name, *np.mean(ours, axis=0), *PAPER_ERRORS[rate].get(name, [None] * 3))
            )
    estimates.append(("both", "truth", *1e3 * np.r_[TRUE_Q, TRUE_R], None, None))

    figure, (axes,) = panels(
        ["negative log-likelihood above its minimum, multi-rate"],
        "smoother passes, or optimiser steps",
    )
    least = min(group[0].loss for group in fits.values())
    for name, group in fits.items():
        axes.semilogy(np.maximum(group[0].history - least, 1e-6), label=name)
    (truth, data), tuned = checks[0], with_noises(found["EM"][0])
    return {
        "Continuous fermenter": (
            "Process and measurement noise identified from 2,000 simulated samples, as in Bavdekar "
            "and Patwardhan, and checked on 500 more. X, S and P are biomass, glucose and ethanol "
            "in g/L. Q is the covariance of their noise per step, and R that of the glucose and "
            "ethanol sensors. The paper's tables are for one run of its own, with a full Q. Ours "
            f"are for a diagonal Q, and a mean over {count} {'runs' if count > 1 else 'run'}."
        ),
        "Variances, times 1000": pd.DataFrame(
            estimates, columns=["data", "method", *ENTRIES, "steps", "loss"]
        ),
        "Squared filter errors": pd.DataFrame(
            errors, columns=["data", "noises", *STATES, *(f"paper's {n}" for n in STATES)]
        ),
        "Convergence": with_legend(figure),
        "Filter tuned by EM, in g per L": against_truth(
            truth,
            {"estimate": je.filter(tuned, data)},
            {n: f"{word} {n} (g/L)" for n, word in zip(STATES, ("biomass", *OUTPUTS), strict=True)},
        ),
        "Diagnosis": je.diagnose(tuned, data, truth=truth),
    }
