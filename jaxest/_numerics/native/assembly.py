"""A traced program as the text of LLVM modules, with one handler for XLA's foreign calls."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._numerics.native.arrays import Arrays
from jaxest._numerics.native.graph import Node, UnsuitedError, kind_of
from jaxest._numerics.native.listing import Listing
from jaxest._numerics.native.rules.calls import evaluate_with

_ALIGNMENT, _MODULE_LINES = 64, 6000
_CALL = re.compile(r"call (\w+) @([\w.]+)\((.*)\)")

# The offsets are those of XLA_FFI_CallFrame and XLA_FFI_Metadata, in `xla/ffi/api/c_api.h`. XLA
# first calls a handler with an extension of type 1, to ask which version it was written for.
_HANDLER = """
define ptr @handler(ptr %frame) nounwind {
%shared = alloca [SLOTS x i64], align 32
%extension.at = getelementptr i8, ptr %frame, i64 8
%extension = load ptr, ptr %extension.at
%plain = icmp eq ptr %extension, null
br i1 %plain, label %run, label %extended
extended:
%type.at = getelementptr i8, ptr %extension, i64 8
%type = load i32, ptr %type.at
%asked = icmp eq i32 %type, 1
br i1 %asked, label %answer, label %run
answer:
%metadata.at = getelementptr i8, ptr %extension, i64 24
%metadata = load ptr, ptr %metadata.at
%version = getelementptr i8, ptr %metadata, i64 8
store {i64, ptr, i32, i32, i32} {i64 24, ptr null, i32 0, i32 1, i32 0}, ptr %version
ret ptr null
run:
%operands.at = getelementptr i8, ptr %frame, i64 72
%operands = load ptr, ptr %operands.at
%results.at = getelementptr i8, ptr %frame, i64 112
%results = load ptr, ptr %results.at
"""


class Assembly(NamedTuple):
    modules: list[str]
    """They can be compiled side by side. The first defines `handler`."""
    scratch: int
    """The bytes of working memory, which it takes as a last result."""


def _buffer(graph: Arrays, listed: str, place: int) -> Node:
    """The data of an XLA_FFI_Buffer."""
    address = graph.pure(None, f"bitcast ptr {listed} to ptr")
    for offset in 8 * place, 24:
        address = graph.pure(None, f"getelementptr i8, ptr {{}}, i64 {offset}", address)
        address = graph.pure(None, "load ptr, ptr {}", address)
    return address


def assemble(
    graph: Arrays, jaxpr: Any, constants: Mapping[Any, Any], operands: Sequence[Any]
) -> Assembly:
    """Each of the program's variables that no equation makes is a constant or an operand."""
    in_avals, out_avals = ([v.aval for v in side] for side in (operands, jaxpr.outvars))
    if any(not isinstance(x.dtype, np.dtype) or not x.dtype.itemsize for x in in_avals + out_avals):
        raise UnsuitedError("a type that XLA passes in another form")
    count = len(out_avals)
    graph.scratch = _buffer(graph, "%results", count)

    def block(listed: str, place: int, aval: Any) -> Any:
        return graph.block_at(_buffer(graph, listed, place), kind_of(aval.dtype), aval.shape)

    given = [graph.read(block("%operands", *entry)) for entry in enumerate(in_avals)]
    known = dict(zip(operands, map(graph.fitting, given), strict=True))
    results = evaluate_with(graph, jaxpr, constants, known)
    blocks = [block("%results", *entry) for entry in enumerate(out_avals)]
    for target, result in zip(blocks, results, strict=True):
        graph.write(target, result)
    lines = graph.needed_for([target.writes for target in blocks])

    scratch = 0
    spans = [(b.address, b.bytes) for b in graph.blocks] + [lay_out() for lay_out in graph.records]
    for address, size in spans:
        if address.is_live:
            address.operands[1].name = str(scratch)
            scratch += -(-size // _ALIGNMENT) * _ALIGNMENT
    return Assembly(modules_of(lines, graph.tables), scratch)


def modules_of(lines: Sequence[Node], tables: Sequence[tuple[Node, bytes]] = ()) -> list[str]:
    listing, used = Listing(lines), [(at.name, data) for at, data in tables if at.is_live]
    calls = (_CALL.match(text) for text in {node.text for node in lines})
    heading = sorted(
        {
            f"declare {kind} @{name}({', '.join(x.split()[0] for x in operands.split(', '))})"
            for kind, name, operands in (call.groups() for call in calls if call)
        }
    )
    main = [*heading, *(f"declare void {name}(ptr)" for name in listing.pieces)]
    for name, data in used:
        escaped = "\\" + data.hex("\\")
        main.append(f'{name} = constant [{len(data)} x i8] c"{escaped}", align 8')
        heading.append(f"{name} = external constant i8")
    main += [_HANDLER.replace("SLOTS", str(listing.words)), *listing.main, "ret ptr null\n}"]
    modules = [main]
    for name, piece in listing.pieces.items():
        if len(modules) == 1 or len(modules[-1]) > _MODULE_LINES:
            modules.append([*heading])
        # Tuning for one processor takes a quarter longer, and gains nothing on such code.
        opening = f'define void {name}(ptr noalias %shared) nounwind "tune-cpu"="generic" {{'
        modules[-1] += [opening, *piece, "ret void\n}"]
    return ["\n".join(module) for module in modules]
