"""What can be worked out once for a long run whose rows are evenly spaced."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxest._data.rows import Rows
from jaxest._integrate import Integrator
from jaxest._linalg.dense import compress, matmul, matvec
from jaxest._model.source import Inputs, State, Time
from jaxest._model.system import System, example_point

_EXTRA_HALVINGS, _MOST_HALVINGS = 12, 200
_NODES = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6


def takes_one_step(continuous: bool, rows: Rows, integrator: Integrator) -> bool:
    """Whether `sampled` applies. An integrator with settings of its own is always obeyed."""
    if rows.period is None:
        return False
    return not continuous or bool(integrator == Integrator() and not any(rows.interpolated))


def sampled(system: System, rows: Rows, integrator: Integrator) -> System:
    """The same system as one that takes a single step from row to row, if that is possible."""
    if not takes_one_step(system.continuous, rows, integrator):
        return system
    structure = dataclasses.replace(system.structure, dt=None)
    if not system.continuous:
        return system.but(structure=structure)
    point = (jnp.zeros(part.shape) for part in example_point(structure))
    rates, noises = system.linearised("dynamics", *point)[1], system.constant_noises
    matrix, gain, noise = over_period(rates, noises["process_noise"], rows.period)

    def step(_: object, t: Time, x: State, u: Inputs) -> State:
        return matvec(matrix, x) + matvec(gain, system.dynamics(t, jnp.zeros_like(x), u))

    start, _, sensors = structure.noise_widths
    structure = dataclasses.replace(structure, noise_widths=(start, noise.shape[1], sensors))
    code, noises = system.code | {"dynamics": step}, noises | {"process_noise": noise}
    return system.but(structure=structure, code=code, constant_noises=noises, continuous=False)


def over_period(
    rates: Float[Array, "n n"], noise: Float[Array, "n w"], period: Any
) -> tuple[Float[Array, "n n"], Float[Array, "n n"], Float[Array, "n _"]]:
    """`expm(A T)`, its integral over time, and a factor of the noise that gathers in `T`.

    Series give them for a tiny part of the period, which is then doubled. A diagonal entry is
    kept both by itself and as its distance from one, so neither a slow state beside a fast one
    nor a state that falls by many decades loses digits.
    """
    eye = jnp.eye(len(rates))
    reach = lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(rates), axis=1)) * period)
    halvings = _EXTRA_HALVINGS + jnp.ceil(jnp.log2(jnp.maximum(reach, 1)))
    length = period * jnp.where(halvings <= _MOST_HALVINGS, 0.5**halvings, jnp.nan)
    small = rates * length

    def mean_flow(small: Array, columns: Array) -> Array:
        """`(expm(M) - I) / M` times the columns."""
        total = columns
        for order in 4, 3, 2:
            total = columns + matmul(small, total) / order
        return total

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        kept, gained, cross, gain, noise = carry
        matrix, twice = cross + eye * kept[None, :], matmul(cross, cross)
        returned = jnp.sum(twice * eye, axis=1)
        cross = (kept[:, None] + kept[None, :]) * cross + twice * (1 - eye)
        kept, gained = kept**2 + returned, gained * (2 + gained) + returned
        near = jnp.abs(gained) < 0.5
        kept, gained = jnp.where(near, 1 + gained, kept), jnp.where(near, gained, kept - 1)
        noise = compress(noise, matmul(matrix, noise)) if noise.size else noise
        return kept, gained, cross, gain + matmul(matrix, gain), noise

    def perhaps(carry: Any, index: Array) -> Any:
        return lax.cond(index < halvings, double, lambda same: same, carry), None

    gain = mean_flow(small, eye)
    change = matmul(small, gain)
    if noise.size:
        images = (noise + matmul(s * small, mean_flow(s * small, noise)) for s in _NODES)
        noise = compress(*images) * jnp.sqrt(length / 2)
    gained = jnp.sum(change * eye, axis=1)
    start = 1 + gained, gained, change * (1 - eye), gain * length, noise
    (kept, _, cross, gain, noise), _ = lax.scan(perhaps, start, jnp.arange(float(_MOST_HALVINGS)))
    return cross + eye * kept[None, :], gain, noise
