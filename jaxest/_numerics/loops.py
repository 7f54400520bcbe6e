"""A loop of data-dependent length that is differentiable in forward and in reverse mode.

`lax.while_loop` has no reverse mode, and a `custom_vjp` would forbid `jacfwd`. Here the loop's
tangent is a linear primitive: evaluated, it runs the loop forwards with tangents; transposed,
it replays the accepted steps backwards from a few checkpoints.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxest._numerics.linear_map import linear_map

_CHECKPOINTS = 16


class Progress(NamedTuple):
    """Where a loop stands. None of it is differentiated."""

    position: Float[Array, ""]
    target: Float[Array, ""]
    """Where the next attempt ends."""
    accepted: Int[Array, ""]
    active: Bool[Array, ""]
    notes: Any = ()
    """Whatever else the judge has to remember."""


def select(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def stepping_loop(
    advance: Callable[[Any, Array, Array], tuple[Any, Any]],
    judge: Callable[[Progress, Any, Any, Any], Progress],
    state: Any,
    progress: Progress,
) -> tuple[Any, Progress]:
    """Attempt steps for as long as `progress.active` holds.

    Args:
        advance: `(state, position, target) -> (candidate, evidence)`. It is differentiated,
            along with all that it closes over.
        judge: `(progress, state, candidate, evidence) -> progress`. It accepts the candidate
            by counting it and moving the position to the target.
        state: A pytree of floating-point arrays.
        progress: The start.
    """
    advance_pure, constants, (_, evidence) = _hoist(advance, state, *progress[:2])
    judge_pure, settings, _ = _hoist(judge, progress, state, state, evidence)
    loop = _Loop(advance_pure, judge_pure)
    state, progress = loop.differentiable()((constants, state), *_frozen((settings, progress)))
    return state, _frozen(progress)


_frozen = lax.stop_gradient


def _hoist(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """Trace a function once, making the values it closes over its first argument."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    # Concrete constants stay in place, so that they remain known while tracing.
    known = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]

    def pure(traced: Sequence[Any], *args: Any) -> Any:
        rest = iter(traced)
        constants = [next(rest) if c is None else c for c in known]
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return pure, [c for c in closed.consts if isinstance(c, jax.core.Tracer)], shapes


class _Loop(NamedTuple):
    advance: Callable[..., Any]
    judge: Callable[..., Any]

    def run(self, inputs: Any, settings: Any, progress: Progress, until: Any = None) -> Any:
        constants, state = inputs

        def going(carry: Any) -> Array:
            now = carry[1]
            return now.active if until is None else now.active & (now.accepted < until)

        def attempt(carry: Any) -> Any:
            state, old = carry
            candidate, evidence = self.advance(constants, state, old.position, old.target)
            new = self.judge(settings, old, *_frozen((state, candidate, evidence)))
            return select(new.accepted > old.accepted, candidate, state), new

        return lax.while_loop(going, attempt, (state, progress))

    def differentiable(self) -> Callable[..., Any]:
        @jax.custom_jvp
        def loop(inputs: Any, settings: Any, progress: Progress) -> Any:
            return self.run(inputs, settings, progress)

        def rule(primals: Any, tangents: Any) -> Any:
            state, end = loop(*primals)
            flat = jax.tree.leaves(tangents[0])
            moving = [not isinstance(t, SymbolicZero) for t in flat[: len(primals[0][0])]]
            given = [t for t, moves in zip(flat, moving, strict=False) if moves]
            given += [_instantiate(t) for t in flat[len(moving) :]]
            pushed = self._tangent_map(moving, state, (*primals, end.position, end.accepted), given)
            return (state, end), (pushed, jax.tree.map(_zero_tangent, end))

        loop.defjvp(rule, symbolic_zeros=True)
        return loop

    def _tangent_map(self, moving: list[bool], like: Any, residuals: Any, given: Any) -> Any:
        leaves, structure = jax.tree.flatten(residuals)
        state_structure, count = jax.tree.structure(like), sum(moving)

        def split(constants: Any) -> tuple[list[Any], Callable[[Any], list[Any]]]:
            def merge(chosen: Any) -> list[Any]:
                rest = iter(chosen)
                return [next(rest) if m else c for c, m in zip(constants, moving, strict=True)]

            return [c for c, m in zip(constants, moving, strict=True) if m], merge

        def forward(leaves: Any, tangents: Any) -> list[Array]:
            (constants, state), settings, start, _, _ = jax.tree.unflatten(structure, leaves)
            chosen, merge = split(constants)
            _, pushed = jax.jvp(
                lambda chosen, state: self.run((merge(chosen), state), settings, start)[0],
                (chosen, state),
                (list(tangents[:count]), jax.tree.unflatten(state_structure, tangents[count:])),
            )
            return jax.tree.leaves(pushed)

        def backward(leaves: Any, cotangents: Any) -> list[Array]:
            (constants, state), settings, start, end, steps = jax.tree.unflatten(structure, leaves)
            chosen, merge = split(constants)

            def pull(point: Any, end: Array, adjoints: Any) -> Any:
                _, vjp = jax.vjp(
                    lambda c, s: self.advance(merge(c), s, point[1].position, end)[0],
                    chosen,
                    point[0],
                )
                more, adjoint = vjp(adjoints[1])
                return jax.tree.map(jnp.add, adjoints[0], more), adjoint

            def rerun(point: Any, until: Array) -> Any:
                return self.run((constants, point[0]), settings, point[1], until)

            adjoints = (
                jax.tree.map(jnp.zeros_like, chosen),
                jax.tree.unflatten(state_structure, cotangents),
            )
            return jax.tree.leaves(_reverse(rerun, pull, (state, start), end, steps, adjoints))

        outputs = linear_map(forward, backward, leaves, given, len(given) - count)
        return jax.tree.unflatten(state_structure, outputs)


def _reverse(rerun: Any, pull: Any, start: Any, end: Array, steps: Array, adjoints: Any) -> Any:
    """Pull adjoints back through the steps, bisecting runs too long for the checkpoints."""

    def peek(stack: Any, top: Array) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, top, keepdims=False), stack)

    def step_back(carry: Any) -> Any:
        stack, top, left, end, adjoints = carry

        def distance(point: Any) -> Array:
            return jnp.where(point[1].active, left - 1 - point[1].accepted, 0)

        def push(carry: Any) -> Any:
            stack, top, point = carry
            free, gap = _CHECKPOINTS - 1 - top, distance(point)
            stride = jnp.where(gap <= free, 1, jnp.where(free <= 1, gap, (gap + 1) // 2))
            point = rerun(point, point[1].accepted + stride)
            stack = jax.tree.map(
                lambda x, y: lax.dynamic_update_index_in_dim(x, y, top + 1, 0), stack, point
            )
            return stack, top + 1, point

        stack, top, point = lax.while_loop(
            lambda carry: distance(carry[2]) > 0, push, (stack, top, peek(stack, top))
        )
        return stack, top - 1, point[1].accepted, point[1].position, pull(point, end, adjoints)

    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (_CHECKPOINTS, *jnp.shape(x))), start)
    carry = stack, jnp.zeros_like(steps), steps, end, adjoints
    return lax.while_loop(lambda carry: carry[2] > 0, step_back, carry)[-1]


def _zero_tangent(x: Any) -> Any:
    if jnp.issubdtype(jnp.result_type(x), jnp.inexact):
        return jnp.zeros_like(x)
    return np.zeros(jnp.shape(x), jax.dtypes.float0)


def _instantiate(tangent: Any) -> Any:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
