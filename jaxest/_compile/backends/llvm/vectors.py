"""Arithmetic on four numbers at once, along whichever axis of an array saves the most.

Arrays still hold one node for each entry. An entry may be a lane of a vector, and taking such lanes
together again costs nothing.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxest._compile.backends.llvm import libmvec
from jaxest._compile.backends.llvm.graph import BOOL, Kind, Node, kind_of
from jaxest._compile.backends.llvm.scalars import Scalars, instruction

LANES = 4
_COSTS = {"add": 1, "sub": 1, "mul": 1, "neg": 1, "where": 1, "div": 4}
_EXTRACTION, _NEW_START = 0.75, 0.5
"""The cost of taking a lane out, and that expected of beginning to work in lanes."""
_SAMPLES = 3

Group = tuple[Node, ...]


@functools.cache
def _wide(kind: Kind) -> Kind:
    wide = Kind(kind.dtype)
    wide.name, wide.size = f"<{LANES} x {kind.name}>", LANES * kind.size
    return wide


@functools.cache
def _extractions(kind: Kind) -> list[str]:
    return [f"extractelement {kind.name} {{}}, i32 {lane}" for lane in range(LANES)]


def _work(name: str, groups: Sequence[Group]) -> int:
    """How many of the lanes would take an instruction by themselves."""
    if name == "neg":
        return sum(x.value is None for x in groups[0])
    if name == "where":
        condition = groups[0][0]
        is_shared = condition.value is None and all(x is condition for x in groups[0])
        return sum(a is not b for a, b in zip(*groups[1:], strict=True)) if is_shared else 0
    idle, count = (0, 1) if name == "mul" else (0,), 0
    for a, b in zip(*groups, strict=True):
        other = b.value if a.value is None else a.value
        count += (a.value is None or b.value is None) and other not in idle
    return count


class Vectors(Scalars):
    def __init__(self) -> None:
        super().__init__()
        self._packed: dict[Group, Node] = {}
        self._lanes: dict[Node, list[Node]] = {}

    def combined(self, name: str, *arrays: np.ndarray) -> np.ndarray:
        """The method of this name on every entry."""
        single = getattr(self, name)
        if not any(x.ndim for x in arrays):
            return np.array(single(*[x[()] for x in arrays]), object)
        shape = np.broadcast(*arrays).shape
        if max(shape) >= 3 and 0 not in shape and arrays[-1].flat[0].kind.is_float:
            spread = [x if x.shape == shape else np.broadcast_to(x, shape) for x in arrays]
            axes = (axis for axis, length in enumerate(shape) if length >= 3)
            gain, axis = max((self._gain(name, spread, axis), axis) for axis in axes)
            if gain > 0:
                fibres = [np.moveaxis(x, axis, -1) for x in spread]
                rows = zip(*(x.reshape(-1, shape[axis]).tolist() for x in fibres), strict=True)
                nodes = [node for row in rows for node in self._along(name, single, row)]
                return np.moveaxis(np.array(nodes, object).reshape(fibres[0].shape), -1, axis)
        return np.asarray(np.frompyfunc(single, len(arrays), 1)(*arrays), object)

    def mapped(self, name: str, array: np.ndarray) -> np.ndarray:
        """A function of the C library on every entry."""
        entries = list(dict.fromkeys(array.flat))
        if not (entries and libmvec.serves(name, entries[0].kind.dtype, len(entries))):
            return np.asarray(np.frompyfunc(functools.partial(self.library, name), 1, 1)(array))
        results: dict[Node, Node] = {}
        for start in range(0, len(entries), LANES):
            group = entries[start : start + LANES]
            # Whatever else a spare lane held could send the function down its slow path.
            vector = self._pack((*group, *group[-1:] * (LANES - len(group))))
            if name == "tanh":
                vector = self._tanh(vector)
            else:
                vector = self.call(vector.kind, libmvec.symbol(name), vector)
            results.update(zip(group, self._lanes_of(vector, group[0].kind), strict=False))
        return np.array([results[x] for x in array.flat], object).reshape(array.shape)

    def _tanh(self, x: Node) -> Node:
        """`tanh` as `e / (e + 2)` with `e = expm1(2 |x|)`, which beats the library's own."""
        kind = x.kind
        top, two = (self._pack((self.constant(kind_of(np.float64), v),) * LANES) for v in (40, 2))
        size = self.call(kind, f"llvm.fabs.v{LANES}f64", x)
        twice = self.pure(kind, instruction("add", kind), size, size)
        is_large = self.pure(_wide(BOOL), f"fcmp ogt {kind.name} {{}}, {{}}", twice, top)
        choice = f"select {is_large.kind.name} {{}}, {kind.name} {{}}, {kind.name} {{}}"
        e = self.call(kind, libmvec.symbol("expm1"), self.pure(kind, choice, is_large, top, twice))
        below = self.pure(kind, instruction("add", kind), e, two)
        size = self.pure(kind, instruction("div", kind), e, below)
        return self.call(kind, f"llvm.copysign.v{LANES}f64", size, x)

    def total(self, terms: np.ndarray) -> np.ndarray:
        """The sum over the first axis."""
        head = terms.reshape(len(terms), -1)[:LANES, 0].tolist() if terms.size else []
        if len(terms) >= 2 * LANES and self._is_whole(tuple(head)):
            # It lies along the lanes, so whole vectors are added first.
            parts = [terms[start : start + LANES] for start in range(0, len(terms), LANES)]
            sums = parts[0].copy()
            for part in parts[1:]:
                sums[: len(part)] = self.combined("add", sums[: len(part)], part)
            terms = sums
        rows = (terms[k, ...] for k in range(len(terms)))
        return functools.reduce(functools.partial(self.combined, "add"), rows)

    def _gain(self, name: str, arrays: Sequence[np.ndarray], axis: int) -> float:
        """The instructions that lanes along this axis would save, judged from a few groups."""
        shape, gain = arrays[0].shape, 0.0
        per_fibre = shape[axis] // LANES + (shape[axis] % LANES > 1)
        fibres = arrays[0].size // shape[axis]
        uses = [
            math.prod(n for a, n in enumerate(shape) if a != axis and not x.strides[a])
            * (1 if x.strides[axis] else per_fibre)
            for x in arrays
        ]
        samples = min(_SAMPLES, fibres * per_fibre)
        for sample in range(samples):
            index: list[Any] = [(2 * sample + 1) * n // (2 * samples) for n in shape]
            start = LANES * (sample % per_fibre)
            index[axis] = slice(start, start + LANES)
            groups = [tuple(x[tuple(index)].tolist()) for x in arrays]
            if (work := _work(name, groups)) < 2:
                continue
            gain += (work - 1) * _COSTS[name]
            has_lanes = False
            for group, count in list(zip(groups, uses, strict=True))[name == "where" :]:
                lanes = sum(x.lane is not None for x in set(group))
                gain += (_EXTRACTION * lanes - self._packing(group)) / count
                has_lanes |= lanes > 1
            if not has_lanes:  # Where nothing is broadcast, a sum over the lanes may well follow.
                gain -= _NEW_START * (3 if all(x.strides[axis] for x in arrays) else 1)
        return gain / samples * fibres * per_fibre * (1 + axis / 100)

    def _along(self, name: str, single: Any, fibres: Sequence[list[Node]]) -> list[Node]:
        nodes: list[Node] = []
        for start in range(0, len(fibres[0]), LANES):
            groups = [tuple(fibre[start : start + LANES]) for fibre in fibres]
            if (work := _work(name, groups)) < 2:
                nodes += map(single, *groups)
                continue
            operands = list(map(self._pack, groups[name == "where" :]))
            kind, condition = operands[0].kind, groups[0][: name == "where"]
            vector = self.pure(kind, instruction(name, kind), *condition, *operands)
            lanes = self._lanes_of(vector, groups[-1][0].kind)[: len(groups[0])]
            if work < len(lanes) and name != "where":  # What is known stays known.
                for lane, entries in enumerate(zip(*groups, strict=True)):
                    values = [x.value for x in entries]
                    is_zero = 0 in values[: {"mul": 2, "div": 1}.get(name, 0)]
                    if is_zero or None not in values:
                        lanes[lane] = single(*entries)
            nodes += lanes
        return nodes

    def _lanes_of(self, vector: Node, kind: Kind) -> list[Node]:
        if (lanes := self._lanes.get(vector)) is None:
            lanes = self._lanes[vector] = []
            for lane, text in enumerate(_extractions(vector.kind)):
                lanes.append(node := Node(kind, text, (vector,), vector.scope, self.number()))
                node.lane = lane
            vector.scope.lines += lanes
        return lanes

    def _is_whole(self, group: Group) -> bool:
        return bool(group) and all(
            x.lane == lane and x.operands[0] is group[0].operands[0] for lane, x in enumerate(group)
        )

    def _packing(self, group: Group) -> int:
        """The rough count of the instructions of `_pack`."""
        if self._is_whole(group) or (group in self._packed and self._packed[group].scope.is_open):
            return 0
        return len({x if x.lane is None else x.operands[0] for x in group if x.value is None})

    def _pack(self, group: Group) -> Node:
        """Lanes beyond the group hold anything."""
        if (vector := self._packed.get(group)) is None or not vector.scope.is_open:
            vector = group[0].operands[0] if self._is_whole(group) else self._gathered(group)
            self._packed[group] = vector
        return vector

    def _gathered(self, group: Group) -> Node:
        first, kind = group[0], _wide(group[0].kind)
        own = first.kind.name

        def shuffled(a: Node, b: Node, mask: Sequence[int]) -> Node:
            listed = ", ".join(f"i32 {lane}" for lane in mask)
            text = f"shufflevector {kind.name} {{}}, {kind.name} {{}}, <{LANES} x i32> <{listed}>"
            return self.pure(kind, text, a, b)

        def inserted(vector: Node, node: Node, lane: int) -> Node:
            text = f"insertelement {kind.name} {{}}, {own} {{}}, i32 {lane}"
            return self.pure(kind, text, vector, node)

        padded = (*group, *[group[-1]] * (LANES - len(group)))
        known = (x.name if x.value is not None else "undef" for x in padded)
        vector = self.named("<" + ", ".join(f"{own} {name}" for name in known) + ">", kind)
        if first.value is None and all(x is first for x in group):
            source = inserted(vector, first, 0) if first.lane is None else first.operands[0]
            return shuffled(source, source, [first.lane or 0] * LANES)
        for source in dict.fromkeys(x.operands[0] for x in group if x.lane is not None):
            mask = [
                LANES + x.lane if x.lane is not None and x.operands[0] is source else lane
                for lane, x in enumerate(padded)
            ]
            vector = shuffled(vector, source, mask)
        for lane, node in enumerate(group):
            if node.lane is None and node.value is None:
                vector = inserted(vector, node, lane)
        return vector
