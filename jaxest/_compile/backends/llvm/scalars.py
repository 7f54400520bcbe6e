"""Arithmetic on single numbers, with XLA's meaning. What is known already is worked out here.

As in a sparse matrix, an entry that is known to be zero makes its products zero, even those
with NaN or infinity.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxest._compile.backends.llvm.graph import BOOL, Graph, Kind, Node, UnsuitedError, kind_of

_COMPARISONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}
_INTRINSICS = {"sqrt": np.sqrt, "fabs": np.abs, "floor": np.floor, "ceil": np.ceil, "rint": np.rint}
LIBRARY = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p
    nextafter pow sin sinh tan tanh
""".split()
"""Primitives that the C library has under the same name."""


class Scalars(Graph):
    def like(self, node: Node, value: float) -> Node:
        return self.constant(node.kind, value)

    def _folded(self, kind: Kind, function: Callable[..., Any], *operands: Node) -> Node:
        return self.constant(kind, function(*[x.kind.dtype.type(x.value) for x in operands]).item())

    def _binary(self, name: str, function: Callable[..., Any], a: Node, b: Node) -> Node:
        if a.value is not None and b.value is not None:
            return self._folded(a.kind, function, a, b)
        return self.pure(a.kind, instruction(name, a.kind), a, b)

    def _commuting(self, name: str, function: Callable[..., Any], a: Node, b: Node) -> Node:
        if a.value is not None or (b.value is None and a.name > b.name):
            a, b = b, a
        return self._binary(name, function, a, b)

    def add(self, a: Node, b: Node) -> Node:
        if a.value == 0 or b.value == 0:
            return b if a.value == 0 else a
        return self.either(a, b) if a.kind is BOOL else self._commuting("add", operator.add, a, b)

    def sub(self, a: Node, b: Node) -> Node:
        return a if b.value == 0 else self._binary("sub", operator.sub, a, b)

    def neg(self, a: Node) -> Node:
        if a.value is not None:
            return self._folded(a.kind, operator.neg, a)
        text = instruction("neg", a.kind)
        return a.operands[0] if a.text == text else self.pure(a.kind, text, a)

    def mul(self, a: Node, b: Node) -> Node:
        if (a.value is None) != (b.value is None):
            known, other = (b, a) if a.value is None else (a, b)
            if known.value in (0, 1):
                return other if known.value else known
            if known.value == -1:
                return self.neg(other)
        return self.product(a, b)

    def product(self, a: Node, b: Node) -> Node:
        """`mul` in which zero times NaN is NaN."""
        return self._commuting("and" if a.kind is BOOL else "mul", operator.mul, a, b)

    def div(self, a: Node, b: Node) -> Node:
        if not a.kind.is_float:
            return self._whole("div", a, b)
        if b.value == 1 or (a.value == 0 and b.value is None):
            return a
        if b.value is not None and abs(math.frexp(b.value)[0]) == 0.5 and 1e-9 < abs(b.value) < 1e9:
            return self.mul(a, self.like(b, 1 / b.value))  # Quicker, and exact for a power of two.
        return self._binary("div", operator.truediv, a, b)

    def rem(self, a: Node, b: Node) -> Node:
        return self._binary("rem", np.fmod, a, b) if a.kind.is_float else self._whole("rem", a, b)

    def _whole(self, name: str, a: Node, b: Node) -> Node:
        if b.value is None or b.value <= 0:
            raise UnsuitedError("a division that could trap")
        function = np.fmod if name == "rem" else lambda a, b: (a - np.fmod(a, b)) // b
        return self._binary(("s" if a.kind.is_signed else "u") + name, function, a, b)

    def both(self, a: Node, b: Node) -> Node:
        if a.kind is BOOL and (a is b or a.value is not None or b.value is not None):
            return b if a.value or b.value is False else a
        return self._commuting("and", operator.and_, a, b)

    def either(self, a: Node, b: Node) -> Node:
        if a.kind is BOOL and (a is b or a.value is not None or b.value is not None):
            return b if b.value or a.value is False else a
        return self._commuting("or", operator.or_, a, b)

    def xor(self, a: Node, b: Node) -> Node:
        return self._commuting("xor", operator.xor, a, b)

    def inverted(self, a: Node) -> Node:
        return self.xor(a, self.like(a, -1))

    def shift(self, name: str, a: Node, b: Node) -> Node:
        if b.value is None or not 0 <= b.value < 8 * a.kind.size:
            raise UnsuitedError("a shift that could pass the word")
        return self.pure(a.kind, instruction(name, a.kind), a, b)

    def compare(self, name: str, a: Node, b: Node) -> Node:
        if a.value is not None and b.value is not None:
            return self.constant(BOOL, getattr(operator, name)(a.value, b.value))
        return self.pure(BOOL, _comparison(name, a.kind), a, b)

    def compare_in_total(self, name: str, a: Node, b: Node) -> Node:
        """A comparison in the order of sorting, in which NaN and signed zeros have places."""

        def rank(x: Node) -> Node:
            if not x.kind.is_float:
                return x
            bits = self.reinterpret(f"i{x.kind.size}", x)
            flipped = self.xor(bits, self.like(bits, np.iinfo(bits.kind.dtype).max))
            return self.where(self.compare("lt", bits, self.like(bits, 0)), flipped, bits)

        return self.compare(name, rank(a), rank(b))

    def where(self, condition: Node, a: Node, b: Node) -> Node:
        if condition.value is not None or a is b:
            return a if condition.value else b
        return self.pure(a.kind, instruction("where", a.kind), condition, a, b)

    def select(self, which: Node, *cases: Node) -> Node:
        if which.kind is BOOL:
            return self.where(which, cases[-1], cases[0])
        result = cases[-1]
        for index in reversed(range(len(cases) - 1)):
            is_chosen = self.compare("le", which, self.like(which, index))
            result = self.where(is_chosen, cases[index], result)
        return result

    def _extreme(self, name: str, a: Node, b: Node) -> Node:
        """NaN if either is."""
        if a.value is None and b.value is not None:
            a, b = b, a
        result = self.where(self.compare(name, a, b), a, b)
        return self.where(self.compare("ne", a, a), a, result) if a.kind.is_float else result

    def max(self, a: Node, b: Node) -> Node:
        return self._extreme("gt", a, b)

    def min(self, a: Node, b: Node) -> Node:
        return self._extreme("lt", a, b)

    def clamp(self, low: Node, a: Node, high: Node) -> Node:
        return self.min(self.max(a, low), high)

    def abs(self, a: Node) -> Node:
        if a.kind.is_float:
            return self.intrinsic("fabs", a)
        return self.max(a, self.neg(a)) if a.kind.is_signed else a

    def sign(self, a: Node) -> Node:
        zero = self.like(a, 0)
        rest = self.where(self.compare("lt", a, zero), self.like(a, -1), a)
        return self.where(self.compare("gt", a, zero), self.like(a, 1), rest)

    def is_finite(self, a: Node) -> Node:
        return self.compare("lt", self.abs(a), self.like(a, math.inf))

    def intrinsic(self, name: str, a: Node, *more: Node) -> Node:
        if a.value is not None and name in _INTRINSICS:
            return self._folded(a.kind, _INTRINSICS[name], a)
        width = f"{'f' if a.kind.is_float else 'i'}{8 * a.kind.size}"
        return self.call(a.kind, f"llvm.{name}.{width}", a, *more)

    def library(self, name: str, *operands: Node) -> Node:
        kind = operands[0].kind
        if not kind.is_float:
            raise UnsuitedError(f"{name} of integers")
        operands = tuple(self.convert(kind, x) for x in operands)
        return self.call(kind, name + ("f" if kind.size == 4 else ""), *operands)

    def call(self, kind: Kind, name: str, *operands: Node) -> Node:
        listed = ", ".join(f"{x.kind.name} {{}}" for x in operands)
        return self.pure(kind, f"call {kind.name} @{name}({listed})", *operands)

    def reciprocal(self, a: Node) -> Node:
        return self.div(self.like(a, 1), a)

    def power(self, a: Node, exponent: int) -> Node:
        if exponent < 2:
            if exponent < 0:
                return self.reciprocal(self.power(a, -exponent))
            return a if exponent else self.like(a, 1)
        half = self.power(a, exponent // 2)
        return self.mul(self.mul(half, half), self.power(a, exponent % 2))

    def polynomial(self, x: Node, *coefficients: Node) -> Node:
        return functools.reduce(lambda y, c: self.add(self.mul(y, x), c), coefficients[::-1])

    def convert(self, kind: Kind, a: Node) -> Node:
        old = a.kind
        if kind is old:
            return a
        if kind is BOOL:
            return self.compare("ne", a, self.like(a, 0))
        if old.is_float and not kind.is_float:
            name = f"llvm.fpto{'s' if kind.is_signed else 'u'}i.sat.{kind.name}.f{8 * old.size}"
            if a.value is None or not 0 <= a.value <= np.iinfo(kind.dtype).max // 2:
                return self.call(kind, name, a)
        if a.value is not None:
            return self._folded(kind, lambda x: x, a)
        if old.is_float:
            name = "fpext" if kind.size > old.size else "fptrunc"
        elif kind.is_float:
            name = "sitofp" if old.is_signed else "uitofp"
        elif kind.size > old.size or old is BOOL:
            name = "sext" if old.is_signed else "zext"
        else:
            name = "trunc" if kind.size < old.size else "bitcast"
        return self._cast(name, kind, a)

    def reinterpret(self, dtype: Any, a: Node) -> Node:
        if (kind := kind_of(dtype)).size != a.kind.size or BOOL in (kind, a.kind):
            raise UnsuitedError("bits of another width")
        if kind is a.kind:
            return a
        if a.value is not None and not (kind.is_float or a.kind.is_float):
            return self._folded(kind, lambda x: x.view(dtype), a)
        return self._cast("bitcast", kind, a)

    def _cast(self, name: str, kind: Kind, a: Node) -> Node:
        # LLVM's integers have no sign, so the comment keeps the two kinds apart.
        return self.pure(kind, f"{name} {a.kind.name} {{}} to {kind.name} ; {kind.dtype.char}", a)


@functools.cache
def instruction(name: str, kind: Kind) -> str:
    """The template of an operation whose result is of the kind of its last operand."""
    if name == "where":
        return f"select i1 {{}}, {kind.name} {{}}, {kind.name} {{}}"
    if name == "neg":
        return f"fneg {kind.name} {{}}" if kind.is_float else f"sub {kind.name} 0, {{}}"
    return f"{f'f{name} contract' if kind.is_float else name} {kind.name} {{}}, {{}}"


@functools.cache
def _comparison(name: str, kind: Kind) -> str:
    if kind.is_float:
        return f"fcmp {_COMPARISONS[name]} {kind.name} {{}}, {{}}"
    sign = "" if name in ("eq", "ne") else "s" if kind.is_signed else "u"
    return f"icmp {sign}{name} {kind.name} {{}}, {{}}"
