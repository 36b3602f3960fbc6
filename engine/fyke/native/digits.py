"""Write numbers as decimal text."""

from fyke.native.compiler import kernel
from fyke.native.layout import Byte, Vec
from fyke.native.machine import FLOAT_TEXT_BYTES, print_float

_ZERO, _MINUS, _POINT, _COMMA, _EXPONENT = b"0-.,e"
# Integers below this are exact as floats, so dividing them rounds as parsing their text would.
_EXACT = 1e15


@kernel
def _write_digits(text: Vec[Byte], negated: int, least: int) -> None:
    """Write `-negated`, padded to `least` digits. It comes negated since -INT_MIN overflows."""
    first = len(text)
    while negated != 0 or len(text) - first < least:
        rest = (negated + 9) // 10
        text.push(_ZERO + 10 * rest - negated)
        negated = rest
    last = len(text) - 1
    while first < last:
        text[first], text[last] = text[last], text[first]
        first, last = first + 1, last - 1


@kernel
def write_int(text: Vec[Byte], value: int) -> None:
    if value < 0:
        text.push(_MINUS)
    _write_digits(text, value if value < 0 else -value, 1)


@kernel
def write_float(text: Vec[Byte], value: float) -> None:
    """Write text that reads back as exactly this float, and never as an integer."""
    size, scale, places = abs(value), 10, 1
    while size > 0 and size * scale < _EXACT and places < 18:
        scaled = int(size * scale + 0.5)
        if scaled / scale == size:
            if value < 0:
                text.push(_MINUS)
            _write_digits(text, -(scaled // scale), 1)
            text.push(_POINT)
            _write_digits(text, -(scaled % scale), places)
            return
        scale, places = scale * 10, places + 1
    start = len(text)
    text.resize(start + FLOAT_TEXT_BYTES)
    text.resize(start + print_float(text, start, value))
    whole = True
    for at in range(start, len(text)):
        if text[at] == _COMMA:  # The C library follows the process's locale.
            text[at] = _POINT
        if text[at] == _POINT or text[at] == _EXPONENT:
            whole = False
    if whole:
        text.push(_POINT)
        text.push(_ZERO)
