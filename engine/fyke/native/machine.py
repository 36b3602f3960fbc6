"""Machine instructions and C library calls that Python lacks. Only kernels can call them."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fyke.native.callbacks import call, call_checkpoint_handler, call_python, return_if_raised
from fyke.native.layout import Byte, Int32, Struct, Vec
from fyke.native.pointers import ADDRESS, BYTE, WORD, offset, tag, type_of
from fyke.native.vectors import span

INT_MAX = (1 << 63) - 1
INT_MIN = -(1 << 63)
LOW_HALF = (1 << 32) - 1
# The longest "%.17g", with its sign, exponent and final zero byte, has 25 bytes.
FLOAT_TEXT_BYTES = 32

_bytes, _halves = type_of(Vec[Byte]), type_of(Vec[Int32])
_int, _float = types.int64, types.float64


def operation(signature: Any) -> Callable[[Any], Any]:
    """Define an operation by a function that emits it, given the context, builder and arguments."""

    def define(write: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return write(context, builder, *args)

        # numba reads the number of arguments from the typing function's own signature.
        typers = [
            lambda _: (signature, lower),
            lambda _, first: (signature, lower),
            lambda _, first, second: (signature, lower),
            lambda _, first, second, third: (signature, lower),
            lambda _, first, second, third, fourth: (signature, lower),
        ]
        return intrinsic(typers[len(signature.args)])

    return define


def _instruction(signature: Any, name: str, *constants: Any) -> Any:
    """The operation that one method of llvmlite's builder emits."""
    return operation(signature)(lambda _, builder, *args: getattr(builder, name)(*args, *constants))


def _llvm_function(signature: Any, name: str) -> Any:
    """The operation that calls a function of LLVM, whose result has its arguments' type."""
    return operation(signature)(lambda _, builder, *args: call(builder, name, args[0].type, *args))


@operation(_int(_bytes, _int))
def _load_word(context: Any, builder: Any, data: Any, at: Any) -> Any:
    address = span(context, builder, _bytes, data, at, WORD(8))
    return builder.load(builder.bitcast(address, WORD.as_pointer()), align=1)


@operation(types.none(_bytes, _int, _int))
def _store_word(context: Any, builder: Any, data: Any, at: Any, word: Any) -> Any:
    address = span(context, builder, _bytes, data, at, WORD(8))
    stored = builder.store(word, builder.bitcast(address, WORD.as_pointer()), align=1)
    tag(stored, Vec[Byte].__name__)
    return context.get_dummy_value()


def byte_span(context: Any, builder: Any, items: Any, at: Any, count: Any) -> Any:
    """The address of `count` bytes of a Vec of 32-bit items, checked as an index is."""
    stop = builder.lshr(builder.add(builder.add(at, count), WORD(3)), WORD(2))
    return offset(builder, span(context, builder, _halves, items, WORD(0), stop), at)


@operation(_int(_halves, _int))
def _byte_at(context: Any, builder: Any, items: Any, at: Any) -> Any:
    loaded = builder.load(byte_span(context, builder, items, at, WORD(1)))
    return builder.zext(tag(loaded, Vec[Int32].__name__), WORD)


@operation(types.none(_halves, _int, _int))
def _set_byte(context: Any, builder: Any, items: Any, at: Any, value: Any) -> Any:
    address = byte_span(context, builder, items, at, WORD(1))
    tag(builder.store(builder.trunc(value, BYTE), address), Vec[Int32].__name__)
    return context.get_dummy_value()


@operation(types.none(_halves, _int, _int, _int))
def _move_bytes(context: Any, builder: Any, items: Any, to: Any, start: Any, count: Any) -> Any:
    target, source = (byte_span(context, builder, items, at, count) for at in (to, start))
    cgutils.raw_memmove(builder, target, source, count, 1)
    return context.get_dummy_value()


@operation(_int(_bytes, _int, _float))
def _print_float(context: Any, builder: Any, text: Any, at: Any, value: Any) -> Any:
    shape = ir.FunctionType(ir.IntType(32), [ADDRESS, WORD, ADDRESS], var_arg=True)
    snprintf = cgutils.get_or_insert_function(builder.module, shape, "snprintf")
    room = WORD(FLOAT_TEXT_BYTES)
    form = context.insert_const_string(builder.module, "%.17g")
    address = span(context, builder, _bytes, text, at, room)
    return builder.sext(builder.call(snprintf, [address, room, form, value]), WORD)


@operation(_int(type_of(Vec[int]), _int, _int))
def _claim(context: Any, builder: Any, counters: Any, at: Any, count: Any) -> Any:
    address = span(context, builder, type_of(Vec[int]), counters, at, WORD(1))
    address = builder.bitcast(address, WORD.as_pointer())
    return builder.atomic_rmw("add", address, count, "monotonic")


@operation(_int(_int))
def _low_bits(context: Any, builder: Any, count: Any) -> Any:
    is_all = builder.icmp_unsigned(">=", count, WORD(64))
    return builder.select(is_all, WORD(-1), builder.sub(builder.shl(WORD(1), count), WORD(1)))


@operation(_int(_int, _int))
def _capped_product(context: Any, builder: Any, left: Any, right: Any) -> Any:
    product = builder.smul_with_overflow(left, right)
    overflowed = builder.extract_value(product, 1)
    return builder.select(overflowed, WORD(INT_MAX), builder.extract_value(product, 0))


def _overflows(name: str) -> Any:
    def write(context: Any, builder: Any, left: Any, right: Any) -> Any:
        return builder.extract_value(getattr(builder, f"{name}_with_overflow")(left, right), 1)

    return operation(types.boolean(_int, _int))(write)


@intrinsic  # type: ignore[untyped-decorator]
def _has_bytes(
    _: Any, data: Any, start: Any, length: Any, part: Any, part_start: Any, part_length: Any
) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        whole, wanted = (span(context, builder, _bytes, *part) for part in (args[:3], args[3:]))
        found = call(builder, "memmem", ADDRESS, whole, args[2], wanted, args[5])
        return cgutils.is_not_null(builder, found)

    return types.boolean(_bytes, _int, _int, _bytes, _int, _int), lower


@intrinsic  # type: ignore[untyped-decorator]
def _call_back(_: Any, function: Any, owner: Any, number: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        callee, address = builder.inttoptr(args[0], ADDRESS), builder.ptrtoint(args[1], WORD)
        raised, is_true = call_python(context, builder, callee, address, args[2])
        return_if_raised(context, builder, raised)
        return is_true

    return types.boolean(_int, owner, _int), lower


@operation(types.none())
def _checkpoint(context: Any, builder: Any) -> Any:
    return_if_raised(context, builder, call_checkpoint_handler(context, builder, WORD(0)))
    return context.get_dummy_value()


# Load or store the eight bytes from an index on, least significant first.
load_word: Callable[[Vec[Byte], int], int] = _load_word
store_word: Callable[[Vec[Byte], int, int], None] = _store_word
# Treat 32-bit items as bytes. `move_bytes` takes a target, a start and a count, as `Vec.copy` does.
byte_at: Callable[[Vec[Int32], int], int] = _byte_at
set_byte: Callable[[Vec[Int32], int, int], None] = _set_byte
move_bytes: Callable[[Vec[Int32], int, int, int], None] = _move_bytes
# Write 17 significant digits into the FLOAT_TEXT_BYTES from an index, and return the length.
print_float: Callable[[Vec[Byte], int, float], int] = _print_float
swap_bytes: Callable[[int], int] = _instruction(_int(_int), "bswap")
# Shifts zeros in, where `>>` would copy the sign.
shift_right: Callable[[int, int], int] = _instruction(_int(_int, _int), "lshr")
# The position of the lowest set bit.
lowest_bit: Callable[[int], int] = _instruction(_int(_int), "cttz", cgutils.false_bit)
leading_zeros: Callable[[int], int] = _instruction(_int(_int), "ctlz", cgutils.false_bit)
count_bits: Callable[[int], int] = _instruction(_int(_int), "ctpop")
# A word whose lowest bits are set: this many, or all 64 if the count is larger.
low_bits: Callable[[int], int] = _low_bits
# Add to a counter atomically, and return its earlier value.
claim: Callable[[Vec[int], int, int], int] = _claim
float_from_bits: Callable[[int], float] = _instruction(_float(_int), "bitcast", ir.DoubleType())
bits_of_float: Callable[[float], int] = _instruction(_int(_float), "bitcast", WORD)
# Arithmetic on counts, which stops at INT_MAX instead of wrapping.
capped_product: Callable[[int, int], int] = _capped_product
capped_sum: Callable[[int, int], int] = _llvm_function(_int(_int, _int), "llvm.sadd.sat.i64")
# Whether the exact result does not fit in 64 bits.
sum_overflows: Callable[[int, int], bool] = _overflows("sadd")
difference_overflows: Callable[[int, int], bool] = _overflows("ssub")
product_overflows: Callable[[int, int], bool] = _overflows("smul")
# Whether the first byte string contains the second. Each is (Vec, start, length). Linear time.
has_bytes: Callable[[Vec[Byte], int, int, Vec[Byte], int, int], bool] = _has_bytes
# Call the Python function of this `id`, with a struct's address and a number.
call_back: Callable[[int, Struct, int], bool] = _call_back
# Call the `checkpoint_handler`, if one is set. A kernel that cannot pause does so now and then.
checkpoint: Callable[[], None] = _checkpoint

# Functions of floats. Where Python's would raise, these give NaN or infinity.
floor: Callable[[float], float] = _llvm_function(_float(_float), "llvm.floor.f64")
sqrt: Callable[[float], float] = _llvm_function(_float(_float), "llvm.sqrt.f64")
exp: Callable[[float], float] = _llvm_function(_float(_float), "llvm.exp.f64")
log: Callable[[float], float] = _llvm_function(_float(_float), "llvm.log.f64")
log10: Callable[[float], float] = _llvm_function(_float(_float), "llvm.log10.f64")
power: Callable[[float, float], float] = _llvm_function(_float(_float, _float), "llvm.pow.f64")
# The remainder has the sign of the dividend.
remainder: Callable[[float, float], float] = _instruction(_float(_float, _float), "frem")
