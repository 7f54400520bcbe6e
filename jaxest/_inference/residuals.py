"""Whether a fit's residuals are what its standard errors assume, in words."""

import contextlib
import itertools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxest._data.censoring import filled_in
from jaxest._errors import InputError, counted, listing
from jaxest._filters.outliers import ALARM, FEWEST, is_lost, outliers, typical_size
from jaxest._filters.runs import Run, abscissa
from jaxest._inference.noise_levels import POOLED
from jaxest._inference.scores import predictor
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.objectives.objective import Comparison, Misfit
from jaxest._loss.problem import Problem
from jaxest._optimise.optimisers.multiple_shooting import MultipleShooting
from jaxest._propagate.matching import given_by_sheet

_MOST_NAMED = 4


class Series(NamedTuple):
    """All that one output was compared with, over the runs."""

    name: str
    run: np.ndarray
    time: np.ndarray
    """For a curve, its variable. It rises within each run."""
    measured: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray
    known: np.ndarray
    """Whether the sd is stated, and neither estimated nor left out."""

    def where(self, kept: np.ndarray) -> "Series":
        return Series(self.name, *(part[kept] for part in self[1:]))


def compared_runs(fit: Assessment) -> list[tuple[Misfit, Run, Comparison]]:
    """Each run at the estimates, with what has compared it with its data.

    A user's own objective compares nothing, so then the model's plain predictions stand in.
    """
    problem, found = fit.problem, []
    pairs = zip(problem.runs, problem.models(fit.z).values(), strict=True)
    runs = [run._replace(model=model) for run, model in pairs]
    if problem.objective._knows_noise:
        comparisons = problem.comparisons(fit.best)
        return [(problem.objective, *both) for both in zip(runs, comparisons, strict=True)]
    for run in runs:
        if problem.objective._columns(run.model, run.data):
            objective = predictor(None, run := run.with_outputs(lenient=True))
            with contextlib.suppress(InputError):  # The function may not need the model's inputs.
                found.append((objective, run, objective._compared(run.model, run.data)))
    return found


def _series(fit: Assessment) -> list[Series]:
    parts: dict[str, list[tuple[np.ndarray, ...]]] = {}
    known = fit.levels.groups < 0
    for place, (objective, (_, model, data), compared) in enumerate(compared_runs(fit)):
        flags, known = np.split(known, [compared.residuals.size])
        # Without levels, as for a user's own objective, nothing is known.
        flags = np.resize(flags, compared.residuals.shape)
        censoring = data._censoring_of(names := objective._columns(model, data))
        cells = compared.predicted, filled_in(compared.residuals, censoring, place), flags
        along = abscissa(model, data).values
        order = np.argsort(along, kind="stable")
        for column, name in enumerate(names):
            # All that a limit says of an error is by how much the prediction violates it.
            obeyed = (compared.predicted[:, column] - data[name]) * censoring[:, column] > 0
            measured = np.where(obeyed, compared.predicted[:, column], data[name])
            own = np.full(len(data), place), along, measured, *(x[:, column] for x in cells)
            used = order[np.isfinite(compared.residuals[order, column])]
            parts.setdefault(name, []).append(tuple(np.asarray(part)[used] for part in own))
    found = [Series(n, *map(np.concatenate, zip(*own, strict=True))) for n, own in parts.items()]
    return [series for series in found if len(series.time)]


def _chi2_score(total: float, dof: float) -> float:
    """The normal deviate with the same tail, after Wilson and Hilferty."""
    return float(((total / dof) ** (1 / 3) - 1 + 2 / (9 * dof)) / math.sqrt(2 / (9 * dof)))


def _student_score(t: float, dof: float) -> float:
    """The same for Student's t, after Wallace."""
    return (8 * dof + 1) / (8 * dof + 3) * math.sqrt(dof * math.log1p(t * t / dof))


_WARNINGS = {
    "large": (
        "the residuals are larger than the noise implies, for {}. So the standard errors are too "
        "small. Estimate that noise, or mend the model."
    ),
    "small": (
        "the residuals are smaller than the noise implies, for {}. That noise is set too large, "
        "which widens the standard errors; estimate it."
    ),
    "dispersed": (
        "the counts scatter more than their distribution allows, for {}. So the standard errors "
        "are too small. Use NegativeBinomial(dispersion=Param(0.1)), or mend the model."
    ),
    "tails": (
        "the heavy tails begin in the wrong place, for {}. So the standard errors are unreliable. "
        "Estimate that noise, with Likelihood(errors=...)."
    ),
    "bias": (
        "the predictions are biased, for {}. The standard errors do not allow for that, and are "
        "too small. Fit a gain or an offset for such an output, or mend the model."
    ),
    "memory": (
        "the residuals are autocorrelated, for {}. They hold fewer independent values than were "
        "counted, so the standard errors are too small. Add the missing dynamics, or process noise."
    ),
    "shape": (
        "the residuals are autocorrelated, for {}. The curve has the wrong shape, or the errors "
        "are not independent, so the standard errors are too small."
    ),
    "outliers": (
        "there are outliers, in {}. They may pull the estimates; use errors=StudentT(), or in a "
        "filter EKF(gate=...)."
    ),
}
_Found = tuple[str, str] | None
"""The kind of a warning, and the figures behind it."""


class _Checks:
    def __init__(self, fit: Assessment, series: Sequence[Series]) -> None:
        problem = fit.problem
        objective, unknowns = problem.objective, float(problem.unknowns.size)
        unknowns += fit.population.used if fit.population else 0
        structures = (run.model._structure for run in problem.runs)
        flags = ((own.outputs.labels, objective._errors.counted(own)) for own in structures)
        self._counts = {name for pair in flags for name in itertools.compress(*pair)}
        self._runs, self._shows_noise = problem.runs, not objective._is_squares
        self._tails, self._knows_noise = objective._errors.tails, objective._knows_noise
        self._alarm = ALARM / max(len(series), 1)
        self._limit = statistics.NormalDist().inv_cdf(1 - self._alarm / 2)
        self._left = max(1 - unknowns / max(sum(len(s.time) for s in series), 1), 0)

    def _is_symmetric(self, series: Series) -> bool:
        """Whether its errors are known to be so, and of one size."""
        return self._knows_noise and series.name not in self._counts

    def _dispersion(self, series: Series) -> _Found:
        """Pearson's, judged by the scatter of its own terms, since counts are skewed."""
        if len(squares := series.residuals[series.predicted > 0.5] ** 2) < FEWEST or not self._left:
            return None
        ratio, doubt = squares.mean() / self._left, squares.std() / squares.mean()
        score = math.log(max(ratio, 1e-300)) * math.sqrt(len(squares)) / max(doubt, math.sqrt(2))
        return ("dispersed", f"{ratio:.3g} times the variance") if score > self._limit else None

    def size(self, series: Series) -> _Found:
        if series.name in self._counts:
            return self._dispersion(series)
        if self._tails is not None:
            ratio = typical_size(series.residuals)
            if len(series.residuals) < FEWEST or 0.4 < ratio < 2.5:
                return None
            return "tails", f"residuals typically {ratio:.3g} times the noise"
        values = series.residuals[series.known]
        dof, total = len(values) * self._left, float(values @ values)
        if dof < 1 or abs(_chi2_score(total, dof)) < self._limit:
            return None
        if 0.95 < (ratio := math.sqrt(total / dof)) < 1.05:
            return None
        figures = f"{ratio:.3g} times; chi2 {total:.4g} on {dof:.0f} degrees of freedom"
        return "large" if ratio > 1 else "small", figures

    def _tamed(self, series: Series) -> np.ndarray:
        """The residuals cut short, so that an outlier neither causes nor hides another finding."""
        if not self._is_symmetric(series):  # To cut skewed errors short would shift them.
            return series.residuals
        return np.clip(series.residuals, *np.array([-3, 3]) * typical_size(series.residuals))

    def bias(self, series: Series) -> _Found:
        values, count = self._tamed(series), len(series.time)
        if count < FEWEST or not values.any():
            return None
        sd = max(float(values.std(ddof=1)), 1e-9 * np.abs(values).max())
        shifted = _student_score(values.mean() * math.sqrt(count) / sd, count - 1) > self._limit
        low, high = int(np.sum(values > 0)), int(np.sum(values < 0))
        sided = abs(low - high) - 1 > self._limit * math.sqrt(low + high)
        # The errors of a user's own likelihood may be skewed.
        sided = sided and max(low, high) > 0.8 * count
        if not (shifted or sided if self._is_symmetric(series) else shifted and sided):
            return None
        excess, level = np.mean(series.predicted - series.measured), series.measured.mean()
        amount = f"{abs(excess):.2g}"
        if abs(level) > 0.8 * np.abs(series.measured).mean() and abs(excess) > 0.01 * abs(level):
            amount = f"{100 * abs(excess / level):.0f} %"
        side, share = ("high", high) if excess > 0 else ("low", low)
        return "bias", f"{share} of {count} too {side}, on average by {amount}"

    def memory(self, series: Series) -> _Found:
        values, count = self._tamed(series), len(series.time)
        values, paired = values - values.mean(), series.run[1:] == series.run[:-1]
        if paired.sum() < FEWEST - 1 or not values.any():
            return None
        correlation = values[1:] @ (values[:-1] * paired) / (values @ values) * count / paired.sum()
        correlation = min(float(correlation), 1 - 1 / count)
        score = (correlation + 1 / count) * math.sqrt(paired.sum())
        if not self._is_symmetric(series):  # Their size may change along the run.
            products = values[1:] * values[:-1] * paired
            score = products.sum() / max(float(np.linalg.norm(products)), 1e-300)
        if correlation < 0.1 or score < self._limit:
            return None
        factor = math.sqrt((1 + correlation) / (1 - correlation))
        kind = "shape" if self._runs[0].model._structure.is_curve else "memory"
        return kind, f"{correlation:.2f} at lag 1, which is worth a factor of {factor:.2g}"

    def outliers(self, series: Series) -> _Found:
        if self._tails is not None or not self._is_symmetric(series):
            return None
        far, sizes = outliers(series.residuals, self._alarm, self._left)
        worst = int(np.argmax(np.abs(sizes)))
        size, typical = abs(series.residuals[worst]), typical_size(series.residuals)
        sizes_said = [f"{size:.3g} sds"] if self._shows_noise or series.known[worst] else []
        if far.any() and (not sizes_said or sizes[worst] != series.residuals[worst]):
            sizes_said.append(f"{size / typical:.3g} times the typical residual")
        name, model, data = self._runs[series.run[worst]]
        when = f"at {abscissa(model, data).name} {series.time[worst]:g}"
        when += f" of {name!r}" if len(self._runs) > 1 else ""
        figures = f"{far.sum()}, up to {' or '.join(sizes_said)} {when}"
        return ("outliers", figures) if far.any() else None


def _gate_remarks(series: Sequence[Series], gate: float) -> list[str]:
    rejected = {own.name: np.abs(own.residuals) > gate for own in series}
    total, count = sum(map(np.sum, rejected.values())), sum(map(len, rejected.values()))
    notes = [f"The gate rejected {total} of {counted(count, 'measurement')}."]
    if lost := [n for n, own in rejected.items() if is_lost(own)]:
        notes.append(
            f"Warning: so many rejected values of {listing(lost)} are no outliers: the model has "
            "lost the data, and the estimates ignore them. Fit without the gate first."
        )
    return notes


def _unequal(series: Sequence[Series]) -> list[str]:
    """Outputs without any noise share one level."""
    usable = (own for own in series if len(own.time) >= 4 and own.residuals.any())
    sizes = {own.name: (math.sqrt(np.mean(own.residuals**2)), len(own.time)) for own in usable}
    if len(sizes) < 2:
        return []
    small, large = (choose(sizes, key=lambda name: sizes[name][0]) for choose in (min, max))
    ratio, doubt = sizes[large][0] / sizes[small][0], (sizes[large][1], sizes[small][1])
    if math.log(ratio) < max(3.2 * math.sqrt(sum(0.5 / (n - 1) for n in doubt)), math.log(1.2)):
        return []
    return [
        f"Warning: the residuals of {large!r} are {ratio:.2g} times those of {small!r}, though the "
        "fit weighs them alike, so the standard errors are unreliable. Give each output a "
        "measurement_noise, which may be a Param."
    ]


@np.errstate(all="ignore")
def _line_to_write(problem: Problem, series: Sequence[Series]) -> list[str]:
    """`Autocorrelated` errors for these outputs, with starting values from their residuals."""
    objective, structure, parts = problem.objective, problem.runs[0].model._structure, []
    known = [structure.outputs.labels[index] for index in structure.autocorrelated]
    scaling = objective._errors.scaling if objective._errors.scaled is True else None
    for own in (own for own in series if own.name not in known):
        errors, paired = own.measured - own.predicted, own.run[1:] == own.run[:-1]
        errors = errors if scaling is None else errors / np.abs(own.predicted)
        kept = errors[1:] @ (errors[:-1] * paired) / (errors @ errors)
        gaps = np.diff(own.time)[paired]
        sd, time = np.sqrt(np.mean(errors**2)), -np.median(gaps) / np.log(kept)
        if gaps.all() and 0 < sd * time < np.inf:
            parts.append(f"{own.name!r}: Autocorrelated(Param({sd:.2g}), time=Param({time:.2g}))")
    is_in_time = all(abscissa(*run[1:]).name == "time" for run in problem.runs)
    if not parts or not is_in_time or not objective._knows_noise:
        return []
    how = " and fit by Likelihood()" if objective._is_squares else ""
    return [
        f"If it is the sensor that drifts, write measurement_noise={{{', '.join(parts)}}}{how}."
    ]


def _peaks(values: np.ndarray) -> int:
    """How many stand out from the noise, and by an sd."""
    from scipy.signal import find_peaks

    noise = typical_size(np.diff(values, 2)) / math.sqrt(6)
    return len(find_peaks(values, prominence=max(values.std(), 5 * noise))[0])


def _missed_period(fit: Assessment, series: Sequence[Series]) -> list[str]:
    """The data swing to and fro, and much of that is left in the residuals, which change slowly."""
    objective, model = fit.problem.objective, fit.problem.runs[0].model
    can_shoot = not (objective._own or objective._steps_ahead(model) or model._structure.is_curve)
    can_shoot = can_shoot and not (model._structure.varies or objective._errors.counts)
    if not can_shoot or isinstance(fit.settings.optimiser, MultipleShooting):
        return []
    for own in (whole.where(whole.run == run) for whole in series for run in np.unique(whole.run)):
        errors = own.measured - own.predicted
        is_left = len(errors) >= FEWEST and errors.var() > 0.2 * own.measured.var()
        if (
            is_left
            and np.diff(errors).var() < errors.var()
            and min(map(_peaks, (errors, own.measured))) > 1
        ):
            return [
                f"Warning: {own.name!r} oscillates, and the fit seems to have missed its period. "
                "Try optimizer=MultipleShooting()."
            ]
    return []


def findings_of(fit: Assessment) -> list[str]:
    """Size, bias, autocorrelation and outliers, output by output."""
    objective, series, notes = fit.problem.objective, _series(fit), []
    problem = fit.problem
    if limits := sum(np.count_nonzero(d._censoring_of(m.output_names)) for _, m, d in problem.runs):
        notes.append(f"{limits} of the measurements are limits.")
    names = dict.fromkeys(name for _, m, d in problem.runs for name in objective._columns(m, d))
    if series and (unseen := [name for name in names if name not in (s.name for s in series)]):
        notes.append(f"Nothing measures {listing(unseen)}.")
    given = (given_by_sheet(model._structure, data) for _, model, data in problem.runs)
    varying = {name for _, model, _ in problem.runs for name in model._structure.varying.names}
    if from_sheet := sorted(set().union(*given) - varying):
        notes.append(f"Where the sheet gives {listing(from_sheet)}, that is taken as exact.")
    if (gate := objective._gate) is not None:
        notes += _gate_remarks(series, gate)
        series = [own.where(np.abs(own.residuals) <= gate) for own in series]
    series = [own for own in series if len(own.time)]
    checks = _Checks(fit, series)
    # What is left of a perfect fit is the error of the arithmetic, which is anything but random.
    norm = np.linalg.norm
    noisy = [s for s in series if norm(s.measured - s.predicted) > 1e-6 * norm(np.diff(s.measured))]
    results = [(own.name, checks.size(own)) for own in series]
    for check in checks.bias, checks.memory, checks.outliers:
        results += [(own.name, check(own)) for own in noisy]
    found = []
    for kind, text in _WARNINGS.items():
        named = [f"{name!r} ({own[1]})" for name, own in results if own and own[0] == kind]
        if len(named) > _MOST_NAMED:
            named[_MOST_NAMED:] = [f"and {len(named) - _MOST_NAMED} more"]
        found += ["Warning: " + text.format(", ".join(named))] if named else []
    drifting = [own for own in noisy if checks.memory(own)][:_MOST_NAMED]
    found += [] if objective._errors.counts else _line_to_write(problem, drifting)
    found += _missed_period(fit, noisy) if found else []
    found += _unequal(noisy) if fit.levels.keys == [POOLED] else []
    if not found and any(len(own.time) >= FEWEST for own in noisy):
        kinds = "wrong size, bias, autocorrelation or outliers"
        if not objective._knows_noise:
            kinds = "bias or autocorrelation"
        elif objective._errors.tails or objective._errors.counts:
            kinds = "wrong size, bias or autocorrelation"
        elif not any(own.known.any() for own in noisy):
            kinds = "bias, autocorrelation or outliers"
        found.append(f"The residuals show no {kinds}.")
    elif not found and noisy:
        found.append("There are too few residuals to check for bias or autocorrelation.")
    return notes + found
