"""`compare` and its result."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxest._errors import InputError, listing
from jaxest._fitting.result import FitResult
from jaxest._lazy import pd
from jaxest._report import Curve, Displayable, Panel, Rounded, Table
from jaxest._selection.cross_validation import (
    CrossValidation,
    counted_outputs,
    horizon_label,
    percent,
    scores_of,
)
from jaxest._selection.nested import likelihood_ratio

_HEADINGS = {"log_likelihood": "log-likelihood", "aicc": "AICc", "bic": "BIC", "p_value": "p"}
_HEADINGS |= {"delta_aicc": "above best", "lr": "LR", "log_score": "log score"}
_HEADINGS |= {"difference": "below best", "stderr": "std. error", "coverage": "in 95 % band"}


class ModelComparison(Displayable):
    """Several models side by side, the best first."""

    def __init__(
        self, title: str, frame: "pd.DataFrame", notes: list[str], panels: list[Panel]
    ) -> None:
        self._title, self._frame, self._notes, self._drawn = title, frame, notes, panels

    def to_frame(self) -> "pd.DataFrame":
        """A row per model; for cross-validations, per horizon and model."""
        return self._frame.copy()

    def _tables(self) -> list[Table]:
        frame = self._frame.reset_index().drop(columns="aic", errors="ignore")

        def shown(column: str, value: Any) -> Any:
            if column in ("horizon", "coverage"):
                return (percent if column == "coverage" else horizon_label)(value)
            if not isinstance(value, float) or column == "df":
                return value
            if column == "p_value" or column.startswith("rmse"):
                return float(f"{value:.3g}")
            is_fine = column in ("weight", "log_score", "difference", "stderr")
            return Rounded.at(value, -3 if is_fine else -2)

        rows = [list(map(shown, frame.columns, row)) for row in frame.astype(object).to_numpy()]
        header = [_HEADINGS.get(name, name.replace("rmse.", "RMSE ")) for name in frame.columns]
        return [Table(self._title, header, rows, self._notes)]

    def _panels(self) -> list[Panel]:
        return self._drawn


def _basis(name: str, fit: FitResult) -> tuple[np.ndarray, Any]:
    """The values that a likelihood is of, and what else must be the same in another."""
    if fit._known_context is None:
        why = "was loaded without its data" if np.isfinite(fit.loss) else "failed"
        raise InputError(f"{name!r} cannot be compared, since it {why}.")
    problem, instead = fit._known_context.problem, "; compare the results of cross_validate."
    objective = problem.objective
    if problem.loss.has_prior or (len(fit._record.learning) and not fit.converged):
        raise InputError(
            f"{name!r} has priors, a penalty or an early stop, so it is no maximum of the "
            f"likelihood, and its count of parameters means little{instead}"
        )
    if objective._is_squares and objective._errors.tails and fit._known_context.levels.keys:
        raise InputError(
            f"{name!r} is a robust sum of squares with an unknown noise, and so has no likelihood; "
            "fit it by Likelihood(), with that noise as a Param."
        )
    cells = []
    for _, model, data in problem.runs:
        own = data._measured(objective._columns(model, data) or data._layout.labels)
        is_used = np.isfinite(own.values)
        if objective._restarts:
            is_used &= (np.asarray(data.time) > data.t0)[:, None]
        cells.append(own.values[is_used] + 1j * np.asarray(own.censoring)[is_used])
    function = None if objective._knows_noise else objective._own.function  # type: ignore[union-attr]
    kind = type(getattr(function, "__self__", None)), getattr(function, "__func__", function)
    counts = bool(counted_outputs(objective, problem.runs))
    return np.sort(np.concatenate(cells)), (kind, counts, objective._gate)


def _of_fits(fits: Mapping[str, FitResult], nested: bool) -> ModelComparison:
    (first, (values, kind)), *others = ((name, _basis(name, fit)) for name, fit in fits.items())
    for name, (own_values, own_kind) in others:
        if not np.array_equal(values, own_values):
            raise InputError(
                f"{first!r} and {name!r} are fits of different measurements ({len(values)} and "
                f"{len(own_values)} values). To compare on another scale, fit the same data with "
                "errors=Logarithmic()."
            )
        if kind != own_kind:
            raise InputError(
                f"The losses of {first!r} and {name!r} cannot be compared: both must be of counts "
                "or neither, with the same gate, and by the same function if it is your own."
            )
    criteria = [fit._criteria for fit in fits.values()]
    names = "parameters", "log_likelihood", "aic", "aicc", "bic"
    columns = {name: [getattr(own, name) for own in criteria] for name in names}
    frame = pd.DataFrame(columns, pd.Index(list(fits), name="model"))
    frame.insert(4, "delta_aicc", frame.aicc - frame.aicc.min())
    frame.insert(5, "weight", (shares := np.exp(-frame.delta_aicc / 2)) / shares.sum())
    notes = ["The weights are Akaike's: each model's share of the support among these."]
    if missed := [name for name, fit in fits.items() if not fit.converged]:
        notes.append(f"Warning: {listing(missed)} did not converge, and may be better than shown.")
    if nested:
        notes += _add_tests(frame, fits)
    frame = frame.sort_values("aicc", kind="stable")
    curves = [
        Curve(_HEADINGS[name], frame[name] - frame[name].min(), frame.index, style=style)
        for name, style in (("aicc", "points"), ("bic", "crosses"))
    ]
    panel = Panel("criteria", curves, "above the best; lower is better")
    return ModelComparison(f"Comparison on {len(values)} measurements", frame, notes, [panel])


def _add_tests(frame: "pd.DataFrame", fits: Mapping[str, FitResult]) -> list[str]:
    sizes = frame.parameters.sort_values(kind="stable")
    if sizes.duplicated().any():
        same = listing(sizes.index[sizes.duplicated(keep=False)])
        raise InputError(f"{same} have equally many parameters, so they cannot be nested.")
    frame[["lr", "df", "p_value"]] = np.nan
    notes = ["LR is the likelihood-ratio test against the next smaller model."]
    for small, large in itertools.pairwise(sizes.index):
        *figures, remark = likelihood_ratio(fits[small], fits[large])
        frame.loc[large, ["lr", "df", "p_value"]] = figures
        opening = "Warning: the" if np.isnan(figures[2]) else "The"
        notes += [f"{opening} test of {large!r} {remark}."] if remark else []
    return notes


def _difference(ours: "pd.DataFrame", best: "pd.DataFrame") -> tuple[float, float]:
    """In the mean log score, with a standard error from how that varies between runs or folds."""
    gaps = pd.Series(best.log_score.to_numpy() - ours.log_score.to_numpy())
    mean = gaps.mean(skipna=False)
    sums = (gaps - mean).groupby([ours.run.to_numpy(), ours.fold.to_numpy()]).sum(min_count=1)
    return mean, float(np.sqrt(len(sums) * sums.var()) / len(gaps))


def _of_validations(results: Mapping[str, CrossValidation]) -> ModelComparison:
    order = ["fold", "run", "output", "time"]
    by_horizon = {
        name: {h: own.sort_values(order, kind="stable") for h, own in groups}
        for name, result in results.items()
        for groups in [result.predictions.groupby("horizon", sort=False)]
    }
    (first, reference), *others = by_horizon.items()
    for name, own in others:
        pair = (x["simulation"][["fold", "measured", "limit"]].to_numpy() for x in (reference, own))
        if not np.array_equal(*pair) or results[name]._counts != results[first]._counts:
            raise InputError(
                f"{first!r} and {name!r} must hold out the same measurements in the same folds, "
                "and both take them as counts or neither."
            )
    rows, panels = {}, []
    for horizon in (h for h in reference if all(h in own for own in by_horizon.values())):
        cells = {name: own[horizon] for name, own in by_horizon.items()}
        scores = pd.Series({name: scores_of(own)[2] for name, own in cells.items()})
        names = scores.sort_values(ascending=False).index
        gaps, errors = np.transpose([_difference(cells[name], cells[names[0]]) for name in names])
        for name, gap, error in zip(names, gaps, errors, strict=True):
            row = {"log_score": scores[name], "difference": gap, "stderr": error}
            row |= {f"rmse.{key}": scores_of(own)[1] for key, own in cells[name].groupby("output")}
            rows[horizon, name] = row | {"coverage": scores_of(cells[name])[3]}
        curve = Curve("difference", gaps, names, errors, style="points")
        title = horizon_label(horizon) + " ahead" * (horizon != "simulation")
        panels.append(Panel(title, [curve], "log score below the best"))
    index = pd.MultiIndex.from_tuples(list(rows), names=["horizon", "model"])
    notes = ["A higher log score is better. Standard errors go by the runs or folds left out."]
    notes += [
        f"Warning: in {n!r}: {doubt}" for n, own in results.items() for doubt in own._doubts()
    ]
    frame = pd.DataFrame(list(rows.values()), index)
    return ModelComparison("Comparison by cross-validation", frame, notes, panels)


def compare(results: Mapping[str, Any] | Sequence[Any], nested: bool = False) -> ModelComparison:
    """Several fits of the same measurements, or several cross-validations, in one table.

    Fits are ranked by AICc, which needs a maximum of the likelihood: one without priors. A sum of
    squares counts as a likelihood with Gaussian errors.

    Args:
        results: By name, the results of `fit`, or those of `cross_validate`.
        nested: Whether each model is a special case of the next larger one, for likelihood-ratio
            tests. They allow for a parameter that the smaller model holds on a bound.
    """
    if isinstance(results, list | tuple):
        results = {f"model {index + 1}": result for index, result in enumerate(results)}
    named = {str(k): v for k, v in results.items()} if isinstance(results, Mapping) else {}
    kinds = (FitResult, CrossValidation)
    kind = next((k for k in kinds if all(isinstance(own, k) for own in named.values())), None)
    if len(named) < 2 or kind is None:
        raise InputError("compare takes a dict of two or more fits, or of cross-validations.")
    if nested and kind is CrossValidation:
        raise InputError("A likelihood-ratio test is of fits, and not of cross-validations.")
    result = _of_fits(named, bool(nested)) if kind is FitResult else _of_validations(named)
    for note in (note for note in result._notes if note.startswith("Warning: ")):
        warnings.warn(note.removeprefix("Warning: "), RuntimeWarning, stacklevel=2)
    return result
