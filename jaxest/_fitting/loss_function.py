"""A fit's loss as a plain function, for other optimisers and samplers."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxest._arrays import as_numbers
from jaxest._compile import Compiled
from jaxest._data.data import Data
from jaxest._errors import InputError, listing
from jaxest._filters.runs import Runs, split_runs
from jaxest._loss.loss import Loss
from jaxest._loss.objectives.least_squares import SumOfSquares
from jaxest._loss.objectives.objective import Objective
from jaxest._loss.problem import Problem, check_objective
from jaxest._model.model import Model


@Compiled
def _value(loss: Loss, z: Array) -> Array:
    value = loss(z, z)[0]
    return jnp.where(jnp.isnan(value), jnp.inf, value)


@Compiled
def _log_density(loss: Loss, z: Array) -> Array:
    return loss.coordinates.log_volume(z)[0] - _value(loss, z) / loss.objective._per_nat


class LossFunction:
    """The loss that `fit` minimises, as a pure function of one unbounded vector.

    It is infinite where the model fails.

    Attributes:
        start: The vector of the model's own values.
        names: What each entry stands for: its logarithm for one bound, its logit for two, and
            otherwise its ratio to the start.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.start: np.ndarray = problem.start.copy()
        self.names: tuple[str, ...] = tuple(problem.unknowns.labels)

    def _checked(self, vector: ArrayLike) -> Any:
        if (z := as_numbers("The vector", vector)).shape != (len(self.names),):
            raise InputError(
                f"The vector has shape {z.shape}, but needs {len(self.names)} entries: for "
                f"{listing(self.names)}."
            )
        return z

    def __call__(self, vector: ArrayLike, args: Any = None) -> Float[Array, ""]:
        """The loss, priors included. `args` is not used; optimistix passes it."""
        return _value(self._problem.loss, self._checked(vector))

    def log_density(self, vector: ArrayLike) -> Float[Array, ""]:
        """The log-posterior of the vector up to a constant, with the Jacobian of its transform.

        A `Param` without a prior is flat between its bounds, as for `FitResult.sample`.
        """
        if isinstance(objective := self._problem.objective, SumOfSquares):
            runs = self._problem.runs
            if guessed := [n for run in runs for n in objective._without_known_noise(*run[1:])]:
                raise InputError(
                    f"A sum of squares is no density while the noise of {listing(guessed[:1])} is "
                    "unknown; use Likelihood(), with that noise as a number or a Param."
                )
        return _log_density(self._problem.loss, self._checked(vector))

    def to_model(self, vector: ArrayLike) -> Model:
        """The model at a vector; with several runs, that of the first."""
        return next(iter(self._problem.models(self._checked(vector)).values()))

    def __repr__(self) -> str:
        return f"LossFunction of {listing(self.names)}"


def loss_function(
    model: Model, data: Runs, *, objective: Objective | Callable[[Model, Data], Any] | None = None
) -> LossFunction:
    """The problem of `fit` as a function for SciPy, optimistix, blackjax or NumPyro.

    It works under `jit`, `vmap`, `grad` and `hessian`.

    Args:
        model: The model, whose `Param`s are the unknowns.
        data: As for `fit`.
        objective: As for `fit`.
    """
    problem = Problem(split_runs(model, data), check_objective(objective, model))
    if problem.loss.reweights:
        raise InputError(
            "The weights or the gate of this objective move with the estimates, so fit minimises "
            "a series of functions and not one; use Likelihood() without a gate."
        )
    return LossFunction(problem)
