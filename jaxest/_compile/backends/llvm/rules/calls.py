"""Going through a traced program, and those that it calls."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxest._compile.backends.llvm.arrays import Array, Arrays, Long, boxed, only
from jaxest._compile.backends.llvm.graph import UnsuitedError, kind_of
from jaxest._compile.backends.llvm.rules.operation import RULES, Operation, rule
from jaxest._jax import Atom, Equation, Program, Tracer, Var, inner_programs, program_of, walk

CALLS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), lambda e: e.params["jaxpr"]),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), lambda e: e.params["call_jaxpr"]),
    "closed_call": lambda e: e.params["call_jaxpr"],
    "custom_vmap_call": lambda e: e.params["call"],
    "jaxest_kernel": lambda e: e.params["body"],
    "call_hi_primitive": lambda e: program_of(partial(e.primitive.to_lojax, **e.params), e),
}
"""For each primitive that only stands for a program with the same operands, how to get that."""
_EQUINOX = """
    maybe_set nonbatchable nondifferentiable_backward nontraceable select_if_vmap unvmap_all
    unvmap_any unvmap_max vprim
"""
for _name in "jaxest_linear_map", *_EQUINOX.split():  # diffrax's solvers have equinox's.
    CALLS[_name] = lambda e: program_of(partial(e.primitive.impl, **e.params), e)


def _callee(graph: Arrays, equation: Equation) -> Any:
    if id(equation) not in graph.callees:
        graph.callees[id(equation)] = CALLS[equation.primitive.name](equation), equation
    return graph.callees[id(equation)][0]


def programs_in(graph: Arrays, equation: Equation) -> list[Any]:
    """The programs that are evaluated for an equation."""
    name = equation.primitive.name
    if name in CALLS:
        return [_callee(graph, equation)]
    if name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve]
    is_flow = name in ("scan", "while", "cond")
    return inner_programs(equation) if is_flow else []


def evaluate(
    graph: Arrays, program: Program, operands: Sequence[Array] | Mapping[Var, Array]
) -> list[Array]:
    """Add a program's operations to the graph."""

    def apply(equation: Equation, given: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if name in CALLS:
            results = evaluate(graph, _callee(graph, equation), given)
        elif not isinstance(results := RULES[name](Operation(graph, equation, given)), list):
            results = [results]
        for variable, result in zip(equation.outvars, results, strict=True):
            assert result.shape == variable.aval.shape, name
            if result.shape == () and not isinstance(result, Long):
                assert only(result).kind is kind_of(variable.aval.dtype), name
        return results

    return walk(program, operands, apply, partial(constant_array, graph))


def constant_array(graph: Arrays, value: ArrayLike, atom: Atom) -> Array:
    aval = atom.aval
    kind = kind_of(aval.dtype)
    if isinstance(value, Tracer) or not isinstance(aval.dtype, np.dtype):
        raise UnsuitedError("a constant that is traced, or is a key")
    value = np.zeros(aval.shape) if aval.dtype == jax.dtypes.float0 else value
    if aval.shape:
        return graph.constants(value, kind)
    return boxed(graph.constant(kind, np.asarray(value).item()))


@rule("custom_linear_solve")
def _solve(op: Operation) -> list[Array]:
    lengths = op.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    operands = *op.operands[start : start + lengths.solve], *op.operands[sum(lengths) :]
    return evaluate(op.graph, op.params["jaxprs"].solve, operands)


@rule("platform_index")
def _platform(op: Operation) -> Array:
    choices = op.params["platforms"]
    index = next(k for k, names in enumerate(choices) if names is None or "cpu" in names)
    return boxed(op.graph.constant(op.kind, index))
