"""The decorators that turn annotated Python into machine code.

Each function is compiled on first use, once, for the types in its annotations.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from llvmlite.binding import add_symbol
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

import fyke.native.vectors  # noqa: F401 (registers the methods of Vec)
from fyke.native.cache import KernelCache, callees
from fyke.native.layout import storage_of
from fyke.native.pipeline import OPTIONS, Pipeline, compile_for_callers, declare_for_callers
from fyke.native.pointers import type_of

Function = TypeVar("Function", bound=Callable[..., Any])


def _kernel_type(annotation: Any) -> Any:
    if annotation is type(None):
        return types.none
    if get_origin(annotation) is tuple:
        return types.Tuple([_kernel_type(part) for part in get_args(annotation)])
    return type_of(storage_of(annotation))


def _signature(function: Callable[..., Any]) -> Any:
    hints = get_type_hints(function)
    parameters = [_kernel_type(hints[name]) for name in inspect.signature(function).parameters]
    return _kernel_type(hints["return"])(*parameters)


class _Kernel:
    def __init__(self, function: Callable[..., Any], hint: str | None = None) -> None:
        self.function, self.hint = function, hint

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """numba asks for this when it meets the kernel in a caller."""
        try:
            return compile_for_callers(self.function, _signature(self.function), self.hint)
        except AttributeError as error:  # numba would think that this property is missing.
            raise TypeError(f"cannot compile {self.function.__qualname__}") from error


class _Entry:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.code: Callable[..., Any] | None = None

    def load(self, before_compiling: Callable[[], None] = lambda: None) -> Callable[..., Any]:
        with global_compiler_lock:  # Another thread may be loading it.
            self.code = self.code or self._compile(before_compiling)
        return self.code

    def _compile(self, before_compiling: Callable[[], None]) -> Any:
        for callee in callees(self.function):
            if isinstance(callee, _Shared):
                callee.load(before_compiling)
        self._dispatcher = CPUDispatcher(self.function, {}, OPTIONS | {"nogil": True}, Pipeline)
        self._dispatcher._cache = KernelCache(self.function, before_compiling)
        return self._dispatcher.compile(_signature(self.function))

    def __call__(self, *args: Any) -> Any:
        return (self.code or self.load())(*args)


class _Shared(_Entry):
    is_linked = True

    @property
    def _symbol(self) -> str:
        return f"fyke.shared.{self.function.__module__}.{self.function.__name__}"

    def _compile(self, before_compiling: Callable[[], None]) -> Any:
        code = super()._compile(before_compiling)
        (compiled,) = self._dispatcher.overloads.values()
        add_symbol(
            self._symbol, compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name)
        )
        return code

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return declare_for_callers(self.function, _signature(self.function), self._symbol)


_entries: list[_Entry] = []


def kernel(function: Function) -> Function:
    """Make a function that only other kernels call."""
    return cast(Function, _Kernel(function))


def inlined(function: Function) -> Function:
    """Make a kernel that is inlined in every caller, since a call would cost as much as it."""
    return cast(Function, _Kernel(function, "alwaysinline"))


def noinline(function: Function) -> Function:
    """Make a kernel that is never inlined: a rare path, or a loop that needs every register."""
    return cast(Function, _Kernel(function, "noinline"))


def entry(function: Function) -> Function:
    """Make a kernel that Python calls, by position. It is cached, and runs without the GIL."""
    _entries.append(_Entry(function))
    return cast(Function, _entries[-1])


def shared(function: Function) -> Function:
    """Make a large kernel that is compiled once and linked, not copied into each caller."""
    return cast(Function, _Shared(function))


def load_entries(progress: Callable[[str], None], skipped: tuple[str, ...] = ()) -> None:
    """Load the entries outside the `skipped` packages, and announce each that must be compiled."""
    unloaded = [item for item in _entries if item.code is None]
    wanted = [item for item in unloaded if not item.function.__module__.startswith(skipped)]
    for number, item in enumerate(wanted, 1):
        name = item.function.__name__.strip("_").replace("_", " ")
        line = f"compiling kernel {number} of {len(wanted)}: {name}"
        item.load(functools.partial(progress, line))
