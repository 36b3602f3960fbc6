"""Host functions: those that a kernel calls Python for, since they need Unicode's tables or RE2.

The arguments come as a JSON list, and the result goes back as MessagePack.
"""

import math
import re
import time
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import msgspec

from fyke import limits
from fyke.events.msgpack import INTEGER, LIST, MAP, NULL, TEXT, token
from fyke.events.timestamps import read_time
from fyke.expressions.instructions import Program
from fyke.expressions.json_text import COMMA, word, write_value, write_word
from fyke.expressions.values import (
    BAD_ARGUMENT,
    NODE,
    UNKNOWN,
    close,
    copy,
    fail,
    is_text,
    make,
    make_text,
    spend,
    text_of,
)
from fyke.language.parse.literals import duration, regex
from fyke.native import checkpoint_handler, kernel
from fyke.native.interner import PADDING
from fyke.native.machine import call_back
from fyke.spans import time_of
from fyke.store.model import Store

_OPEN_LIST, _CLOSE_LIST = b"[]"
_EMPTY_LIST = word("[]")
_CELLS_PER_CALL = 1000
_SLOW_SECONDS = 0.001
_NUMBER = re.compile(r"\s*+[+-]?([0-9]++(\.[0-9]*+)?|\.[0-9]++)([eE][+-]?[0-9]++)?\s*+")


def _count(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise ValueError
    return value


def _substring(text: str, start: Any, length: Any = limits.MAX_VALUE_BYTES) -> str:
    return str.__getitem__(text, slice(_count(start), start + _count(length)))


def _replace(text: str, old: str, new: str) -> str:
    if str.count(text, old) * len(new) > limits.MAX_VALUE_BYTES:
        raise ValueError
    return text.replace(old, new)


def _split(text: str, separator: str) -> list[str]:
    if (str.count(text, separator) + 1 if separator else len(text)) > limits.MAX_VALUE_ITEMS:
        raise ValueError
    return [*str.__str__(text)] if separator == "" else text.split(separator)


def _to_float(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) else None


def _to_integer(text: str) -> int | None:
    if (nearest := _to_float(text)) is None:
        return None
    # A float would lose digits. A decimal would be slow or fail where the exponent is extreme.
    return int(Decimal(text) if 0.5 < abs(nearest) < 1 << 64 else nearest)


def _to_boolean(value: Any) -> bool | None:
    if isinstance(value, int):
        return bool(value)
    return {"true": True, "false": False}.get(str.lower(value).strip())


def _to_string(value: Any) -> str:
    if isinstance(value, list):
        raise TypeError
    return str(value).lower() if isinstance(value, bool) else str(value)


def _matches(text: Any, pattern: Any) -> bool | None:
    if not (isinstance(text, str) and isinstance(pattern, str)):
        return None
    compiled, encoded = regex(pattern), text.encode()
    if compiled.programsize * len(encoded) > limits.MAX_REGEX_WORK:
        raise ValueError
    return compiled.fullmatch(encoded) is not None


FUNCTIONS: dict[str, Callable[..., object]] = {
    "tointeger": _to_integer,
    "tofloat": _to_float,
    "reverse": lambda text: text[::-1],
    "tolower": str.lower,
    "toupper": str.upper,
    "trim": str.strip,
    "ltrim": str.lstrip,
    "rtrim": str.rstrip,
    "replace": _replace,
    "split": _split,
    "substring": _substring,
    "left": lambda text, length: _substring(text, 0, length),
    "right": lambda text, length: _substring(text, max(0, len(text) - _count(length))),
    "toboolean": _to_boolean,
    "tostring": _to_string,
    "duration": duration,
    "=~": _matches,
    "time": time_of,
}
_IN_ORDER = list(FUNCTIONS.values())
TO_STRING, _TIME = map(list(FUNCTIONS).index, ["tostring", "time"])


def answer(address: int, function: int) -> bool:
    """Replace a program's message with the function's result, or return False for a failure."""
    message, began = Program.from_address(address).message, time.perf_counter()
    try:
        result = _IN_ORDER[function](*msgspec.json.decode(message.to_bytes()))
    except (TypeError, ValueError, OverflowError):
        return False
    finally:
        # The kernel cannot tell what a regular expression costs.
        if time.perf_counter() - began > _SLOW_SECONDS and (check := checkpoint_handler.get(None)):
            check(0)
    if isinstance(result, float) and not math.isfinite(result):
        return False
    if isinstance(result, int) and not -(1 << 63) <= result < 1 << 63:
        return False
    message.assign(msgspec.msgpack.encode(result) + bytes(PADDING))
    return True


@kernel
def _read_scalar(program: Program, at: int) -> int:
    """Make the value whose MessagePack starts here, and return where the next one does."""
    kind, value, at = token(program.message, at)
    if kind != TEXT:
        make(program.values, kind, value)
        return at
    make_text(program.values, program.message, at, value)
    return at + value


@kernel
def call_host(program: Program, store: Store, function: int, count: int) -> int:
    """Call a function with the stack's last values. If any is null, so is the result."""
    values, message, first = program.values, program.message, len(program.stack) - count
    has_null = has_element = False
    message.truncate(0)
    for index in range(first, first + count):
        kind = values.cells[program.stack[index]].kind
        has_null, has_element = has_null or kind == NULL, has_element or kind == MAP or kind >= NODE
        message.push(_OPEN_LIST if index == first else COMMA)
        if kind == LIST:  # No host function reads a list's items.
            write_word(message, _EMPTY_LIST)
        elif not has_element:
            write_value(message, values, store, program.stack[index])
    message.push(_CLOSE_LIST)
    program.stack.resize(first)
    spend(values, _CELLS_PER_CALL)
    if has_null:
        return UNKNOWN
    if has_element or not call_back(program.host, program, function):
        return fail(values, BAD_ARGUMENT)
    head, at = len(values.cells), _read_scalar(program, 0)
    if values.cells[head].kind != LIST:
        return head
    for _ in range(values.cells[head].value):
        at = _read_scalar(program, at)
    return close(values, head, values.cells[head].value)


@kernel
def _time_of(program: Program, store: Store, at: int) -> tuple[bool, int]:
    data, start, length = text_of(program.values, store, program.values.cells[at])
    is_time, time = read_time(data, start, length)
    if is_time:
        return True, time
    program.stack.push(at)
    found = call_host(program, store, _TIME, 1)
    return program.values.cells[found].kind == INTEGER, program.values.cells[found].value


@kernel
def as_times(program: Program, store: Store, given: int) -> int:
    """The same value, with milliseconds for each text in it that is a time in ISO 8601."""
    cells = program.values.cells
    head = at = copy(program.values, given)
    while at < head + cells[head].width:
        if is_text(cells[at]) and not cells[at].is_key:
            is_time, time = _time_of(program, store, at)
            if is_time:
                cells[at].kind, cells[at].value = INTEGER, time
        at += cells[at].width if cells[at].kind >= NODE else 1
    return head
