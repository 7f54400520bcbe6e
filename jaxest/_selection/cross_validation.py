"""`cross_validate` and its result."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._errors import InputError, counted, listing, positive_number, suggestion, whole_number
from jaxest._filters.runs import Run, Runs, abscissa, split_runs
from jaxest._fitting.api import fit
from jaxest._fitting.collection import FitList
from jaxest._fitting.each import fit_each
from jaxest._fitting.result import FitResult
from jaxest._lazy import pd
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.problem import check_objective
from jaxest._model.model import Model
from jaxest._report import MOST_PANELS, Curve, Displayable, Panel, Table
from jaxest._selection.held_out import held_out, unpredicted

_MOST_SINGLE, _OF_MANY, _OF_ONE = 30, 10, 5


class _Fold(NamedTuple):
    fitted: list[Run]
    held: list[tuple[Run, np.ndarray]]
    """Each with a mask of the rows that are scored."""


class CrossValidation(Displayable):
    """The scores of predictions for held-out measurements.

    Attributes:
        fits: The fit of each fold.
        predictions: A row for each held-out measurement and horizon, with its 95 % band and its
            log score. `limit` is -1 or 1 where the measurement was below or above that value.
    """

    def __init__(
        self, fits: FitList, predictions: "pd.DataFrame", counts: frozenset[str], how: str
    ) -> None:
        self.fits, self.predictions, self._counts, self._how = fits, predictions, counts, how
        self._time_unit = fits[0]._time_unit

    def to_frame(self) -> "pd.DataFrame":
        """By horizon and output: the count of values, the RMSE, the log score and the coverage.

        The log score is the mean log-density, so higher is better. The coverage is the share of
        values within their 95 % band. Limits count only in the log score.
        """
        groups = self.predictions.groupby(["horizon", "output"], sort=False)
        rows = {key: scores_of(own) for key, own in groups}
        index = pd.MultiIndex.from_tuples(list(rows), names=["horizon", "output"])
        return pd.DataFrame(list(rows.values()), index, ["values", "rmse", "log_score", "coverage"])

    def _doubts(self) -> list[str]:
        cells, notes = self.predictions, []
        if missed := sum(not own.converged and not len(own._record.learning) for own in self.fits):
            notes.append(f"{missed} of the {len(self.fits)} fits did not converge; see .fits.")
        if len(failed := cells.run[cells.log_score.isna()].unique()):
            notes.append(f"The fit or the predictions failed for {listing(failed)}.")
        return notes

    def _tables(self) -> list[Table]:
        rows = [
            (horizon_label(horizon), output, int(count), _few(rmse), _few(score), percent(share))
            for (horizon, output), (count, rmse, score, share) in self.to_frame().iterrows()
        ]
        header = "horizon", "output", "values", "RMSE", "log score", "in 95 % band"
        notes = ["A higher log score is better. The bands take the estimates as exact."]
        notes += [f"Warning: {doubt}" for doubt in self._doubts()]
        return [Table(f"Cross-validation: {self._how}", header, rows, notes)]

    def _panels(self) -> list[Panel]:
        cells, panels = self.predictions, []
        shown = cells[cells.run.isin(cells.run.unique()[:MOST_PANELS])]
        for (run, output), both in shown.groupby(["run", "output"], sort=False):
            curves: list[Curve] = []
            for horizon, own in both.sort_values("time").groupby("horizon", sort=False):
                if not curves:
                    band = {"sd": own.upper - own.lower, "inner": [own.lower, own.upper]}
                    curves.append(Curve("simulation", own.time, own.predicted, **band))
                    curves.append(Curve("measured", own.time, own.measured, style="points"))
                elif not np.array_equal(own.predicted, curves[0].y):
                    label = f"{horizon_label(horizon)} ahead"
                    curves.append(Curve(label, own.time, own.predicted, style="thin"))
            title = output if cells.run.nunique() == 1 else f"{output} ({run})"
            panels.append(Panel(title, curves, cells.attrs["axis"], group=run))
        return panels


def horizon_label(horizon: Any) -> str:
    return horizon if isinstance(horizon, str) else f"{horizon:g}"


def percent(share: float) -> str:
    return "-" if np.isnan(share) else f"{100 * share:.0f} %"


def _few(number: float) -> float:
    return float(f"{number:.4g}")


def scores_of(cells: "pd.DataFrame") -> tuple[int, float, float, float]:
    """A prediction that has failed is not left out, but makes these NaN."""
    exact = cells[cells.limit == 0]
    errors = exact.measured - exact.predicted
    inside = exact.measured.between(exact.lower, exact.upper) + 0 * errors
    means = (own.mean(skipna=False) for own in (errors**2, cells.log_score, inside))
    return len(cells), next(means) ** 0.5, next(means), next(means)


def _by_runs(runs: list[Run], folds: Any) -> Iterator[_Fold]:
    if isinstance(folds, list | tuple):
        groups = [[own] if isinstance(own, str) else list(np.ravel(own)) for own in folds]
        names = [run.name for run in runs]
        for name in (name for group in groups for name in group if name not in names):
            raise InputError(f"folds names {name!r}, which is no run; {suggestion(name, names)}")
    else:
        usual = len(runs) if len(runs) <= _MOST_SINGLE else _OF_MANY
        if (count := whole_number("folds", usual if folds is None else folds, 2)) > len(runs):
            raise InputError(f"There are {count} folds, but only {len(runs)} runs.")
        groups = [[run.name for run in runs[first::count]] for first in range(count)]
    for group in map(set, groups):
        held = [(run, np.ones(len(run.data), bool)) for run in runs if run.name in group]
        if len(held) in (0, len(runs)):
            raise InputError("Each fold must leave out some of the runs, but not all.")
        yield _Fold([run for run in runs if run.name not in group], held)


def _by_rows(run: Run, folds: Any) -> Iterator[_Fold]:
    """The rows of a curve have no order in time, and so are dealt out like cards."""
    names, data = run.model.output_names, run.data
    values = data._measured(names).values
    rows = np.flatnonzero(np.isfinite(values).any(axis=1))
    if (count := whole_number("folds", _OF_ONE if folds is None else folds, 2)) > len(rows):
        raise InputError(f"There are {count} folds, but only {len(rows)} measured rows.")
    for first in range(count):
        is_held = np.isin(np.arange(len(data)), rows[first::count])
        yield _Fold([run._replace(data=data[~is_held])], [(run, is_held)])


def _by_origins(run: Run, folds: Any) -> Iterator[_Fold]:
    time, values = np.asarray(run.data.time), run.data._measured(run.model.output_names).values
    measured = np.unique(time[np.isfinite(values).any(axis=1)])
    if isinstance(folds, list | tuple | np.ndarray):
        try:
            origins = np.unique(np.array(folds, float))
        except (TypeError, ValueError):
            raise InputError("For one run, folds is a number, or a list of times.") from None
    else:
        count = whole_number("folds", _OF_ONE if folds is None else folds)
        if count > (later := len(measured) // 2):
            raise InputError(
                f"{counted(count, 'origin')} need at least {2 * count} measured times, and the run "
                f"has {len(measured)}."
            )
        origins = measured[len(measured) - later - 1 + np.arange(count) * later // count]
    if not len(origins) or not measured[0] <= origins[0] <= origins[-1] < measured[-1]:
        raise InputError("Each origin must have a measurement up to it, and one after it.")
    for origin, end in zip(origins, [*origins[1:], np.inf], strict=True):
        fitted, held = (run._replace(data=run.data[time <= last]) for last in (origin, end))
        yield _Fold([fitted], [(held, time[time <= end] > origin)])


def _check(objective: Misfit, runs: list[Run]) -> None:
    if objective._own or objective._restarts:
        raise InputError(
            "Your own objective and EquationError do not say how a simulation errs, so they have "
            "no scores; use Likelihood() or LeastSquares()."
        )
    for structure in {id(run.model): run.model._structure for run in runs}.values():
        if len(runs) > 1 and (own := [e.name for e in structure.entries if e.per_run]):
            raise InputError(
                f"A run that is left out has no value of {listing(own)}, which is per_run; use "
                "variability."
            )
        errors = objective._errors
        if structure.varies and (errors.tails or errors.counts or structure.learning is None):
            raise InputError(
                "With variability, the predictions come from a filter, which takes neither heavy "
                "tails, counts, nor a dead time, bound or settling input that varies."
            )
        if structure.random and errors.tails:
            raise InputError("A filter cannot predict with heavy tails; leave those out.")


def _fits(model: Model, folds: list[_Fold], options: dict[str, Any]) -> FitList:
    known = list(inspect.signature(fit).parameters)[2:]
    for name in (name for name in options if name not in known):
        raise InputError(f"cross_validate has no option {name!r}; {suggestion(name, known)}")
    if options.pop("checkpoint", None) is not None:
        raise InputError("cross_validate makes many fits, and so takes no checkpoint.")
    sets = [{name: (own, data) for name, own, data in fold.fitted} for fold in folds]
    training = {name: options.pop(name, None) for name in ("batch_size", "validation")}
    if all(value is None for value in training.values()):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\d+ of \d+ fits did not converge")
            return fit_each(model, sets, **options)  # type: ignore[no-any-return]
    if training["validation"] is not None:
        scored = {id(run.data) for fold in folds for run, _ in fold.held}
        if any(id(run.data) in scored for run in split_runs(model, training["validation"])):
            raise InputError("The validation runs must be others than those that are scored.")
    return FitList(fit(model, own, **options, **training) for own in sets)


def _cells(fold: _Fold, result: FitResult, horizons: Sequence[float]) -> Iterator["pd.DataFrame"]:
    failed = not np.isfinite(result.loss)
    for run, is_held in fold.held:
        along, names = abscissa(*run[1:]), np.array(run.model.output_names)
        if failed:
            scored = unpredicted(run, is_held, horizons)
        else:
            scored = held_out(result._fitted("A score"), run, is_held, horizons)
        for horizon, found in scored:
            rows, columns = np.nonzero(np.isfinite(found["measured"]))
            where = {"run": run.name, "time": np.asarray(along.values)[rows]}
            which = {"output": names[columns], "horizon": np.full(len(rows), horizon, object)}
            yield pd.DataFrame(where | which | {k: x[rows, columns] for k, x in found.items()})


def cross_validate(
    model: Model, data: Runs, *, folds: Any = None, horizons: Any = None, **options: Any
) -> CrossValidation:
    """Fit to a part of the data and predict the rest, for each of several folds, as one batch.

    Several runs are left out in turn. One run has a rolling origin: each fit takes the rows up to
    an origin, and is scored on those up to the next. The scores are of the `"simulation"`, which
    knows no held-out measurement, and of the prediction `"one step"` ahead, which knows all
    earlier ones.

    Args:
        model: The model, whose `Param`s start every fit.
        data: As for `fit`.
        folds: How many, or a list of the names of the runs in each; by default one for each run,
            or 10 if there are over 30. For one run, how many origins lie in its second half, by
            default 5, or a list of their times. The rows of one curve in a variable other than
            the time are dealt out into that many folds.
        horizons: Further horizons, in the unit of time: each value is then also predicted from
            the measurements that are at least that much older.
        options: Those of `fit`.
    """
    objective = check_objective(options.get("objective"), model)
    _check(objective, runs := split_runs(model, data))
    given = np.ravel(() if horizons is None else horizons).tolist()
    horizons = sorted({positive_number("A horizon", horizon) for horizon in given})
    if len(runs) > 1:
        parts, how = list(_by_runs(runs, folds)), f"{len(runs)} runs in "
    else:
        has_order = abscissa(*runs[0][1:]).name == "time"
        parts = list((_by_origins if has_order else _by_rows)(runs[0].with_outputs(), folds))
        how = "a rolling origin, " if has_order else "the rows in "
    fits = _fits(model, parts, options)
    frames = (
        cells.assign(fold=index)
        for index, pair in enumerate(zip(parts, fits, strict=True))
        for cells in _cells(*pair, horizons)
    )
    predictions = pd.concat(frames, ignore_index=True)
    predictions.attrs["axis"] = abscissa(*runs[0][1:]).name
    counts = counted_outputs(objective, runs)
    result = CrossValidation(fits, predictions, counts, how + counted(len(parts), "fold"))
    for doubt in result._doubts():
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return result


def counted_outputs(objective: Misfit, runs: Sequence[Run]) -> frozenset[str]:
    """Those that have probabilities, which cannot be compared with densities."""
    models = {id(run.model): run.model for run in runs if objective._errors.counts}.values()
    flags = ((m.output_names, objective._errors.counted(m._structure)) for m in models)
    return frozenset(str(name) for names, own in flags for name in np.array(names)[own])
