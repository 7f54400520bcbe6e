"""What the time loop asks of an estimation method."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxest._dynamics.control import Memory
from jaxest._dynamics.timeline import Clock, Interval
from jaxest._filters.gaussian import Correction, Gaussian, Observation
from jaxest._model.system import System
from jaxest._status import Fault


class Belief(NamedTuple):
    """What a method carries from row to row."""

    state: Gaussian
    memory: Memory
    own: Any = ()
    """Whatever else the method needs."""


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

    gaussian: ClassVar[bool] = True
    """Whether the method has a covariance and a likelihood."""

    @abc.abstractmethod
    def _init(self, system: System, clock: Clock) -> Belief: ...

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
