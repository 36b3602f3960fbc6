"""C structs and growable arrays, as Python sees them. `pointers` shows them to kernels.

A kernel gets a struct as a bare pointer, so it counts no references and a call converts nothing.
A struct starts zeroed. The one that Python constructed owns every `Vec` inside it, at any depth,
and frees them when it is collected.

Growth moves a Vec's items. Indexing stays right across it, but a record taken from the Vec, or a
numpy view of it, must not be used afterwards.
"""

import ctypes
import functools
import typing
from collections.abc import Callable, Iterator
from contextvars import Context, ContextVar
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

# Every integer is an int64 inside a kernel. These narrow only how one is stored.
Byte = Annotated[int, ctypes.c_uint8]
Int32 = Annotated[int, ctypes.c_int32]
UInt32 = Annotated[int, ctypes.c_uint32]

LARGE_BYTES = 1 << 20  # From this size on, growth passes a checkpoint, where a budget can stop it.
IDLE_BYTES = 4 << 20  # `truncate` lets a Vec keep this much beyond twice its length, for reuse.

# A checkpoint calls this with the bytes about to be allocated. The handler raises to stop the
# work, so it may be set only around work whose state is then thrown away.
checkpoint_handler: ContextVar[Callable[[int], None]] = ContextVar("checkpoint_handler")

_SCALARS = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool}

_libc = ctypes.CDLL(None)
_libc.realloc.restype = ctypes.c_void_p
_libc.realloc.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.free.argtypes = [ctypes.c_void_p]

Item = TypeVar("Item")
StructType = TypeVar("StructType", bound=type["Struct"])


def storage_of(annotation: Any) -> Any:
    """The ctypes type that holds a value of this annotation."""
    if typing.get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    return _SCALARS.get(annotation, annotation)


class Struct(ctypes.Structure):
    """The base of kernel state. Subclasses list their fields as annotations, under `@struct`."""

    # Where each Vec inside lies, as (byte offset, its type).
    _vecs: ClassVar[tuple[tuple[int, Any], ...]] = ()
    _measured: ClassVar[tuple[tuple[int, Any], ...]] = ()  # Those that `memory_bytes` counts.

    # The fields that only list reusable space. They are small beside that space, and are not
    # counted, so that removing something never makes a struct seem larger.
    free_lists: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *fields: Any, **named_fields: Any) -> Self:
        return super().__new__(_owner_of(cls) if cls._vecs else cls)

    def _owned(self) -> Iterator["Vec[Any]"]:
        return (vec.from_buffer(self, offset) for offset, vec in self._vecs)

    def memory_bytes(self) -> int:
        """The bytes that its Vecs have in use."""
        return sum(len(vec.from_buffer(self, at)) * vec.item_bytes for at, vec in self._measured)

    def clone(self) -> Self:
        """A copy that shares no memory with this struct."""
        twin: Self = _owner_of(type(self)).from_buffer_copy(self)
        for vec in twin._owned():
            vec.address = vec.length = vec.capacity = 0
        for mine, its in zip(self._owned(), twin._owned(), strict=True):
            Context().run(its.assign, mine.array())  # A copy for a reader passes no checkpoint.
        return twin


@functools.cache
def _owner_of(layout: type[Struct]) -> Any:
    """A subclass that frees its Vecs. A view of a field uses the base, to save a finaliser call."""
    if "__del__" in vars(layout):
        return layout
    # The closure keeps these alive while the interpreter shuts down.
    free, pointer, offsets = _libc.free, ctypes.c_void_p, [offset for offset, _ in layout._vecs]

    def free_vecs(owner: Struct) -> None:
        for offset in offsets:
            free(pointer.from_buffer(owner, offset))

    return type(layout.__name__, (layout,), {"__del__": free_vecs})


def struct(cls: StructType) -> StructType:
    """Lay out a class's annotated fields as C would."""
    hints = typing.get_type_hints(cls, include_extras=True)
    fields = [(name, storage_of(hints[name])) for name in cls.__annotations__]
    cls._fields_ = fields

    def inside(listing: str, skipped: tuple[str, ...] = ()) -> tuple[tuple[int, Any], ...]:
        return tuple(
            (getattr(cls, name).offset + offset, vec)
            for name, storage in fields
            for offset, vec in getattr(storage, listing, ())
            if name not in skipped
        )

    cls._vecs, cls._measured = inside("_vecs"), inside("_measured", cls.free_lists)
    return cls


class Vec(Struct, Generic[Item]):
    """A growable array of scalars, or of structs that hold no Vec."""

    _fields_ = (
        ("address", ctypes.c_void_p),
        ("length", ctypes.c_int64),
        ("capacity", ctypes.c_int64),
    )
    address: int
    length: int
    capacity: int
    item: ClassVar[Any]
    item_bytes: ClassVar[int]

    def __class_getitem__(cls, item: Any) -> Any:
        return _vec_of(storage_of(item))

    def __len__(self) -> int:
        return self.length

    def _cell(self, index: int) -> Any:
        if not 0 <= index < self.length:
            raise IndexError(index)
        return self.item.from_address(self.address + index * self.item_bytes)

    def __getitem__(self, index: int) -> Item:
        cell = self._cell(index)
        return cell if isinstance(cell, Struct) else cell.value  # type: ignore[return-value]

    def __setitem__(self, index: int, value: Item) -> None:
        stored = value if isinstance(value, Struct) else self.item(value)
        ctypes.memmove(ctypes.byref(self._cell(index)), ctypes.byref(stored), self.item_bytes)

    def _reserve(self, length: int) -> None:
        if length > self.capacity:
            capacity = max(length, 2 * self.capacity)
            is_large = capacity * self.item_bytes >= LARGE_BYTES
            if is_large and (handler := checkpoint_handler.get(None)):
                handler((length - self.length) * self.item_bytes)
            address = _libc.realloc(self.address, capacity * self.item_bytes)
            if not address:
                raise MemoryError
            self.address, self.capacity = address, capacity

    def resize(self, length: int) -> None:
        """Cut the Vec short, or lengthen it with zeros."""
        if length > self.length:
            self._reserve(length)
            end = self.address + self.length * self.item_bytes
            ctypes.memset(end, 0, (length - self.length) * self.item_bytes)
        self.length = length

    def clear(self) -> None:
        self.length = 0

    def truncate(self, length: int) -> None:
        """Cut the Vec short. If that leaves much of its memory unused, give that back."""
        self.length = length
        if (self.capacity - 2 * length) * self.item_bytes > IDLE_BYTES:
            self.capacity = length + 1
            self.address = _libc.realloc(self.address, self.capacity * self.item_bytes)

    def free(self) -> None:
        """Empty the Vec and give its memory back."""
        _libc.free(self.address)
        self.address = self.length = self.capacity = 0

    def add(self) -> Item:
        """Append a zeroed item, and return it."""
        self.resize(self.length + 1)
        return self[self.length - 1]

    def push(self, value: Item) -> None:
        self.add()
        self[self.length - 1] = value

    if TYPE_CHECKING:  # Only kernels have these.

        def pop(self) -> Item: ...

        def stretch(self, length: int) -> None:
            """As `resize`, but new items may hold anything."""

        def prefetch(self, index: int) -> None:
            """Start loading an item into the CPU's cache. Any index is safe."""

        def copy(self, to: int, source: "Vec[Item]", start: int, count: int) -> None:
            """Overwrite `count` items from `to` on. The ranges may overlap."""

        def extend(self, source: "Vec[Item]", start: int, count: int) -> None:
            """Append `count` items of `source`, which may be this Vec."""

    def assign(self, items: bytes | NDArray[Any]) -> None:
        """Replace the content with these bytes, or with a contiguous array of the same items."""
        size = len(items) if isinstance(items, bytes) else items.nbytes
        self._reserve(size // self.item_bytes)
        self.length = size // self.item_bytes
        if size:
            source = items if isinstance(items, bytes) else items.ctypes.data
            ctypes.memmove(self.address, source, size)

    def to_bytes(self, start: int = 0, stop: int | None = None) -> bytes:
        """A copy of the memory of these items."""
        count = (self.length if stop is None else stop) - start
        if count == 0:
            return b""
        memory = _AnyMemory.from_address(self.address + start * self.item_bytes)
        return memory[: count * self.item_bytes]  # type: ignore[no-any-return]

    def copied(self) -> NDArray[Any]:
        """A read-only numpy copy."""
        return np.frombuffer(self.to_bytes(), _dtype(self.item))

    def array(self) -> NDArray[Any]:
        """A numpy view, valid until the Vec grows or is freed."""
        if not self.length:
            return np.empty(0, _dtype(self.item))
        memory = _AnyMemory.from_address(self.address)
        return np.frombuffer(memory, _dtype(self.item), self.length)


# One type for every view: ctypes would otherwise make a new class for each length.
_AnyMemory: Any = ctypes.c_char * (1 << 48)


@functools.cache
def _dtype(item: Any) -> np.dtype[Any]:
    return np.dtype(item)  # type: ignore[no-any-return]


@functools.cache
def _vec_of(item: Any) -> Any:
    assert not getattr(item, "_vecs", ()), "nothing would free a Vec inside a Vec"
    members = {"item": item, "item_bytes": ctypes.sizeof(item), "__module__": item.__module__}
    vec: Any = type(f"Vec[{item.__name__}]", (Vec,), members)
    vec._vecs = vec._measured = ((0, vec),)
    return vec
