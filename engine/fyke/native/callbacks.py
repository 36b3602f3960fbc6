"""Emit the LLVM instructions with which a kernel calls Python.

The call takes the GIL. If Python raises, the kernel and its callers return at once, and the entry
(the kernel that Python called) raises the same exception.
"""

from typing import Any

from llvmlite import ir
from llvmlite.binding import add_symbol
from numba.core import cgutils

from fyke.native.layout import checkpoint_handler
from fyke.native.pointers import ADDRESS, BYTE

_HANDLER = "fyke.checkpoint_handler"
_INT, _VOID = ir.IntType(32), ir.VoidType()

add_symbol(_HANDLER, id(checkpoint_handler))


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call a function of the C library, of Python's, or of LLVM's."""
    shape = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)


def _address_of(builder: Any, symbol: str) -> Any:
    return builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, BYTE, symbol)


def _invoke(context: Any, builder: Any, function: Any, *words: Any) -> Any:
    """Call a Python callable with integers, holding the GIL. The result is null if it raises."""
    shape = ir.FunctionType(ADDRESS, [ADDRESS, ADDRESS], var_arg=True)
    callee = cgutils.get_or_insert_function(builder.module, shape, "PyObject_CallFunction")
    form = context.insert_const_string(builder.module, "L" * len(words))
    return builder.call(callee, [function, form, *words])


def call_python(context: Any, builder: Any, function: Any, *words: Any) -> tuple[Any, Any]:
    """Call the callable at an address. Return whether it raised, and whether it returned True."""
    gil = call(builder, "PyGILState_Ensure", _INT)
    result = _invoke(context, builder, function, *words)
    call(builder, "Py_DecRef", _VOID, result)
    call(builder, "PyGILState_Release", _VOID, gil)
    is_true = builder.icmp_unsigned("==", result, _address_of(builder, "_Py_TrueStruct"))
    return cgutils.is_null(builder, result), is_true


def call_checkpoint_handler(context: Any, builder: Any, more_bytes: Any) -> Any:
    """Return whether the handler raised. With no handler no Python runs, so nor does Ctrl-C."""
    gil = call(builder, "PyGILState_Ensure", _INT)
    found = cgutils.alloca_once(builder, ADDRESS)
    raised = cgutils.alloca_once_value(builder, cgutils.false_bit)
    call(builder, "PyContextVar_Get", _INT, _address_of(builder, _HANDLER), ADDRESS(None), found)
    handler = builder.load(found)
    with builder.if_then(cgutils.is_not_null(builder, handler)):
        result = _invoke(context, builder, handler, more_bytes)
        builder.store(cgutils.is_null(builder, result), raised)
        call(builder, "Py_DecRef", _VOID, result)
        call(builder, "Py_DecRef", _VOID, handler)
    call(builder, "PyGILState_Release", _VOID, gil)
    return builder.load(raised)


def set_memory_error(builder: Any) -> None:
    gil = call(builder, "PyGILState_Ensure", _INT)
    call(builder, "PyErr_NoMemory", ADDRESS)
    call(builder, "PyGILState_Release", _VOID, gil)


def return_if_raised(context: Any, builder: Any, raised: Any) -> None:
    with builder.if_then(raised, likely=False):
        context.call_conv.return_exc(builder)
