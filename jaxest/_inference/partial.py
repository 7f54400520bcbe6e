"""The uncertainty of a few numbers beside a trained network, which is taken as known."""

import dataclasses

import numpy as np

from jaxest._inference.uncertainty import Assessment, Uncertainty
from jaxest._loss.evaluation import Point
from jaxest._loss.loss import models_at
from jaxest._loss.parameters.unknowns import Unknowns, is_large
from jaxest._loss.problem import Problem
from jaxest._optimise.trace import SearchLog


def unknown_uncertainty(size: int) -> Uncertainty:
    nothing, no = np.full(size, np.nan), np.zeros(size, bool)
    square, flat = np.broadcast_to(np.nan, (size, size)), np.zeros((0, size))
    rest = np.full(size, np.inf), np.ones(size), no, no, np.zeros((size, 0))
    return Uncertainty(nothing, square, flat, nothing, np.inf, 1.0, *rest)


def are_small(unknowns: Unknowns) -> np.ndarray:
    """Which unknowns are not part of a large `Param`."""
    parts = unknowns.parts
    return np.repeat([not is_large(p.entry) for p in parts], [p.span.stop - p.start for p in parts])


def given_large(fit: Assessment) -> Uncertainty:
    """From the curvature in the small `Param`s alone; NaN for the large ones."""
    problem, whole = fit.problem, unknown_uncertainty(len(fit.z))
    if not (small := are_small(problem.unknowns)).any():
        return whole
    models = models_at(problem.runs, problem.unknowns, problem.coordinates.natural(fit.z))
    runs = [run._replace(model=models[run.name]) for run in problem.runs]
    rest = Problem(runs, problem.objective, can_estimate=lambda entry: not is_large(entry))
    trace = SearchLog(best=Point(rest.start, fit.trace.value, 0 * rest.start))
    found = Assessment(rest, dataclasses.replace(fit.settings, gradient=None), trace).uncertainty

    def widened(name: str) -> np.ndarray:
        own, values = getattr(found, name), np.array(getattr(whole, name))
        if name == "root":
            values = np.zeros((len(small), own.shape[1]))
        values[np.ix_(small, small) if name == "correlation" else small] = own
        return values

    flat = np.zeros((len(found.flat), len(small)))
    flat[:, small] = found.flat
    names = "stderr correlation on_bound dofs widening is_level on_plateau root".split()
    return dataclasses.replace(found, flat=flat, **{name: widened(name) for name in names})  # type: ignore[arg-type]
