"""An equation at work, and the table of the rules that give its results."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxest._compile.backends.llvm.arrays import Array, Arrays, Long, Place, Shape, boxed, is_long
from jaxest._compile.backends.llvm.graph import Kind, Node, kind_of
from jaxest._jax import Equation

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}


class Operation:
    def __init__(self, graph: Arrays, equation: Equation, operands: Sequence[Any]) -> None:
        self.graph, self.equation, self.operands = graph, equation, operands
        self.params, self.shape = equation.params, equation.outvars[0].aval.shape
        self.is_short = not is_long(self.shape) and Long not in map(type, operands)

    @property
    def kind(self) -> Kind:
        return kind_of(self.equation.outvars[0].aval.dtype)

    def long(self, position: int = 0) -> Long:
        kind = kind_of(self.equation.invars[position].aval.dtype)
        return self.graph.long(self.operands[position], kind)

    def entries(self, entry: Callable[[Any], Node], shape: Shape | None = None) -> Array:
        return self.graph.computed(self.shape if shape is None else shape, self.kind, entry)

    def moved(self, source: Callable[[Any], Sequence[Place]], shape: Shape | None = None) -> Array:
        """Entries of the first operand, each from the index that `source` gives."""
        x = self.long()
        return self.entries(lambda index: x.at(source(index)), shape)

    def entrywise(self, function: Callable[..., Node]) -> Array:
        if self.is_short:
            return boxed(np.frompyfunc(function, len(self.operands), 1)(*self.operands))
        parts = [self.long(position) for position in range(len(self.operands))]

        def own(x: Long, index: Any) -> Node:
            return x.at([i if n > 1 else 0 for i, n in zip(index, x.shape, strict=False)])

        return self.entries(lambda index: function(*(own(x, index) for x in parts)))

    def arithmetic(self, name: str) -> Array:
        """`entrywise`, for one of the methods that can work on vectors."""
        if not self.is_short:
            return self.entrywise(getattr(self.graph, name))
        return self.graph.combined(name, *map(boxed, self.operands))


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register
