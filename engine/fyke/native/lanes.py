"""Compare one number with several items of an array at once (SIMD).

The code uses LLVM's vector types, which become AVX on x86, NEON on Arm, or plain instructions.
Each operation reads a whole block of lanes, so the array must extend to the block's end.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from fyke.native.layout import Int32, Vec
from fyke.native.machine import byte_span, operation
from fyke.native.pointers import BYTE, WORD, offset, tag, type_of
from fyke.native.vectors import span

LANES = 16
WORD_LANES = 8
BYTE_LANES = 64

# The x86 processors from before VBMI2 lower their clock for vectors of 512 bits.
_FEATURES = config.CPU_FEATURES or get_host_cpu_features()
_VECTOR_BITS = 512 if "+avx512vbmi2" in _FEATURES else 256
_HALF = ir.IntType(32)
_halves, _words, _int = type_of(Vec[Int32]), type_of(Vec[int]), types.int64


def _repeated(builder: Any, value: Any) -> Any:
    """Return a vector with the value in every lane."""
    lanes = _VECTOR_BITS // value.type.width
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _HALF(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_HALF, lanes)(None))


def _compare(builder: Any, address: Any, value: Any, count: int, test: Any) -> Any:
    """Return a bit for each of `count` items: the result of `test` on the item and `value`."""
    lanes = _VECTOR_BITS // value.type.width
    shape = ir.VectorType(value.type, lanes)
    repeated, bits = _repeated(builder, value), WORD(0)
    for lane in range(0, count, lanes):
        at = offset(builder, address, lane * value.type.width // 8)
        truths = test(builder.load(builder.bitcast(at, shape.as_pointer()), align=4), repeated)
        part = builder.zext(builder.bitcast(truths, ir.IntType(lanes)), WORD)
        if lane > 0:  # An empty instruction, which keeps LLVM from joining the vectors again.
            part = builder.asm(ir.FunctionType(WORD, [WORD]), "", "=r,0", [part], side_effect=False)
        bits = builder.or_(bits, builder.shl(part, WORD(lane)))
    return bits


def write_equal(builder: Any, address: Any, value: Any) -> Any:
    wanted = builder.trunc(value, _HALF)
    return _compare(builder, address, wanted, LANES, partial(builder.icmp_signed, "=="))


def write_subset(builder: Any, address: Any, word: Any) -> Any:
    def has_none(block: Any, lacking: Any) -> Any:
        return builder.icmp_signed("==", builder.and_(block, lacking), block.type(None))

    return _compare(builder, address, builder.not_(word), WORD_LANES, has_none)


@operation(_int(_halves, _int, _int))
def _equal_lanes(context: Any, builder: Any, items: Any, at: Any, value: Any) -> Any:
    return write_equal(builder, span(context, builder, _halves, items, at, WORD(LANES)), value)


@operation(_int(_words, _int, _int))
def _subset_lanes(context: Any, builder: Any, items: Any, at: Any, word: Any) -> Any:
    return write_subset(builder, span(context, builder, _words, items, at, WORD(WORD_LANES)), word)


@operation(_int(_halves, _int, _int, _int))
def _equal_bytes(context: Any, builder: Any, items: Any, at: Any, value: Any, ignored: Any) -> Any:
    def is_equal(block: Any, wanted: Any) -> Any:
        return builder.icmp_signed("==", builder.or_(block, ones), wanted)

    ones = _repeated(builder, builder.trunc(ignored, BYTE))
    address = byte_span(context, builder, items, at, WORD(BYTE_LANES))
    return _compare(builder, address, builder.trunc(value, BYTE), BYTE_LANES, is_equal)


@intrinsic  # type: ignore[untyped-decorator]
def _compress_lanes(_: Any, target: Any, to: Any, items: Any, at: Any, chosen: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        shape, flags = ir.VectorType(_HALF, LANES), ir.VectorType(ir.IntType(1), LANES)
        pointer = shape.as_pointer()
        result, source = (
            builder.bitcast(span(context, builder, _halves, vec, first, WORD(LANES)), pointer)
            for vec, first in (args[0:2], args[2:4])
        )
        compress = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(shape, [shape, flags, shape]),
            f"llvm.experimental.vector.compress.v{LANES}i32",
        )
        bits = builder.bitcast(builder.trunc(args[4], ir.IntType(LANES)), flags)
        kept = builder.call(compress, [builder.load(source, align=4), bits, shape(ir.Undefined)])
        tag(builder.store(kept, result, align=4), Vec[Int32].__name__)
        return context.get_dummy_value()

    return types.none(_halves, _int, _halves, _int, _int), lower


# Test LANES items from an index on. A bit of the result is set where the item equals the value.
equal_lanes: Callable[[Vec[Int32], int, int], int] = _equal_lanes
# The same for WORD_LANES items. A bit is set where the item's bits are a subset of the word's.
subset_lanes: Callable[[Vec[int], int, int], int] = _subset_lanes
# Test BYTE_LANES bytes from a byte's index on, each with the `ignored` bits set, against a value.
equal_bytes: Callable[[Vec[Int32], int, int, int], int] = _equal_bytes
# Of LANES items from an index on, copy those whose bits are set, side by side. The arguments are in
# the order of `Vec.copy`. All of the target's LANES items may be overwritten.
compress_lanes: Callable[[Vec[Int32], int, Vec[Int32], int, int], None] = _compress_lanes
