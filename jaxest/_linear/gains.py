"""Observer gains for a linearised model: by pole placement, and the steady-state Kalman gain."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._arrays import as_numbers
from jaxest._compile import Compiled
from jaxest._errors import InputError, listing
from jaxest._jax import is_traced
from jaxest._linalg.dense import covariance, divide, epsilon
from jaxest._linear.linearize import Linearization, operating_point
from jaxest._linear.placement import hidden_states, pair_up, place
from jaxest._model.model import Model, check_states, system_of
from jaxest._simulate.discretize import discretize


def place_poles(
    system: Linearization | tuple[Any, Any],
    poles: Sequence[complex],
    *,
    discrete: bool | None = None,
) -> Float[Array, "states outputs"]:
    """The gain L for which `F - L H` has the given eigenvalues. It is traceable.

    Poles may repeat, and there may be several outputs. A pair that is not observable is refused,
    or gives NaN when traced. Unstable poles, or all slower than the plant's, get a warning.

    Args:
        system: The result of `linearize`, or the matrices `(F, H)`.
        poles: One per state; complex ones in conjugate pairs.
        discrete: Whether F is a step. By default as in the model, or False for matrices.
    """
    if isinstance(system, Linearization):
        f, h, names = system.F, system.H, system._structure.states.labels
        discrete = system._structure.drift is None if discrete is None else discrete
    elif isinstance(system, tuple) and len(system) == 2:
        f, h = (jnp.atleast_2d(as_numbers(what, m)) for what, m in zip("FH", system, strict=True))
        names = tuple(f"x[{index}]" for index in range(len(f)))
    else:
        raise InputError("system must be the result of linearize, or the matrices (F, H).")
    if h.ndim != 2 or f.shape != (h.shape[1],) * 2:
        raise InputError(f"F of shape {f.shape} and H of shape {h.shape} do not fit together.")
    pairs = check_poles(poles, len(f))
    if not is_traced((f, h, pairs)):
        check_design(np.asarray(f), np.asarray(h), np.asarray(poles), names, bool(discrete))
    return _place(f, h, *pairs)


_place = jax.jit(place)


def check_poles(poles: Any, count: int) -> tuple[Any, Any]:
    """The poles as `pair_up` arranges them."""
    values: Any = jnp.asarray(poles) if is_traced(poles) else np.asarray(poles)
    if values.shape != (count,) or values.dtype.kind not in "iufc":
        raise InputError(f"There must be {count} poles, one number for each state, not {poles!r}.")
    if is_traced(values):
        if values.dtype.kind == "c":
            raise InputError("Traced poles must be real.")
    elif not np.isfinite(values).all() or not np.allclose(
        np.sort_complex(values), np.sort_complex(values.conj()), atol=0
    ):
        raise InputError("Poles must be finite, and complex ones must come in conjugate pairs.")
    return pair_up(values)


def check_design(
    f: np.ndarray, h: np.ndarray, poles: np.ndarray, names: Sequence[str], discrete: bool
) -> None:
    if not (np.isfinite(f).all() and np.isfinite(h).all()):
        raise InputError("The Jacobians are not finite at this point, so no poles can be placed.")
    if len(hidden := hidden_states(f, h)):
        raise InputError(
            "Poles cannot be placed: the outputs cannot reveal "
            f"{listing(names[i] for i in hidden)}."
        )

    def growth(values: np.ndarray) -> np.ndarray:
        return np.abs(values) - 1 if discrete else np.real(values)

    plant = growth(np.linalg.eigvals(f)).max()
    if growth(poles).max() >= 0:
        warnings.warn(
            "A pole is not stable, so the observer's error will not decay.", RuntimeWarning, 3
        )
    elif growth(poles).max() > plant + 1e-9 * abs(plant):
        warnings.warn(
            "A pole is slower than all of the plant's, so the observer's error will decay more "
            "slowly than with no correction, and may peak first.",
            RuntimeWarning,
            3,
        )


def steady_state_gain(
    model: Model,
    *,
    dt: float | None = None,
    state: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    time: Any = 0.0,
) -> Float[Array, "states outputs"]:
    """The gain on which the Kalman filter of the linearised model settles. It is traceable.

    It is the gain of the update, as in a filter's `.gain` and in `Luenberger(gain=...)`.

    Args:
        model: The model, with its noises.
        dt: The time between measurements, for a `drift` model.
        state: As for `linearize`, like `inputs` and `time`.
    """
    if (check_states(model, "A steady gain").drift is None) != (dt is None):
        raise InputError(
            "Give dt, the time between measurements, for a drift model and only for that."
        )
    model = model.replace(delay=None) if model._structure.delayed else model
    model = model if dt is None else discretize(model, dt)
    gain = _steady_state_gain(model, *operating_point(model, state, inputs, time))
    if not is_traced(gain) and not np.isfinite(gain).all():
        raise InputError(
            "The filter has no steady state here: every output needs noise, and every state that "
            "does not decay must be observable."
        )
    return gain


@Compiled
def _steady_state_gain(model: Model, t: Array, x: Array, u: Array) -> Array:
    """The Riccati equation by doubling: each round covers twice as many samples as the last."""
    system = system_of(model)
    f, h = (jax.jacfwd(g, argnums=1)(t, x, u) for g in (system.dynamics, system.observe))
    q, r = covariance(system.process_noise(t, x, u)), covariance(system.measurement_noise(t, x, u))

    seen, eye = h.T @ jnp.linalg.solve(r, h), jnp.eye(len(f))

    def double(carry: tuple[Array, Array, Array], _: None) -> Any:
        a, information, cov = carry
        mixed = eye + cov @ information
        carried = a @ jnp.linalg.solve(mixed, jnp.concatenate([a, cov @ a.T], axis=1))
        more = a.T @ information @ jnp.linalg.solve(mixed, a)
        return (carried[:, : len(a)], information + more, cov + carried[:, len(a) :]), cov

    def limit(start: Array) -> tuple[Array, Array]:
        """The limit from these variances. The change obeys an equation of the same form."""
        kept = jnp.linalg.inv(eye + start[:, None] * seen)
        first = f @ kept, seen @ kept, f @ (kept * start[None]) @ f.T + q - jnp.diag(start)
        (a, _, change), earlier = lax.scan(double, first, length=24)
        cov, last = change + jnp.diag(start), jnp.abs(jnp.diag(change - earlier[-1]))
        allowed = epsilon() ** 0.5 * jnp.diag(cov) + epsilon() ** 0.4 * start
        return cov, jnp.all(last <= allowed) & (jnp.abs(jnp.trace(a)) <= 2 * len(a))

    # Growth without noise keeps a variance of zero for ever, but from any other it settles.
    def gather(total: Array, _: None) -> tuple[Array, None]:
        return seen + f.T @ total @ f, None

    told = jnp.diag(lax.scan(gather, seen, length=len(f) - 1)[0])
    wide = jnp.where(limit(jnp.zeros(len(f)))[1], 0, divide(1, told, told > 0))
    cov, settled = limit(lax.stop_gradient(wide))
    return jnp.linalg.solve(h @ cov @ h.T + r, h @ cov).T * jnp.where(settled, 1, jnp.nan)
