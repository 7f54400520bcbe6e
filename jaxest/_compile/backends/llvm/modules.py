"""The text of the LLVM modules for a graph: XLA's handler, and the pieces that it calls."""

import re
from collections.abc import Sequence

from jaxest._compile.backends.llvm.arrays import Arrays
from jaxest._compile.backends.llvm.graph import Node
from jaxest._compile.backends.llvm.listing import Listing

_ALIGNMENT, _MODULE_LINES = 64, 6000
_CALL = re.compile(r"call (\w+|<.*?>) @([\w.]+)\((.*)\)")
_OPENING = "define ptr @handler(ptr %frame) nounwind {{\n%shared = alloca [{} x i64], align 32"

# The offsets are those of XLA_FFI_CallFrame and XLA_FFI_Metadata, in `xla/ffi/api/c_api.h`. XLA
# first calls a handler with an extension of type 1, to ask which version it was written for.
_HANDLER = """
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


def laid_out(graph: Arrays) -> int:
    """Place what is needed of the working memory, and give its bytes."""
    scratch = 0
    spans = [(b.address, b.bytes) for b in graph.blocks] + [lay_out() for lay_out in graph.records]
    for address, size in spans:
        if address.is_live:
            address.operands[1].name = str(scratch)
            scratch += -(-size // _ALIGNMENT) * _ALIGNMENT
    return scratch


def _declaration(kind: str, name: str, operands: str) -> str:
    kinds = ", ".join(operand.rpartition(" ")[0] for operand in operands.split(", "))
    return f"declare {kind} @{name}({kinds})"


def modules_of(graph: Arrays, lines: Sequence[Node]) -> list[str]:
    listing = Listing(lines)
    used = [(at.name, data) for at, data in graph.tables if at.is_live]
    calls = (_CALL.match(text) for text in {node.text for node in lines})
    heading = sorted({_declaration(*call.groups()) for call in calls if call})
    main = [*heading, *(f"declare void {name}(ptr)" for name in listing.pieces)]
    for name, data in used:
        escaped = "\\" + data.hex("\\")
        main.append(f'{name} = constant [{len(data)} x i8] c"{escaped}", align 8')
        heading.append(f"{name} = external constant i8")
    main += [_OPENING.format(listing.words) + _HANDLER, *listing.main, "ret ptr null\n}"]
    modules = [main]
    for name, piece in listing.pieces.items():
        if len(modules) == 1 or len(modules[-1]) > _MODULE_LINES:
            modules.append([*heading])
        # Tuning for one processor takes a quarter longer, and gains nothing on such code.
        opening = f'define void {name}(ptr noalias %shared) nounwind "tune-cpu"="generic" {{'
        modules[-1] += [opening, *piece, "ret void\n}"]
    return ["\n".join(module) for module in modules]
