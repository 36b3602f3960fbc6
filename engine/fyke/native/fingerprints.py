"""A digest of all that a kernel's machine code is made from, so that the cache misses no edit.

That is its bytecode, the constants and kernels that it names, and the layout of its structs. What
this package's own sources add is the same for every kernel, and is left to the cache's folder.
"""

import dis
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, get_args, get_type_hints


@functools.cache
def _layout(kind: Any) -> str:
    parts = [*getattr(kind, "_fields_", ()), *enumerate(get_args(kind))]
    parts += [("item", kind.item)] if hasattr(kind, "item_bytes") else []
    described = f"{kind!r}{[(name, _layout(part)) for name, part in parts]}"
    return hashlib.sha256(described.encode()).hexdigest()


def _named(function: Callable[..., Any]) -> Iterator[object]:
    value = None
    for instruction in dis.get_instructions(function):
        if instruction.opname == "LOAD_GLOBAL":
            value = function.__globals__.get(instruction.argval)
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
            value = getattr(value, instruction.argval)
        if inspect.isfunction(callee := getattr(value, "function", None)):
            yield fingerprint(callee)
        elif isinstance(value, int | float | tuple):
            yield value
        value = value if isinstance(value, ModuleType) else None


@functools.cache
def fingerprint(function: Callable[..., Any]) -> str:
    code = function.__code__
    constants = [each for each in code.co_consts if not isinstance(each, str)]
    layouts = [*map(_layout, get_type_hints(function).values())]
    named = [*_named(function)]
    parts = function.__qualname__, code.co_code, code.co_names, constants, layouts, named
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
