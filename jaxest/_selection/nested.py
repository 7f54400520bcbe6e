"""The likelihood-ratio test of a fit against a smaller one within it."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxest._fitting.result import FitResult
from jaxest._inference.criteria import criteria_of
from jaxest._inference.uncertainty import Assessment
from jaxest._lazy import stats
from jaxest._loss.parameters.coordinates import Coordinates
from jaxest._loss.parameters.unknowns import flatten

_TIE, _MOST_TRIED, _FAR = 0.01, 4, 25.0
"""In log-likelihood; the most unknowns that are tried on their bounds; and in logarithms."""


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float
    remark: str
    """What follows "the test" in a sentence, if anything."""


def _values_in(small: FitResult, large: FitResult) -> tuple[np.ndarray, np.ndarray]:
    """The larger fit's unknowns as the smaller model has them, and which of them it lacks."""
    estimates = dict(zip(small._record.labels, small._record.values, strict=True))
    model = small.model
    numbers = zip(model._structure.entries, model._values, strict=True)
    fixed = {entry.name: flatten(entry, list(map(np.asarray, own))) for entry, own in numbers}
    values = np.full(large._unknowns.size, np.nan)
    for part in large._unknowns.parts:
        if np.shape(fixed.get(part.entry.name, ())) == values[part.span].shape:
            values[part.span] = fixed[part.entry.name]
    labels = large._record.labels
    values = np.array([estimates.get(label, x) for label, x in zip(labels, values, strict=True)])
    return values, ~np.isin(labels, small._record.labels)


def _on_bounds(small: FitResult, large: FitResult) -> tuple[int, int] | None:
    """How many unknowns the smaller model holds on a bound, and how many others then do nothing.

    They are found by trial, as the fewest with which the larger model gives the smaller's
    likelihood. None if none do.
    """
    fit, (values, is_further) = large._context("A test"), _values_in(small, large)
    if len(further := np.flatnonzero(is_further)) > _MOST_TRIED:
        return None
    (lower, upper), start = large._unknowns.limits, fit.problem.start_values
    logs = Coordinates.around(large._unknowns, start, True)
    room = np.nextafter(lower, np.inf), np.nextafter(upper, -np.inf)
    is_open = logs.bounded & is_further & ~((values > lower) & (values < upper))
    # The start, and not the estimate, stands for a value inside, as that may be on the bound.
    centre = logs.encode(np.where(is_open, start, np.nan_to_num(values)).clip(*room))

    def gives_the_same(z: np.ndarray) -> bool:
        point = fit.evaluate(fit.problem.coordinates.encode(logs.natural(z).clip(*room)))
        there = Assessment(fit.problem, fit.settings, dataclasses.replace(fit.trace, best=point))
        found = criteria_of(there).log_likelihood if math.isfinite(point.value) else math.inf
        return abs(found - small.log_likelihood) <= _TIE

    axes = np.eye(len(centre))[further]
    choices = [(0, -1, 1) if is_open[index] else (0,) for index in further]
    for sides in sorted(itertools.product(*choices), key=np.count_nonzero):
        if gives_the_same(z := centre + _FAR * (np.array(sides) @ axes)):
            others = axes[np.equal(sides, 0)]
            idle = sum(gives_the_same(z + axis) and gives_the_same(z - axis) for axis in others)
            return int(np.count_nonzero(sides)), idle
    return None


def likelihood_ratio(small: FitResult, large: FitResult) -> Test:
    """By Wilks's chi-squared, or on a bound by the mixture of Self and Liang (1987)."""
    df = large._criteria.parameters - small._criteria.parameters
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    if not statistic >= -2 * _TIE:
        why = "it has missed its optimum, or does not contain the smaller"
        return Test(statistic, df, math.nan, f"is void, since the larger model fits worse: {why}")
    statistic = statistic if statistic > _TIE / 10 else 0.0
    p_value, remark = float(stats.chi2.sf(statistic, df)), ""
    bounded, idle = _on_bounds(small, large) or (None, 0)
    if idle:
        remark = "is only a guide, since a parameter does nothing in the smaller model"
    elif bounded is None:
        remark = "assumes that no parameter is on a bound in the smaller model; if one is, p is "
        remark += "too high"
    elif bounded:
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else statistic == 0
        p_value = (p_value + float(fewer)) / 2
        remark = "allows for a parameter on its bound"
        remark = remark if bounded == 1 else "has several parameters on bounds, so p is too high"
    return Test(statistic, df, p_value, remark)
