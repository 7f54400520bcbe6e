"""Giving any diffrax solver the term and the settings that `diffeqsolve` would."""

import functools
import typing
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxest._errors import InputError, check_type
from jaxest._jax import eval_context
from jaxest._linalg.dense import epsilon

_GROWTH = diffrax.ODETerm(lambda t, y, args: y)


def _innermost(solver: Any) -> Any:
    is_wrapped = isinstance(solver, diffrax.AbstractWrappedSolver)
    return _innermost(solver.solver) if is_wrapped else solver


def _splits(solver: Any) -> bool:
    """Whether it takes an explicit and an implicit term, as KenCarp4 does."""
    solver = _innermost(solver)
    split = typing.get_origin(solver.term_structure) is diffrax.MultiTerm
    return split and isinstance(solver, diffrax.AbstractRungeKutta)


def check_solver(solver: Any, adaptive: bool) -> None:
    check_type("The solver", solver, diffrax.AbstractSolver, "a solver such as Tsit5()")
    name, wanted = type(solver).__name__, solver.term_structure
    wanted = typing.get_origin(wanted) or wanted
    if not (_splits(solver) or (isinstance(wanted, type) and issubclass(diffrax.ODETerm, wanted))):
        raise InputError(
            f"{name} needs its equation in several parts, as for an SDE or a Hamiltonian, but a "
            "drift is one ODE; choose an ODE solver. jaxest adds the process noise itself."
        )
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"{name} has no error estimate, so the Integrator needs steps=.")


def term_for(solver: Any, field: Callable[[Any, Array], Array]) -> Any:
    """A solver that splits its equation gets all of it as the stiff part."""
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    if _splits(solver):
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)
    return term


def order_of(solver: Any) -> int:
    return int(solver.order(_GROWTH) or 1)


def succeeded(result: Any) -> Bool[Array, ""]:
    fine = diffrax.RESULTS.successful
    return jnp.asarray(result is fine or result == fine)


@functools.lru_cache(maxsize=32)
def check_restarts(solver: Any) -> None:
    """Refuse a solver that keeps its order only with the memory of its earlier steps.

    Noise, and the linearisation about each step, make every step a new equation.
    """
    if isinstance(_innermost(solver), diffrax.AbstractRungeKutta):
        return
    order, one = order_of(solver), np.ones((), jnp.result_type(float))
    if jax.eval_shape(lambda y: solver.init(_GROWTH, 0 * y, y, y, None), one) is None:
        return

    def error(length: Array) -> Array:
        ready, span = complete(solver, 1e-10, 1e-10, jnp.asarray(one)), (0 * length, length)
        state = ready.init(_GROWTH, *span, one, None)
        return ready.step(_GROWTH, *span, one, None, state, False)[0] - jnp.exp(length)

    with eval_context():
        long, short = np.abs(jax.jit(jax.vmap(error))(one * np.array([0.4, 0.2], one.dtype)))
    if long < short * 2 ** (order + 0.5):
        raise InputError(
            f"{type(solver).__name__} builds on its earlier steps, which noise and uncertainty do "
            "not allow; it serves only noise-free paths. Choose a one-step solver such as Heun()."
        )


def complete(solver: Any, rtol: float, atol: float, x: Array) -> Any:
    """Fill in the settings that a stock solver leaves open."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, complete(solver.solver, rtol, atol, x))
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # The only kind of loop over stages that has both modes of differentiation.
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda s: s is None)
    finder = getattr(solver, "root_finder", None)
    if finder is not None and not isinstance(finder.rtol, float | int):
        size = jax.lax.stop_gradient(jnp.abs(x))
        largest = jnp.where(jnp.max(size) > 0, jnp.max(size), 1)
        floor = jnp.where(size > 0, rtol * size, atol * largest)
        rounding = min(1e3 * epsilon() / rtol, 1e-2)

        def norm(change: Array) -> Array:
            """Changes that are only rounding do not shrink, which would be taken for divergence."""
            largest = jnp.max(jnp.abs(change))
            return jnp.where(largest < rounding, 0, largest)

        settings = rtol, floor, norm
        finder = eqx.tree_at(lambda f: (f.rtol, f.atol, f.norm), finder, settings)
        solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    return solver
