"""The optimiser that `fit` uses for what its user passes."""

import dataclasses
from typing import Any

import numpy as np

from jaxest._errors import InputError
from jaxest._optimise.lbfgs import LBFGS
from jaxest._optimise.optimiser import Optimiser
from jaxest._optimise.optimisers.optax import Optax
from jaxest._optimise.optimisers.search import Descent, Search
from jaxest._optimise.stepping import Metric


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Descent):
    """The default optimiser: the L-BFGS of Liu and Nocedal (1989)."""

    def _warm_up(self, size: int) -> None:
        LBFGS(Metric(np.ones(size)), np.zeros(size, bool))

    def _stepper(self, metric: Metric, search: Search) -> LBFGS:
        return LBFGS(metric, search.problem.coordinates.bounded)


def check_optimiser(given: Any) -> Optimiser:
    if given is None or isinstance(given, Optimiser):
        return given or QuasiNewton()
    if not all(callable(getattr(given, name, None)) for name in ("init", "update")):
        raise InputError(
            "optimizer must be GaussNewton(), EM() or an optax optimiser such as "
            f"optax.adam(0.05), not {given!r}."
        )
    return Optax(given)
