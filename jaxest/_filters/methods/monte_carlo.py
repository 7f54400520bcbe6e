"""What the ensemble and the particle filter share: members that are drawn, and moved at random."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxest._errors import InputError
from jaxest._filters.method import Method
from jaxest._integrate import Integrator, Interval
from jaxest._linalg.dense import epsilon, matmul
from jaxest._model.system import System
from jaxest._propagate.ensembles import Members
from jaxest._propagate.settling import Start
from jaxest._simulate.simulate import key_data


def words_of(key: Any) -> Array:
    if (words := key_data(key)) is None:
        raise InputError("key must be a jax.random key or an integer, not None.")
    return words


class MonteCarlo(Method):
    """Draws go by the key and by the count of intervals so far, which a saved filter keeps."""

    integrator: eqx.AbstractVar[Integrator]
    _key: eqx.AbstractVar[Array]

    def _key_at(self, count: Array) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.wrap_key_data(self._key), count.astype(np.uint32))

    def _drawn(self, system: System, start: Start, count: int, centred: bool) -> Members:
        shape = start.factor.shape[1], count
        normals = jax.random.normal(self._key_at(jnp.zeros(())), shape, start.mean.dtype)
        normals = normals - jnp.mean(normals, axis=1, keepdims=True) if centred else normals
        return jax.vmap(system.clip)(start.mean[None] + matmul(start.factor, normals).T)


def takes_time(system: System, interval: Interval) -> Bool[Array, ""]:
    """Whether an interval is more than the rounding of a dead time, which `Online` lacks."""
    slack = epsilon() ** 0.7 * jnp.abs(interval.start) if system.structure.delayed else 0
    return interval.length > slack
