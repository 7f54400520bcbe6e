"""The estimator behind one-step errors, which believes every measurement of a state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._compile import Compiled
from jaxest._errors import InputError
from jaxest._filters.gaussian.update import Measurement
from jaxest._filters.method import Belief
from jaxest._filters.methods.observer import Observer
from jaxest._integrate import Integrator
from jaxest._model.model import Model, system_of
from jaxest._model.system import System


class Restart(Observer):
    integrator: Integrator
    sources: tuple[int, ...] = eqx.field(static=True)
    """For each state, the output that equals it, or -1."""

    def _gain(
        self, system: System, row: Measurement, belief: Belief
    ) -> Float[Array, "states outputs"]:
        return jnp.asarray(np.equal.outer(self.sources, np.arange(system.outputs.size)), float)

    def _corrected(self, x: Array, gain: Array, innovations: Array, measured: Array) -> Array:
        """Adding the innovation would leave the rounding error of the state that is replaced."""
        taken = jnp.sum(jnp.where(gain > 0, measured[None], 0), axis=1)
        return jnp.where(jnp.any(gain > 0, axis=1), taken, x)


@Compiled
def _outputs_at(model: Model, states: Array, rest: Array) -> Array:
    system = system_of(model)
    observe = jax.vmap(lambda t, x, u: system.observe(t, x, system.opened(t, x, u)))
    return observe(rest[:, 0], states, rest[:, 1:])


def measured_states(model: Model) -> tuple[int, ...]:
    """The output that returns each state unchanged at arbitrary points, or -1."""
    random, structure = np.random.default_rng(0), model._structure
    decades = 10.0 ** np.arange(-4, 4)[:, None]
    sizes = structure.states.size, 1 + len(structure.inputs)
    states, rest = ((random.normal(size=(8, n)) * decades).astype(np.float32) for n in sizes)
    kind = jnp.result_type(float)
    outputs = np.asarray(_outputs_at(model, states.astype(kind), rest.astype(kind)))
    same = np.all(states[:, :, None] == outputs[:, None, :], axis=0)
    if not same.any():
        raise InputError(
            "EquationError restarts from measured states, but no output equals a state; return "
            "one from observe, or use LeastSquares."
        )
    return tuple(np.where(same.any(axis=1), same.argmax(axis=1), -1).tolist())
