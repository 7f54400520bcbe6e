"""The states and outputs of one run at given values of a model's numbers, for a prediction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._data.rows import Rows
from jaxest._filters.smoother import smooth_rows
from jaxest._integrate import check_integrator
from jaxest._linalg.dense import variances
from jaxest._linalg.jacobians import mapped
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._model.model import Model, system_of
from jaxest._simulate.simulate import run_forwards
from jaxest._status import Status


class Path(NamedTuple):
    """The states and then the outputs, given the measurements if the states are uncertain."""

    means: Any
    factors: Any
    noises: Any
    """The sensors' variances."""
    inputs: Float[Array, "time inputs"]
    log_likelihood: Float[Array, ""] | None
    status: Status


def path_of(objective: Likelihood, model: Model, rows: Rows) -> Path:
    system = system_of(model)
    if model._structure.random:
        last, smoothed, inputs = smooth_rows(*objective._view(model, rows))
        fault_log, total, mean, factor = last.fault_log, last.log_likelihood, *smoothed[:2]
    else:
        integrator = check_integrator(objective._integrator)
        path, fault_log = run_forwards(system, rows, integrator, measured_only=True)
        mean, inputs, total = path.states, path.inputs, None
        factor = jnp.zeros((*mean.shape, 0))

    def observed(t: Array, x: Array, u: Array, factor: Array) -> tuple[Array, Array, Array]:
        def both(x: Array) -> Array:
            return jnp.concatenate([system.complete(t, x, u), system.observe(t, x, u)])

        values, spread = mapped(both, x, factor if factor.size else None, plain=False)
        spread = jnp.zeros((len(values), 0)) if spread is None else spread
        return values, spread, variances(system.measurement_noise(t, x, u))

    found: Any = jax.vmap(observed)(rows.table.time, mean, inputs, factor)
    return Path(*found, inputs, total, fault_log.status(system))  # type: ignore[call-arg]
