"""Packing the like scalar operations of a large model into operations on vectors.

A hundred named states make a program a hundred times as long as one array does, and it is traced
and compiled several times over. This is the superword parallelism of Larsen and Amarasinghe (2000).
"""

import collections
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxest._jax import (
    Atom,
    Captured,
    Equation,
    Jaxpr,
    Literal,
    Var,
    equations_in,
    evaluate_equation,
    inner_programs,
    rebind,
    variables,
)

_WORTH, _MOST_RUNS = 3, 4
"""How many times shorter the program must get, and how many slices are better than a gather."""
_RENAMES = frozenset({"reshape", "squeeze", "broadcast_in_dim"})
_ARITHMETIC = frozenset({"add", "sub", "mul", "neg", "div"})


class _Lane(NamedTuple):
    """An entry of a vector; with no index a whole array, and with no array a literal."""

    array: Any
    index: Any


def packed(code: Captured, *args: Any) -> Captured:
    """A function of `(values, t, x, u)` that computes the same, with fewer equations if it pays."""
    jaxpr = code.program.jaxpr
    if _WORTH * len(_groups(_without_repeats(jaxpr))) > sum(not _is_move(e) for e in jaxpr.eqns):
        return code
    return Captured(functools.partial(_run, code), *args)


def _name(atom: Atom) -> Hashable:
    return (atom.aval.dtype, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom


def _operation(equation: Equation) -> Hashable:
    settings = (id(p) if hasattr(p, "eqns") else repr(p) for p in equation.params.values())
    return equation.primitive.name, *settings


def _without_repeats(jaxpr: Jaxpr) -> Jaxpr:
    """The program with each common subexpression computed once."""
    first: dict[Hashable, Equation] = {}
    same: dict[Hashable, Atom] = {}
    for given in jaxpr.eqns:
        new = given.replace(invars=[same.get(_name(atom), atom) for atom in given.invars])
        key = (_operation(new), *map(_name, new.invars)) if _is_plain(new) else id(given)
        same.update(zip(new.outvars, first.setdefault(key, new).outvars, strict=True))
    results = [same.get(_name(atom), atom) for atom in jaxpr.outvars]
    return jaxpr.replace(eqns=list(first.values()), outvars=results)


def _is_move(equation: Equation) -> bool:
    """Whether it only takes an entry of a vector, or changes the shape of one number."""
    name = equation.primitive.name
    is_entry = name == "slice" and equation.invars[0].aval.ndim == 1
    return (is_entry or name in _RENAMES) and equation.outvars[0].aval.size == 1


def _is_plain(equation: Equation) -> bool:
    """Whether `vmap` leaves its meaning, and that of its derivatives, as it is."""
    inner = (part for program in inner_programs(equation) for part in equations_in(program))
    names = {part.primitive.name for part in (equation, *inner)} - {"jit", "lt_to", "le_to"}
    return all(hasattr(lax, name) and name != "cond" for name in names)


def _likeness(equation: Equation, reads: dict[Var, int]) -> Hashable:
    """What the equations of a group have in common.

    A fixed number in a vector with free ones has a derivative of zero where it had none. That times
    the infinite slope of a root would be NaN, so only arithmetic takes vectors of parameters.
    """
    name, atoms = equation.primitive.name, equation.invars
    if any(v.aval.shape for v in equation.outvars) or not _is_plain(equation):
        return id(equation)
    varies = [0 if isinstance(atom, Literal) else reads[atom] for atom in atoms]
    mixes = name in _ARITHMETIC and (name != "div" or any(varies))

    def kind(atom: Atom, moves: int) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval.dtype, None if mixes else _name(atom)
        is_own = not atom.aval.shape and (moves or mixes)
        return (atom.aval.dtype, moves, mixes or atoms.index(atom)) if is_own else atom

    return _operation(equation), *map(kind, atoms, varies)


def _groups(jaxpr: Jaxpr) -> list[list[Equation]]:
    """The equations that compute anything, in groups that depend only on earlier ones."""
    depths: dict[Var, int] = collections.defaultdict(int)
    reads = collections.defaultdict(int, zip(jaxpr.invars[-3:], (1, 2, 4), strict=True))
    groups = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        operands, computes = variables(equation.invars), not _is_move(equation)
        depth = max((depths[v] for v in operands), default=0) + computes
        read = functools.reduce(int.__or__, (reads[v] for v in operands), 0)
        for result in equation.outvars:
            depths[result], reads[result] = depth, read
        if computes:
            groups[depth, _likeness(equation, reads)].append(equation)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _vector(lanes: Sequence[_Lane], kind: Any) -> Array:
    """The lanes side by side."""
    sources = {id(lane.array): lane.array for lane in lanes if lane.array is not None}
    numbers = [lane.index for lane in lanes if lane.array is None]
    parts = [jnp.ravel(jnp.asarray(array, kind)) for array in sources.values()]
    offsets = dict(zip([*sources, None], np.cumsum([0, *map(len, parts)]), strict=True))
    literals = itertools.count(offsets[None])
    found = (next(literals) if a is None else offsets[id(a)] + (i or 0) for a, i in lanes)
    places = np.fromiter(found, np.int32)
    pool = jnp.concatenate(parts + [jnp.asarray(np.array(numbers, kind))] * bool(numbers))
    runs = np.split(places, 1 + np.flatnonzero(np.diff(places) != 1))
    if len(runs) > _MOST_RUNS:
        where = lax.GatherDimensionNumbers((), (0,), (0,))
        return lax.gather(pool, places[:, None], where, (1,), mode="promise_in_bounds")
    return jnp.concatenate([lax.slice_in_dim(pool, run[0], run[-1] + 1) for run in runs])


def _run(code: Captured, *args: Any) -> Any:
    jaxpr = _without_repeats(code.program.jaxpr)
    moves = {e.outvars[0]: e for e in jaxpr.eqns if _is_move(e)}
    known: dict[Var, _Lane] = {}

    def lane(atom: Atom) -> _Lane:
        if isinstance(atom, Literal):
            return _Lane(None, atom.val)
        if (move := moves.get(atom)) is None:
            return known[atom]
        if move.invars[0].aval.size == 1:
            return lane(move.invars[0])
        return _Lane(known[move.invars[0]].array, move.params["start_indices"][0])

    @functools.cache
    def whole(atom: Var) -> Any:
        array, index = lane(atom)
        if array is None:
            array = np.asarray(index, atom.aval.dtype)
        elif index is not None:
            array = lax.slice_in_dim(array, index, index + 1)
        return array if np.shape(array) == atom.aval.shape else jnp.reshape(array, atom.aval.shape)

    def read(atom: Atom) -> Any:
        return atom.val if isinstance(atom, Literal) else whole(atom)

    def together(group: list[Equation]) -> None:
        first, operands, axes = group[0], [], []
        for atoms in zip(*(equation.invars for equation in group), strict=True):
            axes.append(0 if (differ := len({*map(_name, atoms)}) > 1) else None)
            kind = atoms[0].aval.dtype
            operands.append(_vector([*map(lane, atoms)], kind) if differ else read(atoms[0]))

        def one(*operands: Array) -> list[Array]:
            if first.primitive.name in _ARITHMETIC:
                return rebind(first, *operands)
            return evaluate_equation(first, operands)

        results = jax.vmap(one, tuple(axes), axis_size=len(group))(*operands)
        for index, equation in enumerate(group):
            known.update(zip(equation.outvars, (_Lane(x, index) for x in results), strict=True))

    def evaluate(*leaves: Array) -> list[Array]:
        given = zip([*jaxpr.constvars, *jaxpr.invars], [*code.program.consts, *leaves], strict=True)
        known.update((variable, _Lane(value, None)) for variable, value in given)
        for group in _groups(jaxpr):
            if len(group) > 1:
                together(group)
                continue
            (equation,) = group
            atoms = equation.invars
            if equation.primitive.name == "concatenate" and {a.aval.shape for a in atoms} == {(1,)}:
                results = [_vector([*map(lane, atoms)], atoms[0].aval.dtype)]
            else:
                results = evaluate_equation(equation, [*map(read, atoms)])
            known.update(zip(equation.outvars, (_Lane(x, None) for x in results), strict=True))
        return [*map(read, jaxpr.outvars)]

    return code.through(evaluate, *args)
