"""The interface of a state estimator, for the built-in ones and for users' own."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxest._data.rows import Rows
from jaxest._errors import InputError
from jaxest._filters.gaussian.square_root import Gaussian
from jaxest._filters.gaussian.update import Measurement, Update
from jaxest._integrate import Clock, Interval, Memory
from jaxest._jax import with_fields
from jaxest._linalg.dense import compress
from jaxest._linalg.jacobians import mapped
from jaxest._model.model import Model, check_states
from jaxest._model.system import System
from jaxest._propagate.settling import Start
from jaxest._status import Cause, Fault, not_finite


class Belief(NamedTuple):
    """What a method knows of the states that have dynamics, and carries from row to row.

    Attributes:
        own: Arrays of floats by name, for whatever else the method remembers. `Online` saves them.
    """

    state: Gaussian
    memory: Memory
    own: dict[str, Array]
    fault: Fault = None  # type: ignore[assignment]
    """What has gone wrong in the present prediction or update; None between rows."""

    @property
    def mean(self) -> Float[Array, " n"]:
        """The mean, as one vector."""
        return self.state.mean

    @property
    def factor(self) -> Float[Array, "n k"]:
        """A factor of the covariance: that is `factor @ factor.T`."""
        return self.state.factor

    def replace(
        self,
        *,
        mean: Array | None = None,
        factor: Array | None = None,
        own: dict[str, Array] | None = None,
    ) -> "Belief":
        """A copy with some parts replaced. The run fails if they are not finite.

        A factor may have any number of columns.
        """
        mean = self.mean if mean is None else jnp.asarray(mean, float)
        factor = self.factor if factor is None else jnp.asarray(factor, float)
        fits = factor.shape == self.factor.shape or self.factor.shape == 2 * mean.shape
        if mean.shape != self.mean.shape or factor.shape[:-1] != mean.shape or not fits:
            hint = " Give the model process noise or an uncertain start." * (not self.factor.size)
            raise InputError(
                f"A belief whose factor has the shape {self.factor.shape} cannot take a mean of "
                f"shape {mean.shape} with a factor of shape {factor.shape}.{hint}"
            )
        state = Gaussian(mean, factor if factor.shape == self.factor.shape else compress(factor))
        wrong = not_finite(mean) | not_finite(factor)
        fault = self.fault and self.fault.otherwise(Cause.METHOD, wrong)
        return Belief(state, self.memory, self.own if own is None else own, fault)

    def _moved(self, state: Gaussian, memory: Memory, fault: Fault, **own: Array) -> "Belief":
        return Belief(state, memory, self.own | own, self.fault.then(fault))


class Method(eqx.Module):
    """A state estimator: `init`, then `predict` and `update` for every row.

    All three are traced by JAX. Settings are fields of the class, as in any equinox module.
    """

    _needs_states: ClassVar[bool] = True
    _gaussian: ClassVar[bool] = True
    """Whether the method has a covariance and a likelihood."""
    _carries_past: ClassVar[bool] = False
    """Whether its states carry their `Past`, as the smoother, EM and RPE need."""
    _takes_limits: ClassVar[bool] = False
    _differentiates: ClassVar[bool] = False
    """Whether it takes derivatives of its own steps."""
    _cannot_fit: ClassVar[str] = ""
    """Why its likelihood is no objective, if it is not."""

    # equinox would build a pytree at each use of a method, which takes as long as a short run.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def init(self, system: System, start: Start) -> Belief:
        """The belief at the start of a run."""

    @abc.abstractmethod
    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        """The belief at the end of an interval between two rows, which may have no length."""

    @abc.abstractmethod
    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        """The belief given a row's measurements, and the record of their innovations."""

    @property
    def _keeps_past(self) -> bool:
        """`_carries_past` is not inherited, as no smoother follows what a subclass changes."""
        return bool(vars(type(self)).get("_carries_past"))

    def _check_limits(self, rows: Rows) -> None:
        takes_limits = self._takes_limits and getattr(self, "adaptive", None) is None
        if rows.table.censoring is not None and not takes_limits:
            raise InputError(
                "Some measurements are limits, which only EKF() without adaptive noise and UKF() "
                "can take in."
            )

    def _captured_for(self, model: Model) -> Self:
        """The method with the user's functions in it fixed as they are now, for this model too."""
        if self._needs_states:
            check_states(model, type(self).__name__)
        parts = (item for item in vars(self).items() if hasattr(type(item[1]), "_captured_for"))
        return with_fields(self, **{name: part._captured_for(model) for name, part in parts})

    def _check(self, model: Model, clock: Clock) -> None:
        """Refuse, or warn of, what can be seen to be wrong before a run."""

    def _prepared(self, system: System, rows: Rows) -> System:
        """The system, with whatever is the same in every row worked out beforehand."""
        return system

    def _believed(self, system: System, belief: Belief) -> System:
        """The system at whatever parameters the method has estimated so far."""
        return system

    def _outputs(
        self, system: System, belief: Belief, signals: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The mean of a function of the states, and a factor of its covariance."""
        factor = belief.factor if belief.factor.size else None
        mean, factor = mapped(signals, belief.mean, factor, plain=False)
        return mean, jnp.zeros((len(mean), 0)) if factor is None else factor

    def _smoothed(self, system: System, rows: Rows) -> Any:
        """A smoother that needs no past: the last carry, the means, factors and inputs."""
        raise InputError(
            f"{type(self).__name__} has no smoother; smooth with EKF(), UKF() or MHE()."
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivatives(tree: Any, reason: str) -> PyTree:
    """The same values, whose derivatives raise an `InputError`."""
    return tree


@without_derivatives.defjvp
def _refuse_derivatives(reason: str, *_: Any) -> Any:
    raise InputError(reason)
