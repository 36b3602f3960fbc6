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

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# The x86 processors from before VBMI2 lower their clock for vectors of 512 bits.
_VECTOR_BITS = 512 if "+avx512vbmi2" in _FEATURES else 256
VECTOR_LANES = _VECTOR_BITS // 32  # The items that one shuffle can reach.
_HALF = ir.IntType(32)
_BLOCK, _TRUTHS = ir.VectorType(_HALF, VECTOR_LANES), ir.VectorType(ir.IntType(1), VECTOR_LANES)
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


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


def _write_common(builder: Any, block: Any, others: Any) -> Any:
    """Return a truth for each lane of a vector: whether another vector has its value anywhere."""
    if "+avx512vp2intersect" in _FEATURES:
        name = f"llvm.x86.avx512.vp2intersect.d.{_VECTOR_BITS}"
        both = _call(builder, name, ir.LiteralStructType([_TRUTHS, _TRUTHS]), block, others)
        return builder.extract_value(both, 0)
    found = _TRUTHS(None)
    for flipped in range(VECTOR_LANES):  # These orders pair each lane with each other lane once.
        order = _BLOCK([lane ^ flipped for lane in range(VECTOR_LANES)])
        shuffled = builder.shuffle_vector(others, others, order)
        found = builder.or_(found, builder.icmp_signed("==", block, shuffled))
    return found


def _write_compress(context: Any, builder: Any, block: Any, bits: Any) -> Any:
    """Return a vector that starts with the lanes whose bits are set."""
    if "+avx2" not in _FEATURES or "+avx512vl" in _FEATURES:
        name = f"llvm.experimental.vector.compress.v{VECTOR_LANES}i32"
        truths = builder.bitcast(bits, _TRUTHS)
        return _call(builder, name, _BLOCK, block, truths, _BLOCK(ir.Undefined))
    # AVX2 has no such instruction, and LLVM would store each lane alone. So look up a shuffle.
    orders = bytes(
        lane for mask in range(256) for lane in sorted(range(8), key=lambda at: ~mask >> at & 1)
    )
    table = context.insert_unique_const(
        builder.module, "compress.orders", cgutils.make_bytearray(orders)
    )
    table = builder.bitcast(table, ir.VectorType(BYTE, VECTOR_LANES).as_pointer())
    order = builder.load(builder.gep(table, [builder.zext(bits, WORD)]), align=1)
    return _call(builder, "llvm.x86.avx2.permd", _BLOCK, block, builder.zext(order, _BLOCK))


def _block_at(context: Any, builder: Any, items: Any, at: Any) -> Any:
    address = span(context, builder, _halves, items, at, WORD(VECTOR_LANES))
    return builder.bitcast(address, _BLOCK.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def _common_lanes(_: Any, items: Any, at: Any, others: Any, other_at: Any, count: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        block, other = (
            builder.load(_block_at(context, builder, *part), align=4)
            for part in (args[0:2], args[2:4])
        )
        counts = _repeated(builder, builder.trunc(args[4], _HALF))
        is_counted = builder.icmp_signed("<", _BLOCK([*range(VECTOR_LANES)]), counts)
        found = _write_common(builder, block, builder.select(is_counted, other, _BLOCK(None)))
        return builder.zext(builder.bitcast(found, ir.IntType(VECTOR_LANES)), WORD)

    return _int(_halves, _int, _halves, _int, _int), lower


@intrinsic  # type: ignore[untyped-decorator]
def _compress_lanes(_: Any, target: Any, to: Any, items: Any, at: Any, chosen: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        result, source = (_block_at(context, builder, *part) for part in (args[0:2], args[2:4]))
        block, bits = (
            builder.load(source, align=4),
            builder.trunc(args[4], ir.IntType(VECTOR_LANES)),
        )
        kept = _write_compress(context, builder, block, bits)
        tag(builder.store(kept, result, align=4), Vec[Int32].__name__)
        return context.get_dummy_value()

    return types.none(_halves, _int, _halves, _int, _int), lower


# Test LANES items from an index on. A bit of the result is set where the item equals the value.
equal_lanes: Callable[[Vec[Int32], int, int], int] = _equal_lanes
# The same for WORD_LANES items. A bit is set where the item's bits are a subset of the word's.
subset_lanes: Callable[[Vec[int], int, int], int] = _subset_lanes
# Test BYTE_LANES bytes from a byte's index on, each with the `ignored` bits set, against a value.
equal_bytes: Callable[[Vec[Int32], int, int, int], int] = _equal_bytes
# Test a vector of items against the first `count` of a vector of others. A bit of the result is
# set where the item is among them. It means nothing for an item that is zero.
common_lanes: Callable[[Vec[Int32], int, Vec[Int32], int, int], int] = _common_lanes
# Of a vector of items from an index on, copy those whose bits are set, side by side. The arguments
# are in the order of `Vec.copy`. A whole vector of the target may be overwritten.
compress_lanes: Callable[[Vec[Int32], int, Vec[Int32], int, int], None] = _compress_lanes
