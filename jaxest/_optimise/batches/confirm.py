"""Checking the claim of an optimiser that cannot tell a minimum from a slow spell."""

from collections.abc import Sequence
from typing import Any

from jaxest._optimise.batches.dispatch import run_batch
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.choice import QuasiNewton
from jaxest._optimise.trace import CHECK, SearchLog

_NEAR, _AT = 0.25, 0.01
"""Gaps in log-likelihood: one that is worth 0.7 standard errors, and one that needs no remark."""


def confirm(jobs: Sequence[Job], executor: Any, progress: bool | None) -> None:
    """Search on by gradients from each answer, and let its verdict go by the gap to the maximum."""
    claims = [job for job in jobs if job.trace.converged]
    ends = [job.trace for job in claims]
    tol = _AT / max(job.problem.measurements for job in jobs)
    # A few steps show up most false claims.
    for steps in 10, 100:
        checks = {
            place: Job(job.problem, end.best.z, SearchLog())
            for place, (job, end) in enumerate(zip(claims, ends, strict=True))
            if end.best is not None
            and (end is job.trace or not end.converged)
            and job.trace.value - end.value <= _NEAR
        }
        settings = Settings(QuasiNewton(), None, steps, tol)
        finished = run_batch(list(checks.values()), settings, executor, progress)
        for place, check in checks.items():
            ends[place] = check.trace
            claims[place].trace.absorb([check.trace], CHECK)
        if not finished:
            break
    for job, end in zip(claims, ends, strict=True):
        trace, passes = job.trace, len(job.trace.history) - 1
        gap = trace.value - end.value
        advice = "fit(result.model, data) goes on from this, the best point."
        if gap > _NEAR:
            trace.converged = False
            trace.message = (
                f"Not converged: EM came to rest after {passes} smoother passes, but the "
                f"log-likelihood can rise by at least {gap:.3g}. {advice}"
            )
        elif not end.converged:
            trace.converged = False
            trace.message = (
                f"Not converged: EM came to rest after {passes} smoother passes, at a point that "
                f"could not be confirmed as a maximum of the likelihood. {advice}"
            )
        elif gap > _AT:
            trace.message += f" The log-likelihood is {gap:.2g} below its maximum; {advice}"
