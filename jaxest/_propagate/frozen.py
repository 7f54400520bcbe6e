"""Propagation in which the covariance sees the Jacobian of the interval's start throughout."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxest._integrate import Memory
from jaxest._linalg.dense import matvec
from jaxest._linalg.jacobians import linearise
from jaxest._model.source import Inputs, State, Time
from jaxest._model.switches import Switches
from jaxest._model.system import System, View
from jaxest._propagate.propagate import Leg, Transition, open_interval, propagate
from jaxest._status import Fault


class _Deviation(View):
    """The linear system of deviations from one point."""

    def __init__(self, system: System, t: Time, x: State, u: Inputs) -> None:
        super().__init__(system)
        self.bounded = False
        self._matrix = linearise(lambda x: system.dynamics(t, x, u), x)[1]
        self._diffusion = system.process_noise(t, x, u)

    def switches(self, interpolated: bool) -> Switches:
        return Switches(dataclasses.replace(self.structure, code=()), (), interpolated)

    def dynamics(self, t: Time, x: State, u: Inputs) -> State:
        return matvec(self._matrix, x)

    def process_noise(self, t: Time, x: State, u: Inputs) -> Array:
        return self._diffusion

    def jump(self, t: Time, x: State, u: Inputs, events: Array) -> State:
        return x


def propagate_frozen(
    leg: Leg, mean: State, factor: Array | None
) -> tuple[Transition, Memory, Fault]:
    system, integrator, interval, _ = leg
    end, memory, fault = propagate(leg, mean)
    if factor is None:
        return end, memory, fault
    start, _ = open_interval(system, interval, mean, factor)
    linear = _Deviation(system, interval.start, start.mean, interval.first)
    afresh = memory._replace(scale=(zero := jnp.zeros_like(mean)))
    spread, _, failure = propagate(Leg(linear, integrator, interval, afresh), zero, start.factor)
    return Transition(end.mean, spread.factor), memory, fault.then(failure.at(start.mean))
