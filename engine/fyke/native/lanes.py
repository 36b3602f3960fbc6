"""Compare one number with several items of an array at once (SIMD).

The code uses LLVM's vector types, which become AVX on x86, NEON on Arm, or plain instructions.
Each operation reads a whole block of lanes, so the array must extend to the block's end.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types

from fyke.native.layout import Int32, Vec
from fyke.native.machine import operation
from fyke.native.pointers import WORD, offset, type_of
from fyke.native.vectors import span

LANES = 16
WORD_LANES = 8

_VECTOR_BITS = 256  # With wider ones, some x86 processors lower their clock.
_HALF = ir.IntType(32)
_halves, _words, _int = type_of(Vec[Int32]), type_of(Vec[int]), types.int64


def _compare(builder: Any, address: Any, value: Any, count: int, test: Any) -> Any:
    """Return a bit for each of `count` items: the result of `test` on the item and `value`."""
    lanes = _VECTOR_BITS // value.type.width
    shape = ir.VectorType(value.type, lanes)
    first = builder.insert_element(shape(None), value, _HALF(0))
    repeated = builder.shuffle_vector(first, first, ir.VectorType(_HALF, lanes)(None))
    bits = WORD(0)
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


# Test LANES items from an index on. A bit of the result is set where the item equals the value.
equal_lanes: Callable[[Vec[Int32], int, int], int] = _equal_lanes
# The same for WORD_LANES items. A bit is set where the item's bits are a subset of the word's.
subset_lanes: Callable[[Vec[int], int, int], int] = _subset_lanes
