"""Carrying a plain covariance from one row to the next, along with one more vector."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._integrate import Memory, Step, StepDiagnostics
from jaxest._jax import select
from jaxest._linalg.dense import join, matmul, matvec
from jaxest._model.source import State
from jaxest._propagate.propagate import (
    Leg,
    Transition,
    integrate,
    open_interval,
    propagate,
    stops_at_thresholds,
)
from jaxest._status import Cause, Fault, not_finite

Square = Float[Array, "states states"]


def propagate_covariance(
    leg: Leg, start: tuple[State, Square, State]
) -> tuple[tuple[State, Square, State], Memory, Fault]:
    """Move a mean, a covariance and a small deviation. The covariance may lose its symmetry."""
    (system, _, interval, memory), (mean, cov, deviation) = leg, start
    eye = jnp.eye(len(mean))
    single = not system.continuous and system.structure.dt is None and not system.bounded
    if not single and not _solves_both_sides(leg):
        end, memory, fault = propagate(leg, mean, eye)
        assert end.factor is not None
        matrix, noise = jnp.split(end.factor, [len(mean)], axis=1)
        cov = _mapped(matrix, cov) + matmul(noise, noise.T)
        return (end.mean, cov, matvec(matrix, deviation)), memory, fault

    opened, fault = open_interval(system, interval, mean, eye)
    if len(interval.events):
        assert opened.factor is not None
        mean, cov = opened.mean, _mapped(opened.factor, cov)
        deviation = matvec(opened.factor, deviation)
    if single:
        point = interval.start, mean, interval.first
        value, matrix = system.linearised("dynamics", *point)
        noise = system.covariance("process_noise", *point)
        moved = value, _mapped(matrix, cov) + noise, matvec(matrix, deviation)
        mean, cov, deviation = select(interval.length > 0, moved, (mean, cov, deviation))
        return (mean, cov, deviation), memory, fault.otherwise(Cause.STATE, not_finite(mean))
    spread, whole = join(cov, deviation[:, None]), Step(*leg[:3], jnp.zeros(()), jnp.ones(()))
    changes = interval.change is not None or system.code["dynamics"].arguments_read[-3]
    state = None if changes else whole.state_for_covariance(mean, spread)
    first = Transition(mean, solver=state, covariance=spread)
    end, memory, failure = integrate(leg, _implicit_step, first)
    assert end.covariance is not None
    return (end.mean, end.covariance[:, :-1], end.covariance[:, -1]), memory, fault.then(failure)


def _mapped(matrix: Square, cov: Square) -> Square:
    return matmul(matmul(matrix, cov), matrix.T)


def _solves_both_sides(leg: Leg) -> bool:
    if not leg.system.continuous:
        return False
    from jaxest._integrate.solvers import ImplicitEuler

    return type(leg.integrator.solver) is ImplicitEuler and not stops_at_thresholds(leg)


def _implicit_step(step: Step, old: Transition) -> tuple[Transition, StepDiagnostics]:
    assert old.covariance is not None
    done, state = step.with_covariance(old.mean, old.covariance, old.solver)
    new = Transition(done.end, solver=state, covariance=done.columns)
    return new, StepDiagnostics(old.mean, *done[:3])
