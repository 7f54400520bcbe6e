"""The graph of scalar code, printed as C99 in place of LLVM's language. It needs no llvmlite.

Integers are unsigned there, so that they wrap as LLVM's do. Memory is reached through `memcpy`,
which a compiler turns into plain loads and stores.
"""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxest._compile.backends.llvm.arrays import Arrays, Long
from jaxest._compile.backends.llvm.effort import effort_of
from jaxest._compile.backends.llvm.graph import ALIAS, BOOL, Kind, Node, UnsuitedError, kind_of
from jaxest._compile.backends.llvm.modules import laid_out
from jaxest._compile.backends.llvm.rules.calls import constant_array, evaluate
from jaxest._compile.fusion import within_kernel
from jaxest._errors import InputError
from jaxest._jax import pruned

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|"}
_OPERATORS |= {"xor": "^", "shl": "<<", "shr": ">>", "eq": "==", "ne": "!=", "lt": "<", "le": "<="}
_OPERATORS |= {"gt": ">", "ge": ">="}
_MOST_OPERATIONS = 3e6


class _Graph(Arrays):
    """Without vectors, and with tables that keep their type, and so suit any order of bytes."""

    def __init__(self) -> None:
        super().__init__()
        self.typed_tables: dict[Node, tuple[Kind, np.ndarray]] = {}

    def combined(self, name: str, *arrays: np.ndarray) -> np.ndarray:
        return np.asarray(np.frompyfunc(getattr(self, name), len(arrays), 1)(*arrays), object)

    def mapped(self, name: str, array: np.ndarray) -> np.ndarray:
        return np.asarray(np.frompyfunc(functools.partial(self.library, name), 1, 1)(array), object)

    def _table(self, values: np.ndarray, kind: Kind) -> Long:
        stored = super()._table(values, kind)
        self.typed_tables[self.tables[-1][0]] = kind, values.ravel()
        return stored


def _type(kind: Kind | None) -> str:
    if kind is None:
        return "unsigned char *"
    return kind.name if kind.is_float else "int" if kind is BOOL else f"uint{8 * kind.size}_t"


def literal(value: Any, kind: Kind = kind_of(np.float64)) -> str:  # noqa: B008
    if not kind.is_float:
        number = int(value) % 256**kind.size
        return str(number) if kind is BOOL else f"UINT{8 * kind.size}_C({number})"
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"
    text = repr(float(value)) + "f" * (kind.size == 4)
    return f"({text})" if text.startswith("-") else text


class _Printer:
    def __init__(self, graph: _Graph, lines: Sequence[Node]) -> None:
        self._graph, self._numbers = graph, itertools.count()
        self._names: dict[Node, str] = {}
        self._cases: dict[str, str] = {}
        self.heading: list[str] = []
        """The variables into which values are handed on, round a loop or out of a branch."""
        for merge in (node for node in lines if node.text.startswith("phi")):
            name = self._names[merge] = f"m{next(self._numbers)}"
            self.heading.append(f"{_type(merge.kind)} {name} = 0, next_{name} = 0;")
            self._names |= dict.fromkeys(merge.operands[:-1], f"next_{name}")

    def name(self, node: Node) -> str:
        if node.value is not None:
            return literal(node.value, node.kind)
        if node in self._graph.typed_tables:
            return f"(unsigned char *){node.name[1:]}"
        return self._names.get(node) or str(node.name)

    def _signed(self, node: Node) -> str:
        if node.kind is BOOL:
            return f"-{self.name(node)}"
        return f"(int{8 * node.kind.size}_t){self.name(node)}"

    def statements(self, node: Node) -> Iterator[str]:
        text, names = node.text, list(map(self.name, node.operands))
        if text is ALIAS or text.startswith("phi"):
            yield f"{self._names[node]} = {names[0]};"
        elif node.name == "":
            yield from self._effect(node, names)
        else:
            own = self._names[node] = f"v{next(self._numbers)}"
            if text.startswith("load") or (text.startswith("bitcast") and node.kind):
                source = names[0]
                if text.startswith("bitcast"):
                    source = f"&({_type(node.operands[0].kind)}){{{source}}}"
                yield f"{_type(node.kind)} {own}; memcpy(&{own}, {source}, sizeof {own});"
            else:
                yield f"{_type(node.kind)} const {own} = {self._expression(node, names)};"

    def _effect(self, node: Node, names: list[str]) -> Iterator[str]:
        text = node.text
        if text.startswith("store"):
            kind = _type(node.operands[0].kind)
            yield f"memcpy({names[1]}, &({kind}){{{names[0]}}}, sizeof({kind}));"
        elif text.startswith("call void @llvm.memcpy"):
            yield f"memmove({names[0]}, {names[1]}, {text.split()[-3].rstrip(',')});"
        elif text.startswith("br i1"):
            yield f"if (!{names[0]}) break;"
        elif text.startswith("switch"):
            cases = re.findall(r"(\d+), label %(\w+)", text)
            self._cases |= {f"{label}:": f"case {key}" for key, label in cases}
            yield f"switch ({names[0]}) {{"
        elif text.startswith("br label %loop"):
            yield "}" if text.endswith(".out:") else "for (;;) {"
        elif text.startswith("br label %case"):
            yield "} break;"
        elif text.endswith(".after:"):
            yield "}"
        else:
            yield self._cases.get(text, "default") + ": {"

    def _expression(self, node: Node, names: list[str]) -> str:
        word, *rest = node.text.split()
        if word == "bitcast":
            return f"(unsigned char *){rest[1][1:]}"
        if word == "getelementptr":
            return f"{names[0]} + {rest[0][1:]} * (size_t){names[1]}"
        if word == "select":
            return "{} ? {} : {}".format(*names)
        if word == "call":
            return self._call(rest[1][1:].partition("(")[0], node, names)
        if " to " in node.text:
            source = self._signed(node.operands[0]) if word in ("sext", "sitofp") else names[0]
            return f"({_type(node.kind)}){source}"
        if len(names) == 1:
            return f"-{names[0]}"
        if word == "frem":
            return self._call("fmod" + "f" * (node.kind.size == 4), node, names)
        word = rest[0] if word.endswith("cmp") else word
        if is_signed := (word[0] == "s" and word[1:] in _OPERATORS) or word == "ashr":
            names = list(map(self._signed, node.operands))
        operator = _OPERATORS[word if word in _OPERATORS else word[1:]]
        if node.text.startswith("icmp"):  # A compiler warns of what it can see to be always so.
            a, b = node.operands
            lowest = b if operator in ("<", ">=") else a if operator in (">", "<=") else None
            if a is b or (lowest is not None and lowest.value == 0 and not is_signed):
                return (
                    f"((void){names[0]}, (void){names[1]}, {int(operator in ('==', '<=', '>='))})"
                )
        return f"({_type(node.kind)})({names[0]} {operator} {names[1]})"

    def _call(self, name: str, node: Node, names: list[str]) -> str:
        kind, (x, *_) = node.kind, names
        if name.startswith("llvm.fpto"):
            limits = np.iinfo(kind.dtype)
            low, high = (literal(end, kind) for end in (limits.min, limits.max))
            inside = f"({_type(kind)})({kind.dtype.name}_t){x}"
            ends = f"{x} <= {limits.min}.0 ? {low} : {x} >= {limits.max}.0 ? {high}"
            return f"{x} != {x} ? 0 : {ends} : {inside}"
        if name.startswith("llvm."):
            if not kind.is_float:
                raise UnsuitedError("random numbers")
            name = name.split(".")[1] + "f" * (kind.size == 4)
        return f"{name}({', '.join(names)})"


class CFunction(NamedTuple):
    text: str
    stack: int
    """The bytes of its arrays."""


def c_function(name: str, function: Callable[..., Mapping[str, Any]], **sizes: int) -> CFunction:
    """A static C function, from one of vectors of these sizes that gives vectors by name.

    Each argument and each result becomes a pointer to doubles, the results in the order of their
    names. They must not overlap.
    """
    shapes = [jax.ShapeDtypeStruct((size,), np.float64) for size in sizes.values()]
    with within_kernel(True):
        closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    jaxpr, graph, double = pruned(closed), _Graph(), kind_of(np.float64)
    graph.scratch = graph.argument("%scratch")

    def block(name: str, shape: tuple[int, ...]) -> Any:
        return graph.block_at(graph.argument(f"%{name}"), double, shape)

    try:
        with np.errstate(all="ignore"):
            if effort_of(graph, jaxpr).size > _MOST_OPERATIONS:
                raise UnsuitedError("too many operations")
            pairs = zip(jaxpr.constvars, closed.consts, strict=True)
            known = {variable: constant_array(graph, value, variable) for variable, value in pairs}
            for variable, own in zip(jaxpr.invars, sizes, strict=True):
                known[variable] = graph.fitting(graph.read(block(own, variable.aval.shape)))
            blocks = [block(own, results[own].shape) for own in sorted(results)]
            for target, result in zip(blocks, evaluate(graph, jaxpr, known), strict=True):
                graph.write(target, result)
        lines = graph.needed_for([target.writes for target in blocks])
        stack, printer = laid_out(graph), _Printer(graph, lines)
        body = [statement for node in lines for statement in printer.statements(node)]
    except UnsuitedError as error:
        raise InputError(
            f"This filter cannot be written as C, because of {error}. Callbacks, sorting and "
            "LAPACK have no C here, and models with over 24 states and outputs may need those."
        ) from None
    heading = [f"(void){own};" for own in (*sizes, *results)] + printer.heading
    if graph.scratch.is_live:
        heading.append(f"unsigned char scratch[{stack}] = {{0}};")
    for address, (kind, values) in graph.typed_tables.items():
        if address.is_live:
            kind = kind_of(np.uint8) if kind is BOOL else kind
            listed = ", ".join(literal(value, kind) for value in values.tolist())
            heading.append(f"static const {_type(kind)} {address.name[1:]}[] = {{{listed}}};")
    arguments = [f"const double *{own}" for own in sizes] + [
        f"double *{n}" for n in sorted(results)
    ]
    opening = f"static void {name}({', '.join(arguments)})\n{{"
    return CFunction("\n".join([opening, *_indented([*heading, *body]), "}"]), stack)


def _indented(statements: Sequence[str]) -> Iterator[str]:
    depth = 1
    for statement in statements:
        depth -= statement.startswith("}")
        yield "  " * depth + statement
        depth += statement.endswith("{")
