"""Code that lacks a forward derivative, as a callback or a `custom_vjp` does, given one.

A stiff solver and a filter need Jacobians in the states whatever gradient the fit uses.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxest._jax.programs import (
    Program,
    equations_in,
    evaluate_equation,
    inner_programs,
    is_real,
    opened,
    rebind,
    walk,
)
from jaxest._jax.tracing import split
from jaxest._jax.unstable import ClosedJaxpr, Equation, SymbolicZero

_CALLBACK, _BACKWARDS, _FORWARDS = "pure_callback", "custom_vjp_call", "custom_jvp_call"
_NO_TANGENT = jax.dtypes.float0
_Flat = Callable[..., list[Array]]


class _Host:
    """A callback on flat arrays. Without a rule of the user's around it, it is a black box."""

    def __init__(self, function: Callable[..., Sequence[Any]], has_rule: bool) -> None:
        self._function, self.has_rule = function, has_rule

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        return [np.asarray(part) for part in self._function(*map(np.asarray, arrays))]

    def slopes(self, chosen: Sequence[bool], *arrays: np.ndarray) -> list[np.ndarray]:
        """The Jacobian of all results in each chosen argument, as matrices."""

        def at(index: int, entry: int, change: float) -> np.ndarray:
            moved = arrays[index].copy()
            moved.flat[entry] += change
            return np.concatenate(self(*arrays[:index], moved, *arrays[index + 1 :]), axis=None)

        centre, matrices = np.concatenate(self(*arrays), axis=None), []
        for index in np.flatnonzero(chosen).tolist():
            entries = enumerate(arrays[index].flat)
            columns = [_slope(functools.partial(at, index, i), x, centre) for i, x in entries]
            matrices.append(np.reshape(columns, (-1, len(centre))).T.astype(arrays[index].dtype))
        return matrices


@np.errstate(all="ignore")
def _slope(at: Callable[[float], np.ndarray], x: Any, centre: np.ndarray) -> np.ndarray:
    """One-sided differences of second order, away from zero, where domains tend to end.

    The step grows while rounding hides its effect, since a value near zero says nothing of scale.
    """
    share = float(np.finfo(x.dtype).eps) ** 0.3
    step, longest = np.copysign(share * abs(x) or share**2.5, x), share * max(abs(x), 1)
    while True:
        near = at(step)
        if abs(step) >= longest or not np.all(np.abs(near - centre) <= share**2 * np.abs(centre)):
            break
        step = np.copysign(min(max(1e3 * abs(step), share**4), longest), step)
    if not np.isfinite(far := at(2 * step)).all():
        step, near, far = -step, at(-step), at(-2 * step)
    return (4 * (near - centre) - (far - centre)) / (2 * step)


def _holds(program: Program, *names: str) -> bool:
    return any(equation.primitive.name in names for equation in equations_in(program))


def lacks_derivatives(program: Program) -> bool:
    return _holds(program, _CALLBACK, _BACKWARDS)


def has_only_reverse_mode(program: Program) -> bool:
    """Whether it has a `custom_vjp` that no rule for forward mode encloses."""
    exposed = (e for e in opened(program).eqns if e.primitive.name != _FORWARDS)
    return any(
        e.primitive.name == _BACKWARDS or any(map(has_only_reverse_mode, inner_programs(e)))
        for e in exposed
    )


def is_black_box(program: Program, has_rule: bool = False) -> bool:
    """Whether it calls back to code whose derivatives nobody has given."""
    for equation in opened(program).eqns:
        name = equation.primitive.name
        if name == _CALLBACK:
            host = getattr(equation.params["callback"], "callback_func", None)
            if not (host.has_rule if isinstance(host, _Host) else has_rule):
                return True
        ruled = has_rule or name in (_BACKWARDS, _FORWARDS)
        if any(is_black_box(inner, ruled) for inner in inner_programs(equation)):
            return True
    return False


def differentiable(function: Callable[..., PyTree], *args: PyTree, has_rule: bool = False) -> Any:
    """`function(*args)`, such that it can be mapped, and differentiated in both modes."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = _run(program, has_rule, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(program: Program, has_rule: bool, *arrays: Any) -> list[Array]:
    def anew(setting: Any) -> Any:
        if isinstance(setting, tuple) and setting and isinstance(setting[0], ClosedJaxpr):
            return tuple(map(anew, setting))
        if not isinstance(setting, ClosedJaxpr):
            return setting
        return jax.make_jaxpr(functools.partial(_run, setting, has_rule))(*setting.in_avals)

    def apply(equation: Equation, inputs: list[Any]) -> list[Array]:
        name, shapes = equation.primitive.name, [v.aval for v in equation.outvars]
        if name == _CALLBACK:
            return _called_back(_Host(equation.params["callback"], has_rule), shapes, inputs)
        if name != _BACKWARDS and not any(map(lacks_derivatives, inner_programs(equation))):
            return evaluate_equation(equation, inputs)
        if name in (_BACKWARDS, _FORWARDS):
            is_ours = opened(equation.params["call_jaxpr"]).debug_info.func_filename == __file__
            return evaluate_equation(equation, inputs) if is_ours else _by_rule(equation, inputs)
        if name in ("jit", "remat2", "checkpoint"):
            return _run(equation.params["jaxpr"], has_rule, *inputs)
        settings = {key: anew(setting) for key, setting in equation.params.items()}
        return rebind(equation.replace(params=settings), *inputs)

    return walk(program, arrays, apply, lambda value, _: value)


def _called_back(host: _Host, shapes: Sequence[Any], inputs: Sequence[Any]) -> list[Array]:
    size = sum(shape.size for shape in shapes)

    def value(*arrays: Array) -> list[Array]:
        return list(jax.pure_callback(host, list(shapes), *arrays, vmap_method="sequential"))

    def jacobians(chosen: list[bool], *arrays: Array) -> list[Array]:
        wanted = [jax.ShapeDtypeStruct((size, x.size), x.dtype) for x in split(arrays, chosen)[0]]
        slopes = _Host(functools.partial(host.slopes, chosen), host.has_rule)
        return _called_back(slopes, wanted, arrays)

    return _with_jacobians(value, jacobians, inputs)


def _by_rule(equation: Equation, inputs: Sequence[Any]) -> list[Array]:
    """A function with the user's own rule for one mode, or with a callback in that."""
    body, real = equation.params["call_jaxpr"], list(map(is_real, equation.outvars))

    def value(*arrays: Array) -> list[Array]:
        if _holds(body, _CALLBACK):
            return _run(body, True, *arrays)
        return evaluate_equation(equation, arrays)  # Its rule then stays in the program's digest.

    def jacobians(chosen: list[bool], *arrays: Array) -> list[Array]:
        moving, merge = split(arrays, chosen)

        def flat(moving: list[Array]) -> Array:
            pairs = zip(evaluate_equation(equation, merge(moving)), real, strict=True)
            return jnp.concatenate([jnp.ravel(x) if r else jnp.zeros(x.size) for x, r in pairs])

        def row(seed: Array) -> list[Array]:
            return [part.ravel() for part in jax.vjp(flat, moving)[1](seed)[0]]

        def column(seed: Array) -> Array:
            parts = map(jnp.reshape, jnp.split(seed, ends[:-1]), map(jnp.shape, moving))
            return jax.jvp(flat, (moving,), (list(parts),))[1]

        ends = np.cumsum([x.size for x in moving])
        rewritten = functools.partial(differentiable, has_rule=True)
        if equation.primitive.name == _BACKWARDS:
            seeds = jnp.eye(sum(v.aval.size for v in equation.outvars))
            return jax.vmap(functools.partial(rewritten, row))(seeds)  # type: ignore[no-any-return]
        matrix = jax.vmap(functools.partial(rewritten, column), out_axes=1)(jnp.eye(ends[-1]))
        return jnp.split(matrix, ends[:-1], axis=1)

    return _with_jacobians(value, jacobians, inputs)


def _with_jacobians(value: _Flat, jacobians: _Flat, inputs: Sequence[Any]) -> list[Array]:
    """`value(*inputs)`, whose derivatives are products with `jacobians(which move, *inputs)`."""
    function = jax.custom_jvp(value)

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        chosen = [not (isinstance(t, SymbolicZero) or t.dtype == _NO_TANGENT) for t in tangents]
        results, changes = function(*primals), []
        total = jnp.zeros(sum(x.size for x in results))
        matrices = jacobians(chosen, *primals) if any(chosen) else []
        for matrix, tangent in zip(matrices, split(tangents, chosen)[0], strict=True):
            total += jnp.sum(matrix * tangent.reshape(1, -1), axis=1)
        for result in results:
            own, total = total[: result.size].reshape(result.shape), total[result.size :]
            moves = jnp.issubdtype(result.dtype, jnp.floating)
            changes.append(own.astype(result.dtype) if moves else np.zeros(own.shape, _NO_TANGENT))
        return results, changes

    function.defjvp(rule, symbolic_zeros=True)
    return function(*map(jnp.asarray, inputs))
