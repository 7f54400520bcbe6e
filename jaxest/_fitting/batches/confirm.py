"""Checking the claim of an optimiser that cannot tell a minimum from a slow spell."""

from collections.abc import Sequence
from typing import Any

from jaxest._fitting.batches.batch import Member
from jaxest._fitting.batches.dispatch import run_batch
from jaxest._fitting.optimisers.choice import QuasiNewton
from jaxest._fitting.optimisers.optimiser import Settings
from jaxest._fitting.optimisers.trace import INTERRUPTED, Trace

_NEAR, _AT = 0.25, 0.01
"""Gaps in log-likelihood: one that is worth 0.7 standard errors, and one that needs no remark."""


def confirm(members: Sequence[Member], executor: Any, progress: bool | None) -> None:
    """Search on by gradients from each answer, and let its verdict go by the gap to the maximum."""
    claims = [(member, member.trace.best) for member in members if member.trace.converged]
    checks = [Member(member.problem, best.z, Trace()) for member, best in claims if best]
    run_batch(checks, Settings(QuasiNewton(), None, 200, 1e-7), executor, progress)
    for (member, _), check in zip(claims, checks, strict=True):
        trace, passes = member.trace, len(member.trace.history) - 1
        gap = trace.value - check.trace.value
        advice = "fit(result.model, data) goes on from this, the best point."
        if gap > _NEAR:
            trace.converged = False
            trace.message = (
                f"Not converged: EM came to rest after {passes} smoother passes, but the "
                f"log-likelihood can rise by {gap:.3g} more. {advice}"
            )
        elif not check.trace.converged:
            trace.converged = False
            trace.message = (
                INTERRUPTED
                if not check.trace.finished and check.trace.message == INTERRUPTED
                else f"Not converged: EM came to rest after {passes} smoother passes, at a point "
                f"that could not be confirmed as a maximum of the likelihood. {advice}"
            )
        elif gap > _AT:
            trace.message += f" The log-likelihood is {gap:.2g} below its maximum; {advice}"
