"""Questions about JAX's tracing, and closure conversion."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import partial_eval

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()

forwards_only = jax.make_user_context(False)
"""Set by whoever owns a whole program and will not differentiate it in reverse mode.

Loops are then plain ones, which are quicker to trace and which forward mode runs once, not twice.
"""


def under_transformation() -> bool:
    """Whether the caller is being traced by `jit`, `grad`, `vmap` or the like."""
    return bool(jax.extend.core.get_opaque_trace_state() != _TOP_LEVEL)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def hoist(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """Trace a function once, making the tracers that it closes over its first argument.

    Returns the new function, those tracers, and the shapes of the results.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, structure = pruned(closed), jax.tree.structure(shapes)
    # Concrete constants stay in place, so that they remain known while tracing.
    constants = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
    moving = [c is None for c in constants]
    merge = split(constants, moving)[1]

    def pure(traced: Sequence[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, merge(traced), *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return pure, split(closed.consts, moving)[0], shapes


def excerpt(jaxpr: Any, equations: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """Some equations as a program of their own, whose inputs are the variables that they read."""
    made = {v for equation in equations for v in equation.outvars}
    read = (v for equation in equations for v in variables(equation.invars))
    return jaxpr.replace(
        constvars=[],
        invars=list(dict.fromkeys(v for v in read if v not in made)),
        outvars=list(outputs),
        eqns=list(equations),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def evaluate_equation(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Its results, as `eval_jaxpr` would give them, with the line of code that it came from."""
    given = {a: x for a, x in zip(equation.invars, operands, strict=True) if variables([a])}
    about = jax.api_util.debug_info("equation", evaluate_equation, (), {}).with_unknown_names()
    part = jax.extend.core.Jaxpr(
        [], list(given), equation.outvars, [equation], equation.effects, about
    )
    return list(jax.core.eval_jaxpr(part, (), *given.values()))


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, jax.extend.core.Literal)]


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """All equations, those within loops, branches and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def pruned(closed: Any) -> Any:
    """A traced program without the equations that its results do not need."""
    wanted = [True] * len(closed.out_avals)
    return partial_eval.dce_jaxpr(closed.jaxpr, wanted, instantiate=True)[0]


def split(
    values: Sequence[Any], chosen: Sequence[bool]
) -> tuple[list[Any], Callable[[Any], list[Any]]]:
    """The chosen values, and a function that puts others in their places."""

    def merge(new: Any) -> list[Any]:
        rest = iter(new)
        return [next(rest) if take else old for old, take in zip(values, chosen, strict=True)]

    return [value for value, take in zip(values, chosen, strict=True) if take], merge


def moving_jvp(function: Callable[..., Any], primals: Any, tangents: Any, still: type) -> Any:
    """`jax.jvp` of a function of arrays, in those whose tangent is not of the type `still`."""
    moving = [not isinstance(tangent, still) for tangent in tangents]
    chosen, merge = split(primals, moving)
    return jax.jvp(
        lambda chosen: function(*merge(chosen)), (chosen,), (split(tangents, moving)[0],)
    )


def differentiated_as(twin: Callable[..., Any], function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with the derivatives of an equal function. Neither may hold a tracer."""
    leaves, structure = jax.tree.flatten(args)

    def flat(f: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *leaves: f(*jax.tree.unflatten(structure, leaves))

    wrapped = jax.custom_jvp(flat(function))
    wrapped.defjvp(
        lambda primals, tangents: moving_jvp(flat(twin), primals, tangents, SymbolicZero),
        symbolic_zeros=True,
    )
    return wrapped(*leaves)


@jax.custom_jvp
def tied(values: Any, sources: Any) -> Any:
    """The same values and derivatives, which to JAX now depend on the sources' derivatives.

    JAX traces a loop anew whenever it finds that more of its state has derivatives. Tying the start
    to what it will come to depend on saves those rounds.
    """
    return values


@tied.defjvp
def _tied_jvp(primals: Any, tangents: Any) -> Any:
    total = sum(x.sum() for x in jax.tree.leaves(tangents[1]) if x.dtype != jax.dtypes.float0)
    return primals[0], jax.tree.map(lambda x: jax.numpy.where(False, total, x), tangents[0])


def zero_with_derivatives(function: Callable[[], Any], zero: Any) -> Any:
    """`function()`, which is known to be `zero`, and so is compiled only for its derivatives.

    It may itself differentiate a model. One that has no derivatives, for a callback, needs none.
    """
    try:
        pure, traced, shapes = hoist(function)
    except ValueError as error:
        if "JVP" not in str(error):
            raise
        return zero

    def zeros(_: Any) -> Any:
        return jax.tree.map(lambda x: jax.numpy.zeros(x.shape, x.dtype), shapes)

    return differentiated_as(pure, zeros, traced)
