"""A loop of data-dependent length that is differentiable in forward and in reverse mode.

`lax.while_loop` has no reverse mode, and a `custom_vjp` would forbid `jacfwd`. Here the loop's
tangent is a linear primitive: evaluated, it runs the loop forwards with tangents; transposed,
it replays the accepted steps backwards from a few checkpoints.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxest._compile import fused
from jaxest._jax import AnyArray, SymbolicZero, hoist, linear_map, select, split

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
    setting: Any = ()
    """What the judge tells the next attempt, besides its two ends."""


def stepping_loop(
    advance: Callable[[Any, Array, Array, Any], tuple[Any, Any]],
    judge: Callable[[Progress, Any, Any, Any], Progress],
    state: Any,
    progress: Progress,
    rejects: bool = True,
    forward_only: bool = False,
) -> tuple[PyTree, Progress]:
    """Attempt steps for as long as `progress.active` holds.

    Args:
        advance: `(state, position, target, setting) -> (candidate, diagnostics)`. It is
            differentiated, along with all that it closes over.
        judge: `(progress, state, candidate, diagnostics) -> progress`. It accepts the candidate
            by counting it and moving the position to the target.
        state: A pytree of floating-point arrays.
        progress: The start.
        rejects: Whether the loop can go on after a rejection, and so needs the old state.
        forward_only: Whether reverse mode is ruled out. The loop is then a plain one, which is
            quicker to trace, and which forward mode runs once and not twice.
    """
    if forward_only:
        parts = (lambda _, *args: advance(*args)), (lambda _, *args: _frozen(judge(*args)))
        plain = _Loop(*parts, rejects)
        return fused(plain.run, ((), state), (), _frozen(progress))
    span = progress.position, progress.target, progress.setting
    advance_pure, constants, (_, diagnostics) = hoist(advance, state, *span)
    judge_pure, settings, _ = hoist(judge, progress, state, state, diagnostics)
    loop = _Loop(advance_pure, judge_pure, rejects)
    state, progress = loop.differentiable()((constants, state), *_frozen((settings, progress)))
    return state, _frozen(progress)


_frozen = lax.stop_gradient


class _Loop:
    def __init__(
        self, advance: Callable[..., Any], judge: Callable[..., Any], rejects: bool
    ) -> None:
        def attempt(constants: Sequence[AnyArray], settings: Sequence[Array], carry: Any) -> Any:
            state, old = carry
            candidate, diagnostics = advance(constants, state, *old[:2], old.setting)
            new = judge(settings, old, *_frozen((state, candidate, diagnostics)))
            if rejects:
                candidate = select(new.accepted > old.accepted, candidate, state)
            return candidate, new

        self.advance, self.judge, self.rejects = advance, judge, rejects
        self.attempt = attempt

    def run(self, inputs: Any, settings: Any, progress: Progress, until: Any = None) -> Any:
        constants, state = inputs

        def going(carry: tuple[PyTree, Progress]) -> Array:
            now = carry[1]
            return now.active if until is None else now.active & (now.accepted < until)

        attempt = functools.partial(self.attempt, constants, settings)
        return lax.while_loop(going, attempt, (state, progress))

    def differentiable(self) -> Callable[..., Any]:
        @jax.custom_jvp
        def loop(inputs: tuple[list[Array], PyTree], settings: Any, progress: Progress) -> Any:
            return fused(self.run, inputs, settings, progress)

        def rule(primals: tuple[PyTree, list[Array], Progress], tangents: Any) -> PyTree:
            state, end = loop(*primals)
            flat = jax.tree.leaves(tangents[0])
            moving = [not isinstance(t, SymbolicZero) for t in flat[: len(primals[0][0])]]
            given = [t for t, moves in zip(flat, moving, strict=False) if moves]
            given += [_instantiate(t) for t in flat[len(moving) :]]
            pushed = self._tangent_map(moving, state, (*primals, end.position, end.accepted), given)
            return (state, end), (pushed, jax.tree.map(_zero_tangent, end))

        loop.defjvp(rule, symbolic_zeros=True)
        return loop

    def _tangent_map(self, moving: list[bool], like: PyTree, residuals: PyTree, given: Any) -> Any:
        leaves, treedef = jax.tree.flatten(residuals)
        state_treedef, count = jax.tree.structure(like), sum(moving)

        def forward(leaves: Any, tangents: Any) -> list[Array]:
            (constants, state), settings, start, _, _ = jax.tree.unflatten(treedef, leaves)

            def advance(both: Sequence[Array], pair: tuple[PyTree, PyTree], *span: Any) -> Any:
                constants, slopes = both[: len(moving)], both[len(moving) :]
                chosen, merge = split(constants, moving)
                along = (chosen, pair[0]), (list(slopes), pair[1])
                new, pushed, diagnostics = jax.jvp(
                    lambda c, state: self.advance(merge(c), state, *span), *along, has_aux=True
                )
                return (new, pushed), diagnostics

            def judge(
                settings: Sequence[Array], progress: Progress, old: Any, new: Any, diagnostics: Any
            ) -> Progress:
                return self.judge(settings, progress, old[0], new[0], diagnostics)

            # It is such a loop again, so that reverse mode works over forward mode.
            pair = state, jax.tree.unflatten(state_treedef, tangents[count:])
            inputs = [*constants, *tangents[:count]], pair
            paired = _Loop(advance, judge, self.rejects).differentiable()
            (_, pushed), _ = paired(inputs, settings, start)
            return jax.tree.leaves(pushed)

        def backward(leaves: Any, cotangents: Any) -> list[Array]:
            (constants, state), settings, start, end, steps = jax.tree.unflatten(treedef, leaves)
            chosen, merge = split(constants, moving)

            def pull(point: tuple[PyTree, Progress], end: Array, adjoints: Any) -> Any:
                span = point[1].position, end, point[1].setting
                _, vjp = jax.vjp(lambda c, s: self.advance(merge(c), s, *span)[0], chosen, point[0])
                more, adjoint = vjp(adjoints[1])
                return jax.tree.map(jnp.add, adjoints[0], more), adjoint

            def rerun(point: tuple[PyTree, Progress], until: Array) -> tuple[PyTree, Progress]:
                return self.run((constants, point[0]), settings, point[1], until)

            zeros = jax.tree.map(jnp.zeros_like, chosen)
            adjoints = zeros, jax.tree.unflatten(state_treedef, cotangents)
            return jax.tree.leaves(_reverse(rerun, pull, (state, start), end, steps, adjoints))

        outputs = linear_map(forward, backward, leaves, given, len(given) - count)
        return jax.tree.unflatten(state_treedef, outputs)


def _reverse(rerun: Any, pull: Any, start: Any, end: Array, steps: Array, adjoints: Any) -> Any:
    """Pull adjoints back through the steps, bisecting runs too long for the checkpoints."""

    def peek(stack: tuple[PyTree, Progress], top: Array) -> tuple[PyTree, Progress]:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, top, keepdims=False), stack)

    def step_back(carry: PyTree) -> PyTree:
        stack, top, left, end, adjoints = carry

        def distance(point: tuple[PyTree, Progress]) -> Array:
            return jnp.where(point[1].active, left - 1 - point[1].accepted, 0)

        def push(carry: PyTree) -> PyTree:
            stack, top, point = carry
            free, gap = _CHECKPOINTS - 1 - top, distance(point)
            stride = jnp.where(gap <= free, 1, jnp.where(free <= 1, gap, (gap + 1) // 2))
            point = rerun(point, point[1].accepted + stride)
            put = functools.partial(lax.dynamic_update_index_in_dim, index=top + 1, axis=0)
            stack = jax.tree.map(put, stack, point)
            return stack, top + 1, point

        nearest = stack, top, peek(stack, top)
        stack, top, point = lax.while_loop(lambda carry: distance(carry[2]) > 0, push, nearest)
        return stack, top - 1, point[1].accepted, point[1].position, pull(point, end, adjoints)

    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (_CHECKPOINTS, *jnp.shape(x))), start)
    carry = stack, jnp.zeros_like(steps), steps, end, adjoints
    return lax.while_loop(lambda carry: carry[2] > 0, step_back, carry)[-1]


def _zero_tangent(x: Array) -> AnyArray:
    if jnp.issubdtype(jnp.result_type(x), jnp.inexact):
        return jnp.zeros_like(x)
    return np.zeros(jnp.shape(x), jax.dtypes.float0)


def _instantiate(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
