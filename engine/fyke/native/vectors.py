"""Teach numba the methods of `Vec`.

Each method is a few instructions emitted into the caller, so it needs no compilation of its own.
Indexes are never negative, and are checked only under NUMBA_BOUNDSCHECK=1.
"""

import ctypes
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import infer_getattr, lower_builtin

from fyke.native.callbacks import call, call_checkpoint_handler, return_if_raised, set_memory_error
from fyke.native.layout import IDLE_BYTES, LARGE_BYTES
from fyke.native.pointers import ADDRESS, WORD, VecPointer, field, load, offset, store, type_of

_INT = ir.IntType(32)


class _Vec:
    """Emits the instructions that operate on one Vec."""

    def __init__(self, context: Any, builder: Any, layout: Any, header: Any) -> None:
        self.context, self.builder, self.layout, self.header = context, builder, layout, header

    def get(self, name: str) -> Any:
        return load(self.builder, *field(self.builder, self.layout, self.header, name))

    def set(self, name: str, value: Any) -> None:
        store(self.builder, *field(self.builder, self.layout, self.header, name), value)

    def bytes_of(self, count: Any) -> Any:
        return self.builder.mul(count, WORD(self.layout.item_bytes))

    def address(self, index: Any) -> Any:
        return offset(self.builder, self.get("address"), self.bytes_of(index))

    def span(self, start: Any, count: Any) -> Any:
        """The address of `count` items."""
        if config.BOUNDSCHECK:
            builder, length = self.builder, self.get("length")
            past = builder.icmp_unsigned(">", start, length)
            too_many = builder.icmp_unsigned(">", count, builder.sub(length, start))
            with builder.if_then(builder.or_(past, too_many), likely=False):
                self.context.call_conv.return_user_exc(builder, IndexError, (self.layout.__name__,))
        return self.address(start)

    def item(self, index: Any) -> tuple[Any, Any, str]:
        return self.span(index, WORD(1)), self.layout.item, self.layout.__name__

    def set_length(self, length: Any) -> None:
        builder = self.builder
        with builder.if_then(builder.icmp_signed(">", length, self.get("capacity")), likely=False):
            grown = builder.call(self._grow_function(), [self.header, length])
            return_if_raised(self.context, builder, builder.not_(grown))
        self.set("length", length)

    def lengthen(self, count: Any) -> Any:
        """Append `count` items of any content, and return the first one's index."""
        first = self.get("length")
        self.set_length(self.builder.add(first, count))
        return first

    def _grow_function(self) -> Any:
        """The rare path, kept out of line: make room for a length, or raise and return false."""
        shape = ir.FunctionType(ir.IntType(1), [ADDRESS, WORD])
        name = f"fyke.grow.{self.layout.__module__}.{self.layout.__name__}"
        function = cgutils.get_or_insert_function(self.builder.module, shape, name)
        if function.is_declaration:
            function.linkage = "linkonce_odr"
            function.attributes.add("noinline")
            builder = ir.IRBuilder(function.append_basic_block())
            _Vec(self.context, builder, self.layout, function.args[0])._grow(function.args[1])
        return function

    def _grow(self, length: Any) -> None:
        builder = self.builder
        capacity = builder.add(builder.add(length, builder.lshr(length, WORD(1))), WORD(8))
        size = self.bytes_of(capacity)
        with builder.if_then(builder.icmp_signed(">=", size, WORD(LARGE_BYTES))):
            more = self.bytes_of(builder.sub(length, self.get("length")))
            with builder.if_then(call_checkpoint_handler(self.context, builder, more)):
                builder.ret(cgutils.false_bit)
        address = call(builder, "realloc", ADDRESS, self.get("address"), size)
        with builder.if_then(cgutils.is_null(builder, address)):
            set_memory_error(builder)
            builder.ret(cgutils.false_bit)
        self.set("address", address)
        self.set("capacity", capacity)
        builder.ret(cgutils.true_bit)


def span(context: Any, builder: Any, owner: Any, header: Any, start: Any, count: Any) -> Any:
    """The address of `count` items of a Vec, checked as an index is."""
    return _Vec(context, builder, owner.layout, header).span(start, count)


_METHODS: dict[str, Any] = {}


def _operation(key: Any, result: str, *parameters: str) -> Callable[[Any], Any]:
    """Register an operator, or the method of this name. Types are "vec", "item", "int", "none"."""

    def resolve(owner: Any, kind: str) -> Any:
        item = type_of(owner.layout.item)
        return {"vec": owner, "item": item, "int": types.int64, "none": types.none}[kind]

    class Template(templates.AbstractTemplate):  # type: ignore[misc]
        def generic(self, args: Any, keywords: Any) -> Any:
            receiver = getattr(self, "this", None)
            owner = args[0] if receiver is None else receiver
            if not isinstance(owner, VecPointer):
                return None
            kinds = ("vec", *parameters) if receiver is None else parameters
            taken = [resolve(owner, kind) for kind in kinds]
            return templates.signature(resolve(owner, result), *taken, recvr=receiver)

    def register(write: Any) -> Any:
        def lower(context: Any, builder: Any, shape: Any, args: Any) -> Any:
            value = write(_Vec(context, builder, shape.args[0].layout, args[0]), *args[1:])
            return context.get_dummy_value() if result == "none" else value

        if isinstance(key, str):
            Template.key = f"Vec.{key}"
            _METHODS[key] = Template
        else:
            templates.infer_global(key)(Template)
        name = Template.key if isinstance(key, str) else key
        lower_builtin(name, VecPointer, *[types.Any] * len(parameters))(lower)
        return write

    return register


@infer_getattr
class _Methods(templates.AttributeTemplate):  # type: ignore[misc]
    key = VecPointer

    def generic_resolve(self, owner: Any, name: str) -> Any:
        return types.BoundFunction(_METHODS[name], owner) if name in _METHODS else None


@_operation(len, "int")
def _length(vec: _Vec) -> Any:
    return vec.get("length")


@_operation(operator.getitem, "item", "int")
def _get(vec: _Vec, index: Any) -> Any:
    return load(vec.builder, *vec.item(index))


@_operation(operator.setitem, "none", "int", "item")
def _set(vec: _Vec, index: Any, value: Any) -> None:
    store(vec.builder, *vec.item(index), value)


@_operation("push", "none", "item")
def _push(vec: _Vec, value: Any) -> None:
    _set(vec, vec.lengthen(WORD(1)), value)


@_operation("add", "item")
def _add(vec: _Vec) -> Any:
    index = vec.lengthen(WORD(1))
    cgutils.memset(vec.builder, vec.address(index), vec.bytes_of(WORD(1)), 0)
    return _get(vec, index)


@_operation("pop", "item")
def _pop(vec: _Vec) -> Any:
    last = vec.builder.sub(vec.get("length"), WORD(1))
    value = _get(vec, last)
    vec.set("length", last)
    return value


@_operation("clear", "none")
def _clear(vec: _Vec) -> None:
    vec.set("length", WORD(0))


@_operation("truncate", "none", "int")
def _truncate(vec: _Vec, length: Any) -> None:
    builder = vec.builder
    vec.set("length", length)
    idle = vec.bytes_of(builder.sub(vec.get("capacity"), builder.add(length, length)))
    with builder.if_then(builder.icmp_signed(">", idle, WORD(IDLE_BYTES)), likely=False):
        capacity = builder.add(length, WORD(1))
        size = vec.bytes_of(capacity)
        vec.set("address", call(builder, "realloc", ADDRESS, vec.get("address"), size))
        vec.set("capacity", capacity)


@_operation("free", "none")
def _free(vec: _Vec) -> None:
    call(vec.builder, "free", ir.VoidType(), vec.get("address"))
    cgutils.memset(vec.builder, vec.header, WORD(ctypes.sizeof(vec.layout)), 0)


@_operation("resize", "none", "int")
def _resize(vec: _Vec, length: Any) -> None:
    builder, old = vec.builder, vec.get("length")
    vec.set_length(length)
    with builder.if_then(builder.icmp_signed(">", length, old)):
        cgutils.memset(builder, vec.address(old), vec.bytes_of(builder.sub(length, old)), 0)


@_operation("stretch", "none", "int")
def _stretch(vec: _Vec, length: Any) -> None:
    vec.set_length(length)


@_operation("copy", "none", "int", "vec", "int", "int")
def _copy(vec: _Vec, to: Any, source: Any, start: Any, count: Any) -> None:
    origin = _Vec(vec.context, vec.builder, vec.layout, source).span(start, count)
    cgutils.raw_memmove(vec.builder, vec.span(to, count), origin, count, vec.layout.item_bytes)


@_operation("extend", "none", "vec", "int", "int")
def _extend(vec: _Vec, source: Any, start: Any, count: Any) -> None:
    _copy(vec, vec.lengthen(count), source, start, count)


@_operation("prefetch", "none", "int")
def _prefetch(vec: _Vec, index: Any) -> None:
    for_reading, keep_longest, as_data = _INT(0), _INT(3), _INT(1)
    hints = for_reading, keep_longest, as_data
    size = vec.layout.item_bytes
    # Memory comes aligned to 16 bytes, so only items of other sizes can lie across two lines.
    for byte in [0] if 16 % size == 0 else [0, size - 1]:
        address = offset(vec.builder, vec.address(index), byte)
        call(vec.builder, "llvm.prefetch.p0", ir.VoidType(), address, *hints)
