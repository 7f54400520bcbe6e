"""Operations on each entry by itself."""

import functools
from collections.abc import Callable
from typing import Any

from jax import lax

from jaxest._compile.backends.llvm.arrays import Array, Arrays, boxed
from jaxest._compile.backends.llvm.graph import Node, UnsuitedError, kind_of
from jaxest._compile.backends.llvm.rules.operation import RULES, Operation, rule
from jaxest._compile.backends.llvm.scalars import LIBRARY


def _entrywise(name: str, method: Callable[..., Node], *settings: Any) -> None:
    RULES[name] = lambda op: op.entrywise(functools.partial(method, op.graph, *settings))


_SAME_NAMES = "abs clamp is_finite max min polynomial rem sign xor"
_OTHER_NAMES = {"and": "both", "or": "either", "not": "inverted"}
for _name in *_SAME_NAMES.split(), *_OTHER_NAMES:
    _entrywise(_name, getattr(Arrays, _OTHER_NAMES.get(_name, _name)))
for _name in "eq", "ne", "lt", "le", "gt", "ge":
    _entrywise(_name, Arrays.compare, _name)
    _entrywise(f"{_name}_to", Arrays.compare_in_total, _name)
for _name in "sqrt", "floor", "ceil":
    _entrywise(_name, Arrays.intrinsic, _name)
_entrywise("shift_left", Arrays.shift, "shl")
_entrywise("shift_right_logical", Arrays.shift, "lshr")
_entrywise("shift_right_arithmetic", Arrays.shift, "ashr")
_entrywise("square", lambda g, x: g.mul(x, x))
_entrywise("rsqrt", lambda g, x: g.reciprocal(g.intrinsic("sqrt", x)))
_entrywise("one_minus_square", lambda g, x: g.mul(g.add(g.like(x, 1), x), g.sub(g.like(x, 1), x)))


@rule("add", "add_any", "sub", "div", "neg")
def _arithmetic(op: Operation) -> Array:
    return op.arithmetic(op.equation.primitive.name.removesuffix("_any"))


@rule(*LIBRARY)
def _library(op: Operation) -> Array:
    name = op.equation.primitive.name
    if op.is_short and len(op.operands) == 1:
        return boxed(op.graph.mapped(name, boxed(op.operands[0])))
    return op.entrywise(functools.partial(op.graph.library, name))


@rule("logistic")
def _logistic(op: Operation) -> Array:
    graph, one = op.graph, op.graph.constant(op.kind, 1)
    if not op.is_short:
        exp = functools.partial(graph.library, "exp")
        return op.entrywise(lambda x: graph.reciprocal(graph.add(one, exp(graph.neg(x)))))
    falling = boxed(graph.mapped("exp", graph.combined("neg", boxed(op.operands[0]))))
    return graph.combined("div", boxed(one), graph.combined("add", boxed(one), falling))


@rule("select_n")
def _select(op: Operation) -> Array:
    if op.is_short and op.equation.invars[0].aval.dtype == bool and len(op.operands) == 3:
        return op.graph.combined("where", *(boxed(op.operands[k]) for k in (0, 2, 1)))
    return op.entrywise(op.graph.select)


@rule("mul")
def _mul(op: Operation) -> Array:
    """A product. As in XLA, a written zero passes NaN on, and a false condition does not."""
    written = any(not x.aval.shape and getattr(x, "val", 1) == 0 for x in op.equation.invars)
    if op.params.get("out_dtype") is not None:
        raise UnsuitedError("a product in another type")
    product = op.graph.product if written else op.graph.mul

    def masked(a: Node, b: Node) -> Node:
        for mask, other in (a, b), (b, a):
            if _is_condition(mask):
                return op.graph.where(mask.operands[0], other, op.graph.like(other, 0))
        return product(a, b)

    firsts = (x.flat[0] for x in op.operands if op.is_short and x.size)
    is_plain = op.is_short and not written and not any(map(_is_condition, firsts))
    return op.arithmetic("mul") if is_plain else op.entrywise(masked)


def _is_condition(node: Node) -> bool:
    return bool(node.text and node.text.startswith("uitofp i1 "))


@rule("integer_pow")
def _power(op: Operation) -> Array:
    return op.entrywise(lambda x: op.graph.power(x, op.params["y"]))


@rule("round")
def _round(op: Operation) -> Array:
    even = op.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return op.entrywise(functools.partial(op.graph.intrinsic, "rint" if even else "round"))


@rule("convert_element_type")
def _convert(op: Operation) -> Array:
    if op.equation.invars[0].aval.dtype == op.kind.dtype:
        return op.operands[0]
    return op.entrywise(functools.partial(op.graph.convert, op.kind))


@rule("bitcast_convert_type")
def _bits(op: Operation) -> Array:
    graph, x = op.graph, op.long()
    if x.kind.size <= op.kind.size:
        if op.shape != x.shape:
            raise UnsuitedError("bits of several numbers as one")
        return op.entrywise(functools.partial(graph.reinterpret, op.kind.dtype))

    def entry(index: Any) -> Node:
        """One part of a wider number, with the lowest bits first."""
        word = graph.reinterpret(f"u{x.kind.size}", x.at(index[:-1]))
        steps = range(0, 8 * x.kind.size, 8 * op.kind.size)
        parts = (graph.shift("lshr", word, graph.like(word, bits)) for bits in steps)
        part = graph.select(graph.node(index[-1]), *parts)
        return graph.reinterpret(op.kind.dtype, graph.convert(kind_of(f"u{op.kind.size}"), part))

    return op.entries(entry)
