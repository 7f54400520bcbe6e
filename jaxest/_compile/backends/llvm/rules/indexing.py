"""Gathers and scatters, as the StableHLO specification defines them."""

import itertools
from typing import Any

from jax import lax

from jaxest._compile.backends.llvm.arrays import Array, Place, is_long
from jaxest._compile.backends.llvm.graph import BOOL, Node, UnsuitedError
from jaxest._compile.backends.llvm.rules.operation import Operation, rule

_UPDATES = {"scatter-add": "add", "scatter-mul": "mul", "scatter-min": "min", "scatter-max": "max"}


def _target(op: Operation, index: Any, numbers: Any, sizes: Any) -> tuple[list[Place], Node]:
    """The operand's entry for one of the windows' entries, and whether its window fits unmoved."""
    graph, shape, starts = op.graph, op.operands[0].shape, op.long(1)
    window_axes, dropped, indexed, batched, batch_axes = numbers[:5]
    batch = [i for axis, i in enumerate(index) if axis not in window_axes]
    target: list[Place] = [0] * len(shape)
    fits = graph.constant(BOOL, True)
    for k, axis in enumerate(indexed):
        start = graph.place(starts.at([*batch, k]))
        target[axis] = graph.within(start, shape[axis] - sizes[axis])
        fits = graph.both(fits, graph.compare("eq", graph.node(start), graph.node(target[axis])))
    for axis, own in zip(batched, batch_axes, strict=True):
        target[axis] = batch[own]
    kept = (axis for axis in range(len(shape)) if axis not in (*dropped, *batched))
    for axis, own in zip(kept, window_axes, strict=True):
        target[axis] = graph.moved(index[own], 1, target[axis])
    return target, fits


@rule("gather")
def _gather(op: Operation) -> Array:
    x, params = op.long(), op.params
    if 0 in x.shape and 0 not in op.shape:
        raise UnsuitedError("entries of an empty array")

    def entry(index: Any) -> Node:
        target, fits = _target(op, index, params["dimension_numbers"], params["slice_sizes"])
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(target)
        return op.graph.where(fits, x.at(target), op.graph.constant(op.kind, params["fill_value"]))

    return op.entries(entry)


@rule("scatter", *_UPDATES)
def _scatter(op: Operation) -> Array:
    graph, name, numbers = op.graph, op.equation.primitive.name, op.params["dimension_numbers"]
    # `x.at[i].apply(f)` is a plain scatter with a function of its own.
    if is_long(op.shape) or (name == "scatter" and op.params["update_jaxpr"] is not None):
        raise UnsuitedError(name)
    combine = getattr(graph, _UPDATES[name]) if name in _UPDATES else lambda _, new: new
    result, updates = graph.short(op.operands[0]).copy(), graph.short(op.operands[2])
    lengths = (updates.shape[axis] for axis in numbers[0])
    sizes = [1 if a in (*numbers[1], *numbers[3]) else next(lengths) for a in range(result.ndim)]
    for index in itertools.product(*map(range, updates.shape)) if result.size else ():
        target, fits = _target(op, index, numbers, sizes)
        if op.params["mode"] == lax.GatherScatterMode.CLIP:
            fits = graph.constant(BOOL, True)
        axes = zip(target, op.shape, strict=True)
        choices = ([i] if isinstance(i, int) else range(n) for i, n in axes)
        for place in itertools.product(*choices):
            hit = fits
            for pair in zip(target, place, strict=True):
                hit = graph.both(hit, graph.compare("eq", *map(graph.node, pair)))
            result[place] = graph.where(hit, combine(result[place], updates[index]), result[place])
    return result
