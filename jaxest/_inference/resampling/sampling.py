"""Setting up the chains for a fit's posterior."""

import importlib.metadata
import warnings
from typing import Any

import numpy as np

from jaxest._errors import InputError, listing, whole_number
from jaxest._inference.resampling.chains import BLOCK, WARM_UP, Target, run_chains
from jaxest._inference.resampling.posterior import Posterior
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.evaluation import Query
from jaxest._loss.problem import Problem
from jaxest._optimise.batches.progress import bar
from jaxest._simulate.simulate import key_data

_DEEP, _SHALLOW = 10, 6
"""Doublings of a trajectory. Along a direction without end, every one would use them all."""


def _unknown_level(fit: Assessment) -> int:
    """The count of residuals if their level of noise has to be integrated out, or else zero."""
    problem, levels = fit.problem, fit.levels
    if not problem.objective._is_squares or not (levels.keys or problem.loss.reweights):
        return 0
    is_simple = len(levels.keys) == 1 and (levels.by_group()[0] == levels.used).all()
    plain = not problem.loss.reweights and problem.objective._errors.tails is None
    if not (is_simple and plain) or problem.loss.has_prior:
        raise InputError(
            "This sum of squares is no density, since its weights are unknown or move with the "
            "estimates. To sample, fit with Likelihood(), and make each unknown noise a Param."
        )
    return int(levels.used.sum())


def _endless(fit: Assessment) -> list[str]:
    """The unknowns in flat directions that no pair of bounds closes."""
    unknowns, flat = fit.problem.unknowns, fit.uncertainty.flat != 0
    closed = np.isfinite(unknowns.limits).all(axis=0)
    involved = flat[~(flat & closed).any(axis=1)].any(axis=0)
    return [label for label, is_in in zip(unknowns.labels, involved, strict=True) if is_in]


def _beginning(fit: Assessment, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """A centre in the sampler's coordinates, and a root of the covariance around it."""
    coordinates, uncertainty = problem.coordinates, fit.uncertainty
    values, (lower, upper) = fit.problem.coordinates.natural(fit.z), problem.unknowns.limits
    outside = ~np.isnan(uncertainty.on_bound) | (values <= lower) | (values >= upper)
    z = coordinates.encode(np.where(outside, problem.start_values, values))
    with np.errstate(all="ignore"):
        root = np.nan_to_num(np.linalg.solve(coordinates.slopes(z), uncertainty.root), posinf=0)
    # A logarithm's sd of more than about one only says that the bound is near.
    sds = np.linalg.norm(root, axis=1)
    root = root / np.where(coordinates.bounded, np.maximum(sds, 1), 1)[:, None]
    wide = outside | ~np.isfinite(uncertainty.stderr) | (sds == 0)
    extra = np.where(wide, 0.3, 1e-4 * np.linalg.norm(root, axis=1))
    return z, np.linalg.qr(np.c_[root, np.diag(extra)].T).R.T


def sample(fit: Assessment, draws: int, chains: int, key: Any, progress: bool | None) -> Posterior:
    draws, chains = whole_number("draws", draws, least=10), whole_number("chains", chains)
    random = np.random.default_rng(np.asarray(key_data(0 if key is None else key)).tolist())
    try:
        version = importlib.metadata.version("blackjax")
    except importlib.metadata.PackageNotFoundError:
        raise InputError("Sampling needs blackjax: install jaxest's extra 'sampling'.") from None
    problem, endless = fit.problem, _endless(fit)
    doublings = _SHALLOW if endless else _DEEP
    target = Target(problem.objective._per_nat, _unknown_level(fit), doublings, version)
    if not problem.coordinates.scaled:
        runs, held = problem.runs, problem.held
        problem = Problem(runs, problem.objective, can_estimate=lambda e: e.name not in held)
    mode = fit.settings.mode_for(problem)
    (centre, root), evaluate = _beginning(fit, problem), problem.evaluator(mode)

    def start() -> tuple[np.ndarray, float, np.ndarray]:
        """Scattered more widely than the posterior should be, so that R-hat means something."""
        for spread in 1.5, 1.0, 0.3, 0.01, 0.0:
            point = evaluate(Query(centre + spread * root @ random.normal(size=len(centre))))
            if np.isfinite(point.value):
                density, slopes = target.log_density(problem.loss, *point[:3])
                return point.z, float(density), np.asarray(slopes)
        problem.refuse_start(point, "The chains cannot start.")

    blocks = -(-draws // BLOCK)
    with bar("Sampling", WARM_UP + blocks, progress) as show:

        def report(done: int) -> None:
            drawn = min((done - WARM_UP) * BLOCK, draws)
            show(done, lambda: f"{drawn} of {draws} draws a chain" if drawn > 0 else "warming up")

        starts, fixed = [start() for _ in range(chains)], (problem.loss, mode, target)
        table = run_chains(problem, fixed, starts, root, random, blocks, report)[:, :draws]

    z, notes = table[..., :-4], []
    far = np.abs(z - centre).max(axis=(0, 1)) > 1e3 * np.linalg.norm(root, axis=1)
    far |= problem.coordinates.bounded & ((z - centre).max(axis=(0, 1)) > 20)
    far &= ~np.isfinite(problem.unknowns.limits).all(axis=0)
    if names := endless or [
        n for n, is_far in zip(problem.unknowns.labels, far, strict=True) if is_far
    ]:
        notes.append(
            f"The posterior {'is' if endless else 'seems'} improper: it does not fall off along "
            f"{listing(names)}, so the draws mean nothing there. Give a prior, or two bounds."
        )
    if (deep := np.mean(table[..., -1] >= 2**_DEEP - 1)) > 0.1:
        notes.append(f"{deep:.0%} of the trajectories were cut short, so the chains move slowly.")
    if table.shape[1] < draws:
        notes.append(f"Interrupted after {table.shape[1]} of {draws} draws a chain.")
    with np.errstate(over="ignore"):
        values = np.apply_along_axis(problem.coordinates.natural, 2, z)
    stats = {"energy": table[..., -4], "lp": table[..., -3], "diverging": table[..., -2] > 0}
    posterior = Posterior(problem.unknowns, values, stats, notes)
    for note in posterior._cautions():
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return posterior
