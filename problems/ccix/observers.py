"""The thesis's bilinear observer and Kalman filter, which watch only the top stage.

Both are synthetic benchmarks: neither set of constants fits Hendry's columns.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxest as je

from .._figures import against_truth, panels, with_legend
from .model import bilinear_rate, coefficients

OBSERVER_SET = [1.0, 0.8, 0.6, 0.4, 0.3, 0.1], [0.01, 0.05, 0.10, 0.20, 0.30, 0.35]
FILTER_SET = [1.2, 1.4, 1.6, 1.8, 2.0, 2.2], [0.08, 0.09, 0.10, 0.11, 0.12, 0.13]
ACCURATE = je.Integrator(diffrax.Tsit5(), rtol=1e-10, atol=1e-12)


def _drift(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return {"x": bilinear_rate(x.x, u.resin, u.feed, p.coefficients)}


def _top(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return {"top": x.x[5]}


def _column(values: Any, **more: Any) -> je.Model:
    arguments: dict[str, Any] = {
        "initial": {"x": np.ones(6)},
        "params": {"coefficients": values},
    } | more
    return je.Model(drift=_drift, observe=_top, inputs=("resin", "feed"), **arguments)


def observer_plant() -> je.Model:
    """The column of the observer chapter, in hours."""
    per_hour = np.where(np.isin(np.arange(23), [0, 4, 8, 12, 16, 20]), 60.0, 1.0)
    return _column(coefficients(*OBSERVER_SET) * per_hour)


def observer_gain(poles: Any, resin: Any = 1.0, *, unknown_feed: bool = False) -> Array:
    """The gain of a continuous observer. With `unknown_feed`, the feed is a seventh state."""
    model, inputs = observer_plant(), {"resin": resin, "feed": 0.0}
    if unknown_feed:
        model, inputs = je.track(model, "feed", start=0.0), {"resin": resin}
    return je.place_poles(je.linearize(model, inputs=inputs), poles)[:, 0]


def observer_error(
    gain: Any, times: Any, *, resin: Any = 1.0, feed: float = 0.0, feed_known: bool = True
) -> np.ndarray:
    """The error of an observer that is fed continuously, simulated with its plant as one model.

    Args:
        gain: Six numbers; or seven, to estimate the feed; or a function of the resin flow.
        times: In hours, from zero.
        resin: The resin flow, as a number or as a function of time.
        feed: The true feed.
        feed_known: Whether the observer is given it, or assumes zero.
    """
    size = 6 if callable(gain) else len(gain)

    def drift(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
        flow = resin(t) if callable(resin) else resin
        assumed = x.estimate[6] if size == 7 else feed * feed_known
        copy = jnp.pad(bilinear_rate(x.estimate[:6], flow, assumed, p.coefficients), (0, size - 6))
        correction = (gain(flow) if callable(gain) else jnp.asarray(gain, float)) * (
            x.x[5] - x.estimate[5]
        )
        return {"x": bilinear_rate(x.x, flow, feed, p.coefficients), "estimate": copy + correction}

    both = observer_plant().replace(
        drift=drift, inputs=(), initial={"x": np.ones(6), "estimate": np.zeros(size)}
    )
    states = je.simulate(both, times, integrator=ACCURATE).states
    return np.c_[states["x"], np.full(len(times), feed)][:, :size] - np.asarray(states["estimate"])


def filter_model(*, exact: bool = False) -> je.Model:
    """The column of the filter chapter, in steps of a minute: Euler's, or the `exact` ones."""
    plant = _column(coefficients(*FILTER_SET), initial={"x": je.Normal(np.full(6, 0.5), 0.5)})
    model = je.discretize(
        plant, 1.0, integrator=ACCURATE if exact else je.Integrator(diffrax.Euler(), steps=1)
    )
    return model.replace(process_noise={"x": 0.01}, measurement_noise={"top": 1e-3**0.5})


def filter_inputs() -> je.Data:
    k = np.arange(101)
    return je.Data(k, {"resin": 1 + 0.5 * np.sin(2 * np.pi * k / 25), "feed": k >= 50})


def filter_experiment() -> tuple[je.Simulation, je.Data]:
    """A run without random numbers: from `x = 1`, with a sine for the sensor's error."""
    truth = je.simulate(filter_model().with_values({"initial.x": np.ones(6)}), filter_inputs())
    frame = truth.data.to_frame()
    frame["top"] += np.where(frame.index > 0, 0.03 * np.sin(1.7 * frame.index), np.nan)
    return truth, je.Data.from_frame(frame)


def predictor_form(model: je.Model, data: je.Data) -> tuple[Array, Array, Array]:
    """The thesis's first method, corrected: the same filter as a one-step predictor.

    Its second method is `jaxest.filter`.

    Returns:
        For each row, the predicted mean and covariance, and the gain into the next row.
    """
    first = je.filter(model, data).predicted
    q, r = 1e-4 * jnp.eye(6), 1e-3

    def step(carry: Any, row: Any) -> Any:
        (x, cov), (resin, feed, top) = carry, row
        f = je.linearize(model, inputs={"resin": resin, "feed": feed}).F
        spread = cov[5, 5] + r
        gain = jnp.where(jnp.isnan(top), 0, f @ cov[:, 5] / spread)
        moved = (
            x
            + bilinear_rate(x, resin, feed, model.params.coefficients)
            + gain * jnp.nan_to_num(top - x[5])
        )
        return (moved, f @ cov @ f.T + q - spread * jnp.outer(gain, gain)), (x, cov, gain)

    return jax.lax.scan(
        step, (first.mean["x"][0], first.cov[0]), (data["resin"], data["feed"], data["top"])
    )[1]


def observer_sections() -> dict[str, Any]:
    times = np.linspace(0, 0.5, 201)
    fast = observer_gain([-60] * 6)
    cases = {
        "no correction": observer_error(np.zeros(6), times),
        "poles at -60 per hour": observer_error(fast, times),
        "feed unknown": observer_error(fast, times, feed=1, feed_known=False),
        "feed estimated": observer_error(
            observer_gain([-60] * 7, unknown_feed=True), times, feed=1
        ),
    }
    figure, (axes,) = panels(["largest error of any stage"])
    for label, error in cases.items():
        axes.semilogy(times, np.abs(error[:, :6]).max(axis=1), label=label)
    truth, data = filter_experiment()
    result = je.filter(filter_model(), data)
    means, covs, gains = map(np.asarray, predictor_form(filter_model(), data))
    gaps = means - np.asarray(result.predicted.mean["x"]), covs - np.asarray(result.predicted.cov)
    stages = {f"x[{n}]": f"stage {n + 1}" for n in range(6)}
    table = {
        "last gain, filter": np.asarray(result.gain)[-1, :, 0],
        "last gain, predictor": gains[-1],
        "observer gain": np.asarray(fast),
    }
    return {
        "Bilinear observer": with_legend(figure),
        "Kalman filter": against_truth(truth, {"estimate": result}, stages, "time (min)"),
        "Two forms of the filter": "The filter's predictions and the one-step predictor's "
        f"differ by {max(np.abs(gap).max() for gap in gaps):.0e}.",
        "Gains": pd.DataFrame(table, pd.Index(stages.values(), name="stage")),
    }
