"""The experiments: one short fit, or the comparison of all the thesis's methods."""

import warnings
from typing import Any

import diffrax
import numpy as np
import pandas as pd

import jaxest as je

from .._figures import panels, with_legend
from .data import load_run, load_series
from .descent import thesis_descent
from .methods import direct_solve
from .model import (
    RESIN_HOLDUP,
    below,
    bilinear_model,
    normalised_change,
    separation_model,
    thesis_separation_model,
)
from .observers import observer_sections

NORMALISED = je.LeastSquares(normalised_change)
THESIS_GRADIENT = je.FiniteDifference(step=1e-3)


def run(*, full: bool = False) -> dict[str, Any]:
    """Fit the separation factor to Hendry's first run; with `full`, compare every method."""
    fit = je.fit(separation_model(), load_run(1), objective=NORMALISED)
    sections: dict[str, Any] = {
        "Separation factor": (
            f"alpha = {fit.estimates['alpha']:.4f} (J = {fit.loss:.6f}) for run 1 of "
            "B. A. Hendry's step tests (University of Cape Town, 1982), as tabulated by "
            "N. M. Dube (2017). alpha is the separation factor, d the share of a stage's resin "
            "that moves in a cycle, y_in the sodium fraction left on regenerated resin, and J the "
            "sum of squared errors. Time is in minutes since the step."
        ),
        "Each stage's change, as a share of its change over the run": _responses(fit, load_run(1)),
        "Fit": fit,
    }
    if full:
        with warnings.catch_warnings():
            # Several of these searches are cut off on purpose; the tables say which.
            warnings.filterwarnings("ignore", "Not converged")
            sections |= _coefficient_methods() | _separation_methods() | _all_runs()
        sections |= observer_sections()
        gradients = je.check_gradients(separation_model(), load_run(1), objective=NORMALISED)
        sections["Autodiff against finite differences"] = gradients
    return sections


def _responses(fit: je.FitResult, data: je.Data) -> Any:
    time = np.r_[0, np.linspace(0, data.time[-1], 200)]
    feed = np.where(np.arange(len(time)), data["feed"][-1], data["feed"][0])
    stages = [name for name in data.columns if name != "feed"]
    fitted = normalised_change(fit.model, je.Data(time, {"feed": feed} | dict.fromkeys(stages, 0)))
    figure, grid = panels(stages, "time since the step (min)")
    for axes, name in zip(grid, stages, strict=True):
        axes.plot(time, fitted[name], label="fitted")
        axes.plot(data.time, data[name], "k.", label="measured")
    return with_legend(figure)


def _row(method: str, search: str, fit: je.FitResult) -> tuple[Any, ...]:
    verdict = "yes" if fit.converged else "no"
    return method, search, fit.history[0], fit.history[-1], len(fit.history) - 1, verdict


def _frame(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["method", "search", "J at start", "J", "steps", "converged"])


def _both_ways(
    method: str, model: je.Model, data: je.Data, descent: Any, **options: Any
) -> list[Any]:
    """The thesis's descent on finite differences, then L-BFGS on exact gradients."""
    old = je.fit(
        model, data, optimizer=descent, gradient=THESIS_GRADIENT, max_steps=2000, **options
    )
    options.pop("scaling", None)
    return [
        _row(method, "thesis descent", old),
        _row(method, "L-BFGS", je.fit(model, data, **options)),
    ]


def _coefficient_methods() -> dict[str, Any]:
    outlet, stages = bilinear_model(outlet_only=True), bilinear_model()
    s200, s100 = load_series("s200"), load_series("s100")
    simulated: dict[str, Any] = {"objective": je.LeastSquares(), "scaling": False}
    one_step: dict[str, Any] = {"objective": je.EquationError(), "scaling": False}
    rows = _both_ways("output error (P1)", outlet, s200, thesis_descent(2.0), **simulated)
    rows += _both_ways(
        "least squares (P2)", stages, s100, thesis_descent(0.035, shrink=1), **one_step
    )
    _, rank, least = direct_solve(s100)
    rows.append(("direct (P2)", f"linear solve, rank {rank}", rows[-1][2], least, 1, "yes"))
    rows += _both_ways("Lagrange, costates (P3)", stages, s100, thesis_descent(2.0), **simulated)
    best = je.fit(stages, s100, objective=je.LeastSquares(), optimizer=je.GaussNewton())
    rows.append(_row("Lagrange, costates (P3)", "Gauss-Newton", best))
    return {"Methods for the 23 coefficients": _frame(rows), "The 23 coefficients (P3)": best}


def fractions_left(feed: float) -> je.Data:
    """Run 1 as the thesis reads it: fractions that fall from 1, in its own larger column."""
    data = load_run(1)
    x = 1 - np.stack([data[f"stage {n}"][2:] for n in range(1, 7)], axis=1)
    return je.Data(
        data.time[2:], {"x": x, "resin": RESIN_HOLDUP * (2 / 3) / 15, "feed": feed}, t0=0
    )


def _lags(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"x": p.l * (below(x.x, u.feed) - x.x)}


def lag_model() -> je.Model:
    """Six first-order lags: the bilinear model with only its liquid coefficients."""
    return thesis_separation_model().replace(
        drift=_lags, params={"l": je.Param(np.full(6, 0.02), lower=0)}
    )


def _separation_methods() -> dict[str, Any]:
    thesis, run1, descent = thesis_separation_model(), load_run(1), thesis_descent(0.5)
    euler = je.EquationError(integrator=je.Integrator(diffrax.Euler(), steps=1))
    direct = je.fit(thesis, load_series("s18"), objective=euler, optimizer=je.GaussNewton())
    lagrange = je.fit(thesis, fractions_left(0.435), objective=je.LeastSquares())
    per_stage = separation_model(alpha=je.Param(np.full(6, 0.6), lower=0), d=2 / 3, y_in=0.1)
    rows = [
        _row("thesis balance, direct", "Gauss-Newton", direct),
        _row("thesis balance, Lagrange", "L-BFGS", lagrange),
        *_both_ways(
            "six lags (P4)", lag_model(), fractions_left(0), descent, objective=je.LeastSquares()
        ),
        *_both_ways("equivalents (P5)", separation_model(), run1, descent, objective=NORMALISED),
        *_both_ways(
            "equivalents, alpha by stage (P6)", per_stage, run1, descent, objective=NORMALISED
        ),
    ]
    return {"Methods for the separation factor": _frame(rows)}


def _all_runs() -> dict[str, Any]:
    runs = {f"run {n}": (separation_model(n), load_run(n)) for n in range(1, 5)}
    options: dict[str, Any] = {"objective": NORMALISED, "optimizer": je.GaussNewton()}
    fits = je.fit_each(separation_model(), runs, **options)
    fits["together"] = joint = je.fit(separation_model(), runs, **options)
    counts = {
        name: sum(np.isfinite(data[c]).sum() for c in data.columns if c != "feed")
        for name, (_, data) in runs.items()
    }
    counts["together"] = sum(counts.values())
    rows = [
        {"data": name, **fit.estimates, "RMSE": np.sqrt(fit.loss / counts[name])}
        for name, fit in fits.items()
    ]
    return {
        "The four runs": pd.DataFrame(rows),
        "A share above one": (
            "In the balance, d only divides the resin's holdup, and has no upper bound. So run 3's "
            "value is no share: it says that the column responds faster than the stated volume and "
            "capacity of its resin allow."
        ),
        "All runs together": joint,
    }
