"""The cost of gradients, of a whole fit, and of EM."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import integrate, optimize, special

import jaxest as je
from jaxest_problems import ccix, fermenter

from .harness import Contender, race, table, verdict
from .models import neural_chemostat, random_model


def gradient_modes() -> None:
    times = "Reverse, ms", "Forward, ms", "Forward differences, ms", "Central, ms"
    title = "One gradient by the number of parameters: a neural growth rate, 96 samples"
    table(title, ("Parameters", *times, "Error of forward differences", "Of central"), _modes())


def _modes() -> Iterator[tuple[Any, ...]]:
    for units in 1, 3, 10, 33, 333:
        model, data = neural_chemostat(units)
        check = je.check_gradients(model, data, objective=je.LeastSquares(), steps=[1e-5, 1e-7])
        errors = check.to_frame().loc["all parameters"].min()
        times = (1e3 * seconds for seconds in check.times.values())
        yield len(check.gradient), *times, *(f"{error:.0e}" for error in errors)


def ion_exchange() -> None:
    """SciPy gets the same start and coordinates, and also integrates to the steady state."""
    model, data, objective = (
        ccix.separation_model(),
        ccix.load_run(1),
        je.LeastSquares(ccix.normalised_change),
    )
    measured = np.stack([data[f"stage {n}"][2:] for n in range(1, 7)])

    def residuals(z: np.ndarray) -> np.ndarray:
        alpha, d, fresh = np.exp(z[0]), np.exp(z[1]), special.expit(z[2])

        def rate(t: float, x: np.ndarray, ratio: float) -> np.ndarray:
            mixture = alpha + (1 - alpha) * x
            y = x / mixture
            flows = (
                np.concatenate([[1], x[:-1]]) - x + ratio * (np.concatenate([y[1:], [fresh]]) - y)
            )
            return flows / (0.5 / 11.25 + ratio / d * alpha / mixture**2)

        before, after = 0.59 * 1.4 / 11.25 / data["feed"][:2]
        options: dict[str, Any] = {"method": "LSODA", "rtol": 1e-7, "atol": 1e-10}
        start = integrate.solve_ivp(rate, (0, 300), np.full(6, 0.2), args=(before,), **options).y[
            :, -1
        ]
        x = integrate.solve_ivp(
            rate, (0, 18), start, t_eval=np.arange(1, 19), args=(after,), **options
        ).y
        return ((x - start[:, None]) / (x[:, -1:] - start[:, None]) - measured).ravel()

    def by_scipy() -> float:
        return (
            2
            * optimize.least_squares(
                residuals, [np.log(0.6), np.log(2 / 3), special.logit(0.05)], diff_step=1e-5
            ).cost
        )

    rival = Contender("SciPy `least_squares` over `solve_ivp`", by_scipy, 10)
    for name, optimizer in ("L-BFGS, the default", None), ("Gauss-Newton", je.GaussNewton()):
        race(
            f"Ion exchange, a whole fit by {name}",
            "fit",
            1,
            lambda o=optimizer: je.fit(model, data, objective=objective, optimizer=o).loss,
            rival,
            rtol=1e-5,
        )


def em() -> None:
    import pykalman

    warnings.filterwarnings("ignore", "Not converged")
    rows, passes, plant = 2048, 10, random_model(4, 2)
    a, c = np.asarray(plant.params.A), np.asarray(plant.params.C)
    model = plant.replace(
        process_noise=je.Covariance(["x"], je.Param(np.eye(4))),
        measurement_noise=je.Covariance(["y"], je.Param(np.eye(2))),
    )
    data = je.simulate(plant, np.arange(rows), key=0).data

    def ours() -> Any:
        return list(
            je.em(model, data, accelerate=False, max_steps=passes, tol=0).estimates.values()
        )

    def theirs() -> Any:
        peer = pykalman.KalmanFilter(a, c).em(
            np.array(data["y"]),
            n_iter=passes,
            em_vars=["transition_covariance", "observation_covariance"],
        )
        return [peer.transition_covariance, peer.observation_covariance]

    title = f"EM on a linear model: 4 states, {rows:,} samples, a whole call of {passes} iterations"
    race(title, "sample and iteration", rows * passes, ours, Contender("pykalman", theirs, 100))
    header = "Data", "Plain, to a change of 5e-4", "Accelerated, to that loss", "Largest share"
    title = "Accelerated EM on the fermenter: smoother passes, mean of 5 runs"
    table(title, (*header, "Accelerated, to its own end", "Target"), _passes())


def _passes() -> Iterator[tuple[Any, ...]]:
    for name in "single-rate", "multi-rate":
        runs = [data for _, data in fermenter.experiments(5, 2000, multi_rate=name == "multi-rate")]
        plain = je.fit_each(
            fermenter.guessed_model(), runs, optimizer=je.EM(accelerate=False), tol=5e-4
        )
        quick = je.fit_each(fermenter.guessed_model(), runs, optimizer=je.EM())
        counts = np.array(
            [
                (len(p.history), 1 + np.flatnonzero(q.history <= p.loss)[0], len(q.history))
                for p, q in zip(plain, quick, strict=True)
            ]
        )
        share, (slow, fast, whole) = np.max(counts[:, 1] / counts[:, 0]), counts.mean(axis=0)
        yield name, slow, fast, share, whole, verdict("0.25", share <= 0.25)
