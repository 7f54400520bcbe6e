"""A continuous-time model as a discrete-time one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxest._errors import InputError, positive_number
from jaxest._integrate import Integrator, Interval, Memory, check_integrator
from jaxest._model.model import Model, check_states, declaration
from jaxest._model.namespace import Namespace, contents
from jaxest._model.source import Factor, Source
from jaxest._model.structure import ModelStructure
from jaxest._model.system import System, dynamics_code
from jaxest._propagate.propagate import Leg, Transition, propagate


def discretize(model: Model, dt: float, *, integrator: Integrator | None = None) -> Model:
    """The `step` model that integrates a `drift` model over `dt`, with its inputs held.

    Its process noise is the diffusion integrated over the step, and all numbers keep their
    names. `Integrator(diffrax.Euler(), steps=1)` gives Euler's discretisation.
    """
    structure = check_states(model, "discretize")
    if structure.drift is None:
        raise InputError("The model is in discrete time already.")
    integrator = check_integrator(integrator)
    is_adaptive = integrator.steps is None
    bare = dataclasses.replace(structure, events=(), code=(), locates_kinks=is_adaptive)
    flow = _Flow(bare, positive_number("dt", dt), integrator)
    pairs = zip(structure.entries, model._values, strict=True)
    noises = {e.name: e.declaration(v) for e, v in pairs if e.name.startswith("process_noise")}
    params = declaration(model)["params"] | noises
    noise = _Noise(flow) if structure.noise_widths[1] else None
    return model.replace(drift=None, step=flow, dt=dt, params=params, process_noise=noise)


@dataclasses.dataclass(frozen=True)
class _Flow:
    structure: ModelStructure
    dt: float
    integrator: Integrator

    def over_step(
        self, t: Array, x: Namespace, u: Namespace, p: Namespace, factor: Array | None
    ) -> Transition:
        structure, (numbers, rest) = self.structure, eqx.partition(p, eqx.is_array)
        leaves, treedef = jax.tree.flatten(numbers)

        def evaluate(function: Any, values: Any, *point: Any) -> Any:
            params = eqx.combine(jax.tree.unflatten(treedef, values[0]), rest)
            filled = [contents(params).get(entry.name) for entry in structure.entries]
            return function(Source(structure, params, filled), *point)

        code = dynamics_code(structure, evaluate, values := (tuple(leaves),))
        system = System(dataclasses.replace(structure, code=tuple(code.items())), values)
        t, state = jnp.asarray(t, float), structure.states.pack(contents(x))
        inputs = jnp.asarray([u[name] for name in structure.inputs], float)
        inputs = system.with_anchor(jnp.asarray(t, float), state, inputs, contents(x))
        interval = Interval(t, jnp.asarray(self.dt, float), inputs, None, jnp.zeros(0))
        leg = Leg(system, self.integrator, interval, Memory.of(state))
        end, _, fault = propagate(leg, state, factor)
        return end._replace(mean=end.mean * jnp.where(fault.ok, 1, jnp.nan))

    def __call__(self, t: Array, x: Namespace, u: Namespace, p: Namespace) -> Any:
        return self.structure.states.unpack(self.over_step(t, x, u, p, None).mean)


@dataclasses.dataclass(frozen=True)
class _Noise:
    flow: _Flow

    def __call__(self, t: Array, x: Namespace, u: Namespace, p: Namespace) -> Factor:
        states = self.flow.structure.states
        factor = self.flow.over_step(t, x, u, p, jnp.zeros((states.size,) * 2)).factor
        assert factor is not None
        return Factor(states.names, factor[:, states.size :])
