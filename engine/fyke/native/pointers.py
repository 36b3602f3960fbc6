"""Teach numba the structs of `layout`: each is a pointer, and a field is a load at its offset.

Reading a scalar field gives its value, widened to 64 bits. Reading a struct or Vec field gives a
pointer into the parent, and assigning to one copies it.
"""

import ctypes
import functools
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from fyke.native.layout import Struct, Vec

BYTE, WORD = ir.IntType(8), ir.IntType(64)
ADDRESS = BYTE.as_pointer()

# Types are pickled into the cache, so they hold only a name.
_classes: dict[str, Any] = {}


class Pointer(types.Type):  # type: ignore[misc]
    @property
    def layout(self) -> Any:
        return _classes[self.name]


class StructPointer(Pointer):
    pass


class VecPointer(Pointer):
    pass


extending.register_model(StructPointer)(extending.models.OpaqueModel)
extending.register_model(VecPointer)(extending.models.OpaqueModel)


@functools.cache
def type_of(storage: Any) -> Any:
    """The type that a value stored as `storage` has inside a kernel."""
    if issubclass(storage, Struct):
        name = f"{storage.__module__}.{storage.__name__}"
        _classes[name] = storage
        return VecPointer(name) if issubclass(storage, Vec) else StructPointer(name)
    return {ctypes.c_double: types.float64, ctypes.c_bool: types.boolean}.get(storage, types.int64)


def offset(builder: Any, address: Any, distance: Any) -> Any:
    return builder.gep(address, [WORD(distance) if isinstance(distance, int) else distance])


def _stored_type(storage: Any) -> Any:
    special = {ctypes.c_double: ir.DoubleType(), ctypes.c_void_p: ADDRESS}
    return special.get(storage, ir.IntType(8 * ctypes.sizeof(storage)))


def tag(access: Any, place: str) -> Any:
    """Name the field that an access touches. LLVM then knows that other fields need no reload."""
    add = access.module.add_metadata
    kind = add([place, add(["fyke"]), WORD(0)])
    access.set_metadata("tbaa", add([kind, kind, WORD(0)]))
    return access


def load(builder: Any, address: Any, storage: Any, place: str) -> Any:
    if issubclass(storage, Struct):
        return address
    value = tag(builder.load(builder.bitcast(address, _stored_type(storage).as_pointer())), place)
    if storage is ctypes.c_bool:
        return builder.trunc(value, ir.IntType(1))
    if storage in (ctypes.c_uint8, ctypes.c_uint32):
        return builder.zext(value, WORD)
    return builder.sext(value, WORD) if storage is ctypes.c_int32 else value


def store(builder: Any, address: Any, storage: Any, place: str, value: Any) -> None:
    if issubclass(storage, Struct):
        assert not storage._vecs, "a copy would share the Vec's memory"
        cgutils.raw_memmove(builder, address, value, WORD(1), ctypes.sizeof(storage))
        return
    stored = _stored_type(storage)
    if storage is ctypes.c_bool:
        value = builder.zext(value, stored)
    elif value.type != stored:
        value = builder.trunc(value, stored)
    tag(builder.store(value, builder.bitcast(address, stored.as_pointer())), place)


def field(builder: Any, layout: Any, address: Any, name: str) -> tuple[Any, Any, str]:
    """A field's address, ctypes type and alias name, as `load` and `store` take them."""
    at = offset(builder, address, getattr(layout, name).offset)
    return at, dict(layout._fields_)[name], f"{layout.__name__}.{name}"


@extending.infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = StructPointer

    def generic_resolve(self, owner: Any, name: str) -> Any:
        storage = dict(owner.layout._fields_).get(name)
        return storage and type_of(storage)


def _get_field(context: Any, builder: Any, owner: Any, address: Any, name: str) -> Any:
    return load(builder, *field(builder, owner.layout, address, name))


def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    owner, given = signature.args
    address, storage, place = field(builder, owner.layout, args[0], name)
    store(builder, address, storage, place, context.cast(builder, args[1], given, type_of(storage)))


def _unbox(owner: Any, obj: Any, unboxing: Any) -> Any:
    builder, python = unboxing.builder, unboxing.pyapi
    buffer = python.alloca_buffer()
    failed = cgutils.is_not_null(builder, python.get_buffer(obj, buffer))
    address = builder.load(builder.bitcast(buffer, ADDRESS.as_pointer()))
    with builder.if_then(builder.not_(failed)):
        python.release_buffer(buffer)
    return extending.NativeValue(address, is_error=failed)


extending.lower_getattr_generic(StructPointer)(_get_field)
extending.lower_setattr_generic(StructPointer)(_set_field)
extending.unbox(Pointer)(_unbox)
