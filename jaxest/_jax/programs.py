"""Traced programs (jaxprs): the one walk through their equations, and questions about those."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxest._jax.unstable import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    Var,
    debug_info,
    eval_jaxpr,
    jaxpr_as_fun,
    jaxprs_in_params,
)

HOME = str(Path(__file__).parents[1])
"""The folder of jaxest's source."""
MOVES = frozenset(
    """slice squeeze reshape broadcast_in_dim transpose rev tile split concatenate stack unstack pad
    reduce_sum cumsum gather dynamic_slice dynamic_update_slice scatter scatter-add scatter_add
    """.split()
)
"""Primitives whose results are entries of their real operands, or sums of those."""

Atom: TypeAlias = Var | Literal
Program: TypeAlias = Jaxpr | ClosedJaxpr
_T = TypeVar("_T")


def walk(
    program: Program,
    arguments: Sequence[_T] | Mapping[Var, _T],
    apply: Callable[[Equation, list[_T]], Sequence[_T]],
    constant: Callable[[ArrayLike, Atom], _T],
) -> list[_T]:
    """Interpret a program, with values of any kind in the place of its arrays.

    Args:
        program: The program.
        arguments: Its inputs in order; or by variable, and then its constants too.
        apply: Gives an equation's results from its operands.
        constant: Gives the value that stands for a literal or a constant.
    """
    jaxpr = opened(program)
    if isinstance(arguments, Mapping):
        known = dict(arguments)
    else:
        pairs = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
        known = {variable: constant(value, variable) for variable, value in pairs}
        known |= zip(jaxpr.invars, arguments, strict=True)

    def read(atom: Atom) -> _T:
        return constant(atom.val, atom) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def opened(program: Program) -> Jaxpr:
    """The program without the values of its constants."""
    return getattr(program, "jaxpr", program)


def inner_programs(equation: Equation) -> list[Jaxpr]:
    """The bodies of a call, a loop or a branch."""
    return list(jaxprs_in_params(equation.params))


def equations_in(program: Program) -> Iterator[Equation]:
    """All equations, those within loops, branches and calls included."""
    for equation in opened(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations_in(inner)


def variables(atoms: Sequence[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def is_real(atom: Atom) -> bool:
    return hasattr(atom.aval, "dtype") and bool(jnp.issubdtype(atom.aval.dtype, jnp.floating))


def excerpt(jaxpr: Jaxpr, equations: Sequence[Equation], outputs: Sequence[Atom]) -> Jaxpr:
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


def evaluate_equation(equation: Equation, operands: Sequence[ArrayLike]) -> list[Array]:
    """An equation's results, with the line of code that it came from. Its literals stay."""
    given = {a: x for a, x in zip(equation.invars, operands, strict=True) if isinstance(a, Var)}
    about = debug_info("equation", evaluate_equation, (), {}).with_unknown_names()
    part = Jaxpr([], list(given), equation.outvars, [equation], equation.effects, about)
    return list(eval_jaxpr(part, (), *given.values()))


def rebind(equation: Equation, *operands: ArrayLike) -> list[Array]:
    """The results of an equation's primitive on other operands, which replace its literals too."""
    results = equation.primitive.bind(*operands, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def program_of(function: Callable[..., object], equation: Equation) -> ClosedJaxpr:
    """The program of a function of an equation's operands."""
    avals = (atom.aval for atom in equation.invars)
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)
    return jax.make_jaxpr(function)(*shapes)


def scan_counts(scan: Equation) -> tuple[int, int]:
    """How many operands of a scan are fixed, and how many are carried."""
    if "ft_in" not in scan.params:  # In older releases of JAX.
        return scan.params["num_consts"], scan.params["num_carry"]
    fixed, carried, _ = scan.params["ft_in"].update(scan.invars).unpack()
    return len(list(fixed)), len(list(carried))


def unrolled(scan: Equation) -> ClosedJaxpr:
    """The program of a scan, with its rounds written out."""
    body, order = jaxpr_as_fun(scan.params["jaxpr"]), range(scan.params["length"])
    fixed, carried = scan_counts(scan)

    def rounds(*inputs: Array) -> list[Array]:
        carry, rows = inputs[fixed : fixed + carried], {}
        for index in reversed(order) if scan.params["reverse"] else order:
            results = body(*inputs[:fixed], *carry, *(x[index] for x in inputs[fixed + carried :]))
            carry, rows[index] = tuple(results[:carried]), results[carried:]
        return [*carry, *map(jnp.stack, zip(*(rows[index] for index in order), strict=True))]

    return program_of(rounds, scan)


def frames_of(equation: Equation) -> list[tuple[str, int, str]]:
    """The file, line and function of each call that led to an equation, innermost first."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return [(frame.file_name, frame.line_num, frame.function_name) for frame in frames]


def author_of(file: str | None) -> str:
    """Whose code a file is: `"jax"`, `"jaxest"` or `"user"`; empty if it is not known."""
    if not file:
        return ""
    if file.startswith(tuple(jax.__path__)):
        return "jax"
    return "jaxest" if file.startswith(HOME) else "user"
