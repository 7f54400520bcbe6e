"""Leaving out the noises that are zero, so that an array with zeros costs what names would."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxest._jax import (
    MOVES,
    Atom,
    Captured,
    Equation,
    eval_context,
    inner_programs,
    is_real,
    is_traced,
    rebind,
    walk,
    with_fields,
)
from jaxest._model.model import Model
from jaxest._model.structure import ModelStructure, fill, parts_of
from jaxest._model.system import example_point

_FEWEST, _REMEMBERED = 8, 16
"""Fewer idle noises cost less than the code that would have to be compiled without them."""


class _Unknown(NamedTuple):
    possible: np.ndarray
    """Where it may be other than zero."""


_Value = Any
"""A known array, or an `_Unknown`."""


def without_idle_noise(model: Model) -> Model:
    """The same model to a filter. Its code holds only while those fixed numbers stay zero."""
    structure = model._structure
    if structure.noise_widths[1] <= _FEWEST:
        return model
    code = dict(structure.code)["process_noise"]
    pairs = zip(structure.entries, model._values, strict=True)
    leaves = (
        (entry.free or entry.name in structure.varying.names, leaf)
        for entry, own in pairs
        for leaf in own
    )
    known = [
        np.asarray(leaf) if read and not free and not is_traced(leaf) else None
        for (free, leaf), read in zip(leaves, code.arguments_read, strict=False)
    ]
    computed = any(map(callable, parts_of(fill(structure.process_noise, structure.entries))))
    if not computed and all(leaf is None or leaf.all() for leaf in known):
        return model
    key = tuple(None if leaf is None else leaf.tobytes() for leaf in known)
    if (live := structure.findings.get(key)) is None:
        if len(structure.findings) >= _REMEMBERED:
            structure.findings.clear()
        live = structure.findings[key] = _live_columns(code, known)
    if structure.noise_widths[1] - len(live) < _FEWEST:
        return model
    if live not in structure.variants:
        structure.variants[live] = _narrowed(structure, model._values, live)
    return with_fields(model, _structure=structure.variants[live])


def _live_columns(code: Captured, known: Sequence[Any]) -> tuple[int, ...]:
    pairs = zip([*known, None, None, None], code.program.in_avals, strict=True)
    arguments = [_Unknown(np.ones(a.shape, bool)) if v is None else v for v, a in pairs]
    with eval_context():
        (factor,) = walk(code.program, arguments, _apply, _constant)
    return tuple(map(int, np.flatnonzero(_possible(factor).any(axis=0)))) or (0,)


def _columns_of(code: Captured, live: tuple[int, ...], *args: Any) -> Any:
    factor = code(*args)
    runs = np.split(live, 1 + np.flatnonzero(np.diff(live) > 1))
    return jnp.concatenate([factor[:, run[0] : run[-1] + 1] for run in runs], axis=1)


def _narrowed(structure: ModelStructure, values: Any, live: tuple[int, ...]) -> ModelStructure:
    code, (start, _, sensors) = dict(structure.code), structure.noise_widths
    chosen = functools.partial(_columns_of, code["process_noise"], live)
    code["process_noise"] = Captured(chosen, values, *example_point(structure))
    widths = start, len(live), sensors
    return dataclasses.replace(structure, code=tuple(code.items()), noise_widths=widths)


def _possible(value: Any) -> np.ndarray:
    return value.possible if isinstance(value, _Unknown) else np.asarray(value) != 0


def _constant(value: ArrayLike, atom: Atom) -> _Value:
    return _Unknown(np.ones(atom.aval.shape, bool)) if is_traced(value) else value


def _apply(equation: Equation, inputs: list[_Value]) -> Sequence[_Value]:
    name, shapes = equation.primitive.name, [v.aval.shape for v in equation.outvars]
    if name == "jit":
        return walk(equation.params["jaxpr"], inputs, _apply, _constant)
    unknown = [isinstance(value, _Unknown) for value in inputs]
    is_plain = name in MOVES or not inner_programs(equation)
    if not any(unknown) and not equation.effects and is_plain:
        return rebind(equation, *inputs)
    masks = list(map(_possible, inputs))
    possible: Any = True
    real = list(map(is_real, equation.invars))
    if name in MOVES and all(r or not u for r, u in zip(real, unknown, strict=True)):
        parts = zip(inputs, masks, real, equation.invars, strict=True)
        moved = rebind(equation, *(m.astype(v.aval.dtype) if r else x for x, m, r, v in parts))
        return [_Unknown(np.asarray(part) != 0) for part in moved]
    if name == "mul":
        possible = masks[0] & masks[1]
    elif name in ("div", "sqrt", "abs", "neg", "convert_element_type", "copy"):
        possible = masks[0]
    elif name == "select_n" and len(inputs) == 3:
        possible = masks[1] | masks[2] if unknown[0] else np.where(inputs[0], masks[2], masks[1])
    return [_Unknown(np.broadcast_to(possible, shape)) for shape in shapes]
