"""The optimiser that `fit` uses for what its user passes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxest._errors import InputError
from jaxest._jax import choose, cond
from jaxest._linalg.dense import dot, norm
from jaxest._loss.evaluation import Point
from jaxest._optimise.lbfgs import LBFGS, warm_up
from jaxest._optimise.optimiser import Optimiser
from jaxest._optimise.optimisers.optax import Optax
from jaxest._optimise.optimisers.search import Descent, Setting
from jaxest._optimise.stepping import Metric, Stride
from jaxest._optimise.trust_region import Quadratic, TrustRegion

_NEAR = 0.5
"""The fall that is left, in units of log-likelihood, at a standard error from the minimum."""


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Descent):
    """The default optimiser: the L-BFGS of Liu and Nocedal (1989)."""

    def _warm_up(self, size: int) -> None:
        warm_up(size)

    def _stepper(self, setting: Setting) -> "_Staged":
        bounded = setting.loss.coordinates.bounded
        return _Staged(TrustRegion(bounded), LBFGS(bounded), setting.nat)


class _Staged(NamedTuple):
    """L-BFGS, after a trust region and preconditioned by its model, if points come with one.

    Far from a minimum that model keeps to the valley. Near it, the model lacks the residuals' own
    curvature, which L-BFGS learns; see Fletcher and Xu (1987).
    """

    region: TrustRegion
    lbfgs: LBFGS
    nat: Callable[[Point], Any]

    def init(self, point: Point, metric: Metric) -> Stride:
        stride = self.lbfgs.init(point, metric)
        if point.curvature is None:
            return stride
        return stride._replace(own=(np.True_, self.region.init(point, metric).own, stride.own))

    def step(self, stride: Stride, trial: Point) -> Stride:
        if trial.curvature is None:
            return self.lbfgs.step(stride, trial)
        was_far, region, memory = stride.own

        def within_region() -> tuple[Any, Stride]:
            new = self.region.step(stride._replace(own=region), trial)
            is_new = new.has_moved | stride.is_fresh
            is_near, metric = cond(is_new, lambda: self._near(new), lambda: (np.False_, new.metric))
            return ~(is_near | new.is_stuck), new._replace(metric=metric)

        is_far, far = cond(was_far, within_region, lambda: (was_far, stride._replace(own=region)))

        def along_lines() -> Stride:
            # Until now the memory was blank, and so needs only its point.
            first = memory._replace(line=memory.line._replace(best=far.point))
            own, point = choose(was_far, (first, far.point), (memory, trial))
            new = self.lbfgs.step(far._replace(own=own, is_fresh=was_far), point)
            return new._replace(has_moved=choose(was_far, far.has_moved, new.has_moved))

        new = cond(is_far, lambda: far._replace(own=memory), along_lines)
        return new._replace(own=(is_far, far.own, new.own))

    def _near(self, stride: Stride) -> tuple[Any, Metric]:
        """Whether the minimum is near, and the metric in which to go on."""
        metric, model = stride.metric, Quadratic.at(stride.point, stride.metric)
        root = model.root()
        is_near = ~(norm(dot(model.slopes, root)) ** 2 / 2 > _NEAR * self.nat(stride.point))
        changes = is_near & ~metric.is_newtons
        return is_near, choose(changes, metric.then(model.preconditioner(root)), metric)


def check_optimiser(given: Any) -> Optimiser:
    if given is None or isinstance(given, Optimiser):
        return given or QuasiNewton()
    if not all(callable(getattr(given, name, None)) for name in ("init", "update")):
        raise InputError(
            "optimizer must be GaussNewton(), MultipleShooting(), EM() or an optax optimiser such "
            f"as optax.adam(0.05), not {given!r}."
        )
    return Optax(given)
