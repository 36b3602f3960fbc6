"""What kernels are written with: structs, growable arrays, decorators and machine operations.

This is the only package that imports numba or llvmlite.
"""

from fyke.native.compiler import entry, inlined, kernel, load_entries, noinline, shared
from fyke.native.layout import Byte, Int32, Struct, UInt32, Vec, checkpoint_handler, struct

__all__ = [
    "Byte",
    "Int32",
    "Struct",
    "UInt32",
    "Vec",
    "checkpoint_handler",
    "entry",
    "inlined",
    "kernel",
    "load_entries",
    "noinline",
    "shared",
    "struct",
]
