"""What the time loop asks of an estimation method."""

import abc
import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float

from jaxest._data.rows import Rows
from jaxest._errors import InputError
from jaxest._filters.gaussian.square_root import Correction, Gaussian, Observation
from jaxest._integrate.accuracy import Memory
from jaxest._integrate.timeline import Clock, Interval
from jaxest._model.model import Model, for_values
from jaxest._model.system import System
from jaxest._propagate.settling import Start
from jaxest._status import Cause, Fault, not_finite


class Belief(NamedTuple):
    """What a method carries from row to row."""

    state: Gaussian
    memory: Memory
    own: dict[str, Array]
    """Whatever else the method needs. These names go into saved files."""


class Update(NamedTuple):
    """What a method reports about one row."""

    predicted: Gaussian
    observation: Observation
    correction: Correction
    present: Bool[Array, " outputs"]
    """The measurements that were taken in."""
    extras: dict[str, Any]


class Method(eqx.Module):
    """A state estimator: `init`, then `predict` and `update` for every row."""

    _gaussian: ClassVar[bool] = True
    """Whether the method has a covariance and a likelihood."""
    _keeps_past: ClassVar[bool] = True
    """Whether its states carry their `Past`, as the smoother, EM and RPE need."""
    _cannot_fit: ClassVar[str] = ""
    """Why its likelihood is no objective, if it is not."""

    # equinox would build a pytree at each use of a method, which takes as long as a short run.
    __getattribute__ = object.__getattribute__

    @property
    def _takes_limits(self) -> bool:
        return False

    def _check_limits(self, rows: Rows) -> None:
        if rows.table.sides is not None and not self._takes_limits:
            raise InputError(
                "Some measurements are limits, which only EKF() without adaptive noise and UKF() "
                "can take in."
            )

    def _captured_for(self, model: Model) -> "Method":
        """The method with the user's functions in it fixed as they are now, for this model too."""
        return self

    def _suited(self, model: Model) -> Model:
        """The model in the cheapest form that serves this method."""
        return for_values(model)

    def _check(self, model: Model, clock: Clock) -> None:
        """Refuse, or warn of, what can be seen to be wrong before a run."""

    def _prepared(self, system: System, rows: Rows) -> System:
        """The system, with whatever is the same in every row worked out beforehand."""
        return system

    def _believed(self, system: System, belief: Belief) -> System:
        """The system at whatever parameters the method has estimated so far."""
        return system

    def _smoothed(self, system: System, rows: Rows) -> Any:
        """Without a past: the last carry, the means, the factors and the inputs."""
        raise InputError(
            f"{type(self).__name__} has no smoother; smooth with EKF(), UKF() or MHE()."
        )

    @abc.abstractmethod
    def _init(self, system: System, start: Start) -> Belief: ...

    @abc.abstractmethod
    def _predict(
        self, system: System, belief: Belief, interval: Interval
    ) -> tuple[Belief, Fault]: ...

    @abc.abstractmethod
    def _update(
        self,
        system: System,
        belief: Belief,
        interval: Interval,
        clock: Clock,
        measured: Float[Array, " outputs"],
    ) -> tuple[Belief, Update, Fault]: ...


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivatives(tree: Any, reason: str) -> Any:
    """The same values, whose derivatives raise an `InputError`."""
    return tree


@without_derivatives.defjvp
def _refuse_derivatives(reason: str, *_: Any) -> Any:
    raise InputError(reason)


def initial_belief(start: Start) -> Belief:
    return Belief(Gaussian(start.mean, start.factor), Memory.of(start.mean), {})


def screen(
    clock: Clock,
    state: Gaussian,
    observation: Observation,
    measured: Float[Array, " outputs"],
    gate: float | None = None,
) -> tuple[Bool[Array, " outputs"], Fault]:
    """The measurements to take in, and any fault in their predictions."""
    present, fault = ~jnp.isnan(measured), Fault.none(clock.time, state.mean)
    fault = fault.otherwise(Cause.OUTPUT, present & not_finite(observation.mean))
    fault = fault.otherwise(Cause.OUTPUT_DERIVATIVE, present & not_finite(observation.signal))
    fault = fault.otherwise(Cause.MEASUREMENT_NOISE, present & not_finite(observation.noise))
    if gate is not None:
        errors = measured - observation.mean
        if clock.sides is not None:  # A limit is no outlier for being passed by far.
            errors = jnp.where(errors * clock.sides < 0, 0, errors)
        present &= errors**2 <= gate**2 * observation.variances
    return present, fault


def rejected_density(
    mean: Float[Array, "*rows outputs"],
    variance: Float[Array, "*rows outputs"],
    measured: Float[Array, "*rows outputs"],
    present: Bool[Array, "*rows outputs"],
    gate: float,
    sides: Float[Array, "*rows outputs"] | None = None,
) -> Float[Array, ""]:
    """The log-density of the measurements that were not taken in.

    Beyond the gate, a distance of `r` sds is as likely as one of `w` is for a Gaussian, with
    `w**2 = gate**2 + asinh(r**2 - gate**2)`. That keeps the density proper and smooth, and as
    it is within the gate, while its tails fall like Cauchy's. A limit gets the probability
    of lying beyond `w`.
    """
    rejected = ~jnp.isnan(measured) & ~present
    usable = rejected & (variance > 0)
    variance = jnp.where(usable, variance, 1)
    squares = jnp.where(usable, jnp.where(usable, measured, 0) - mean, 0) ** 2 / variance
    inner = jnp.where(squares < gate**2, squares, gate**2)
    excess = squares - inner
    stretch = jnp.log((gate**2 + excess) / (gate**2 + jnp.arcsinh(excess)))
    stretch -= 2 * jnp.log(jnp.hypot(1, excess))
    density = (stretch - inner - jnp.arcsinh(excess) - jnp.log(2 * math.pi * variance)) / 2
    if sides is not None:
        reach = jnp.sqrt(jnp.where(usable, inner + jnp.arcsinh(excess), 1))
        density = jnp.where(sides == 0, density, log_ndtr(-reach))
    return jnp.sum(jnp.where(usable, density, jnp.where(rejected, -jnp.inf, 0)))


def charged(
    update: Update, measured: Float[Array, " outputs"], gate: float | None, sides: Any = None
) -> Update:
    """With what the gate has rejected in its log-likelihood."""
    if gate is None:
        return update
    seen = update.observation
    total = rejected_density(seen.mean, seen.variances, measured, update.present, gate, sides)
    total += update.correction.log_likelihood
    return update._replace(correction=update.correction._replace(log_likelihood=total))
