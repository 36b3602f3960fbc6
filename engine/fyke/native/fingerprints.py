"""A digest of all that a kernel's machine code is made from, so that the cache misses no edit.

That is its bytecode, the constants and kernels that it names, and the layout of its structs. What
this package's own sources add is the same for every kernel, and is left to the cache's folder.
"""

import dis
import functools
import hashlib
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, get_args, get_type_hints


@functools.cache
def _layout(kind: Any) -> str:
    parts = [*getattr(kind, "_fields_", ()), *enumerate(get_args(kind))]
    parts += [("item", kind.item)] if hasattr(kind, "item_bytes") else []
    described = f"{kind!r}{[(name, _layout(part)) for name, part in parts]}"
    return hashlib.sha256(described.encode()).hexdigest()


@functools.cache
def _named(function: Callable[..., Any]) -> list[Any]:
    """The globals that a function reads, and the members of modules, in the order of its code."""
    named: list[Any] = [None]
    for instruction in dis.get_instructions(function):
        if instruction.opname == "LOAD_GLOBAL":
            named.append(function.__globals__.get(instruction.argval))
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(
            named[-1], ModuleType
        ):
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
    constants = [each for each in code.co_consts if each != (function.__doc__ or "")]
    parts = function.__qualname__, code.co_code, code.co_names, constants, _layouts(function), named
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
