"""Compilation: the cache of code, and the back ends that make small models fast.

Other rooms use these names alone, to say what some code is and never which back end takes it.
"""

from jaxest._compile.backends import LARGEST_MODEL
from jaxest._compile.c_source import c_function, literal
from jaxest._compile.chunk import Chunk, packed, slots_for, takes_turns, threads_for, unpacked
from jaxest._compile.compiled import CodeCache, Compiled, signature
from jaxest._compile.fusion import can_fuse, fused, fused_if_large, map_states
from jaxest._compile.report import describe_compilation
from jaxest._compile.scans import least_rows, long_scan, rolled_scan, stored_bytes
