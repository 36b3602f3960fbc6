"""Keep compiled kernels on disk between runs.

numba's own cache notices edits to a function's file, but not to the files of its callees. So a
kernel is kept under its fingerprint: a digest of its bytecode, the constants and kernels that it
names, and the layout of its structs. What all kernels depend on, which is this package's sources
and numba's settings, goes into the name of the cache's folder.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import os
import pickle
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, get_args, get_type_hints

from numba import config
from numba.core import caching

_MEMBER_LOADS = "LOAD_ATTR", "LOAD_METHOD"


@functools.cache
def _layout(kind: Any) -> str:
    parts = [*getattr(kind, "_fields_", ()), *enumerate(get_args(kind))]
    parts += [("item", kind.item)] if hasattr(kind, "item_bytes") else []
    described = f"{kind!r}{[(name, _layout(part)) for name, part in parts]}"
    return hashlib.sha256(described.encode()).hexdigest()


@functools.cache
def _named(function: Callable[..., Any]) -> list[Any]:
    """The globals and module members that a function reads, in the order of its code."""
    named: list[Any] = [None]
    for instruction in dis.get_instructions(function):
        if instruction.opname == "LOAD_GLOBAL":
            named.append(function.__globals__.get(instruction.argval))
        elif instruction.opname in _MEMBER_LOADS and isinstance(named[-1], ModuleType):
            named[-1] = getattr(named[-1], instruction.argval)
    return named


def _is_kernel(value: object) -> bool:
    return inspect.isfunction(getattr(value, "function", None))


@functools.cache
def callees(function: Callable[..., Any]) -> frozenset[Any]:
    """The kernels that a function calls, however indirectly."""
    direct = set(filter(_is_kernel, _named(function)))
    return frozenset(direct.union(*(callees(callee.function) for callee in direct)))


def _layouts(function: Callable[..., Any]) -> list[str]:
    return [*map(_layout, get_type_hints(function).values())]


def _describe(value: Any) -> object:
    if not _is_kernel(value):
        return value if isinstance(value, int | float | str | tuple) else None
    if getattr(value, "is_linked", False):  # Its code is not copied into the caller's.
        return value.function.__module__, value.function.__name__, _layouts(value.function)
    return fingerprint(value.function), getattr(value, "hint", None)


@functools.cache
def fingerprint(function: Callable[..., Any]) -> str:
    code, named = function.__code__, [*map(_describe, _named(function))]
    # The message of an error is part of the machine code, and a docstring is not.
    constants = [value for value in code.co_consts if value != (function.__doc__ or "")]
    parts = function.__qualname__, code.co_code, code.co_names, constants, _layouts(function), named
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def folder() -> Path:
    digest = hashlib.sha256(f"{config.BOUNDSCHECK} {config.OPT}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    return Path(os.environ.get("FYKE_CACHE_DIR") or Path(home, "fyke"), digest.hexdigest()[:16])


class _Locator(caching.UserProvidedCacheLocator):  # type: ignore[misc]
    fingerprint: str

    def get_cache_path(self) -> str:
        return str(folder())

    def get_disambiguator(self) -> str:
        return self.fingerprint

    def get_source_stamp(self) -> str:
        return self.fingerprint

    @classmethod
    def from_function(cls, function: Any, source: str) -> "_Locator":
        # numba would insist on a writable folder, but a warm one may well be read-only.
        locator = cls(function, source)
        locator.fingerprint = fingerprint(function)
        return locator


class _Results(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    """numba's files are not synced, so a power cut can leave any of them empty or garbled."""

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # Saving reads the index too, and then writes it anew.
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        # LLVM aborts on damaged machine code, so that must never reach it.
        content = self._dump(data)
        super()._save_data(name, (zlib.crc32(content), content))

    def _load_data(self, name: str) -> Any:
        checksum, content = super()._load_data(name)
        return pickle.loads(content) if zlib.crc32(content) == checksum else None


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Results

    def __init__(self, function: Any, on_miss: Callable[[], None]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, stamp)
        self._on_miss = on_miss

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # Compiling again repairs any damage.
            if compiled := super().load_overload(signature, context):
                return compiled
        self._on_miss()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            warnings.warn(
                f"compiled kernels cannot be kept in {folder().parent} ({error.strerror}), so "
                "every start will compile them again; set FYKE_CACHE_DIR to a writable folder",
                stacklevel=1,
            )
