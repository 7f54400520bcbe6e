"""The log-likelihood of a fit, and the criteria for comparing models."""

import dataclasses
import math

import numpy as np

from jaxest._inference.uncertainty import Assessment


@dataclasses.dataclass(frozen=True)
class Criteria:
    log_likelihood: float
    measurements: int
    parameters: int

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def aicc(self) -> float:
        """With the correction of Hurvich and Tsai (1989) for few measurements."""
        k, left = self.parameters, self.measurements - self.parameters - 1
        return self.aic + 2 * k * (k + 1) / left if left > 0 else math.inf

    @property
    def bic(self) -> float:
        return math.log(self.measurements) * self.parameters - 2 * self.log_likelihood


def criteria_of(fit: Assessment) -> Criteria:
    """A fit's criteria. In a sum of squares, each unknown noise level is set to its best."""
    problem, objective, size = fit.problem, fit.problem.objective, len(fit.z)
    misfit = fit.trace.value - problem.prior(fit.z)
    if not objective._is_squares:
        return Criteria(-misfit, problem.measurements, size)
    total = -misfit / 2
    for (_, model, data), compared in zip(problem.runs, problem.comparisons(fit.best), strict=True):
        used = np.isfinite(compared.residuals)
        measured = np.stack([data[name] for name in objective._columns(model, data)], axis=1)
        constants = np.log(compared.sd[used]) + objective._errors.extra_constant(measured[used])
        total -= float(np.sum(constants + math.log(2 * math.pi) / 2))
    for cells in fit.levels.by_group() if objective._errors.tails is None else ():
        count, squares = cells.sum(), float(np.sum(fit.levels.residuals[cells] ** 2))
        spread = math.log(squares / count) if squares > 0 else -math.inf
        total, size = total + squares / 2 - count * (spread + 1) / 2, size + 1
    return Criteria(float(total), int(fit.levels.used.sum()), size)
