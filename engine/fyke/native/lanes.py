"""Compare one number with several of an array at once.

These are written as LLVM's own vectors, which it turns into AVX on x86, NEON on Arm, or plain
instructions. Each reads a whole block, so the array must reach that far, whatever is wanted of it.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from fyke.native.layout import Int32, Vec
from fyke.native.machine import operation
from fyke.native.pointers import WORD, type_of
from fyke.native.vectors import span

LANES = 16
WORD_LANES = 8

_HALF = ir.IntType(32)
_halves, _words, _int = type_of(Vec[Int32]), type_of(Vec[int]), types.int64


def _load(builder: Any, address: Any, item: Any, count: int) -> Any:
    return builder.load(builder.bitcast(address, ir.VectorType(item, count).as_pointer()), align=4)


def _repeat(builder: Any, value: Any, count: int) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, count)(None), value, _HALF(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_HALF, count)(None))


def _as_bits(builder: Any, truths: Any) -> Any:
    return builder.zext(builder.bitcast(truths, ir.IntType(truths.type.count)), WORD)


def write_equal(builder: Any, address: Any, value: Any) -> Any:
    block = _load(builder, address, _HALF, LANES)
    wanted = _repeat(builder, builder.trunc(value, _HALF), LANES)
    return _as_bits(builder, builder.icmp_signed("==", block, wanted))


def write_subset(builder: Any, address: Any, word: Any) -> Any:
    block = _load(builder, address, WORD, WORD_LANES)
    lacking = builder.and_(block, _repeat(builder, builder.not_(word), WORD_LANES))
    return _as_bits(builder, builder.icmp_signed("==", lacking, lacking.type(None)))


@operation(_int(_halves, _int, _int))
def _equal_lanes(context: Any, builder: Any, items: Any, at: Any, value: Any) -> Any:
    return write_equal(builder, span(context, builder, _halves, items, at, WORD(LANES)), value)


@operation(_int(_words, _int, _int))
def _subset_lanes(context: Any, builder: Any, items: Any, at: Any, word: Any) -> Any:
    return write_subset(builder, span(context, builder, _words, items, at, WORD(WORD_LANES)), word)


# A bit for each of the LANES items from an index that equals a value.
equal_lanes: Callable[[Vec[Int32], int, int], int] = _equal_lanes
# A bit for each of the WORD_LANES items from an index that has no bit which a word lacks.
subset_lanes: Callable[[Vec[int], int, int], int] = _subset_lanes
