"""Read MessagePack, the form in which msgspec hands checked events to the kernels."""

from fyke.native import Byte, Vec, kernel
from fyke.native.machine import load_word, shift_right, swap_bytes

NULL, BOOLEAN, INTEGER, FLOAT, TEXT, LIST, MAP, OVERSIZED = range(8)


@kernel
def token(data: Vec[Byte], at: int) -> tuple[int, int, int]:
    """Read a header, and return its kind, its value and the position after it.

    The value of a float is its bits. That of a text, list or map is its size, and its content
    follows. An integer that needs all 64 bits unsigned is `OVERSIZED`.
    """
    tag = data[at]
    if tag < 0x80 or tag >= 0xE0:
        return INTEGER, tag if tag < 0x80 else tag - 0x100, at + 1
    if tag < 0xA0:
        return MAP if tag < 0x90 else LIST, tag & 0x0F, at + 1
    if tag < 0xC0:
        return TEXT, tag & 0x1F, at + 1
    if tag <= 0xC3:
        return NULL if tag == 0xC0 else BOOLEAN, tag & 1, at + 1
    word = swap_bytes(load_word(data, at + 1))
    if tag == 0xCB:
        return FLOAT, word, at + 9
    if tag <= 0xD3:
        size = 1 << (tag & 3)
        if tag >= 0xD0:
            return INTEGER, word >> (64 - 8 * size), at + 1 + size
        value = shift_right(word, 64 - 8 * size)
        return INTEGER if value >= 0 else OVERSIZED, value, at + 1 + size
    size = 1 << (tag - 0xD9) if tag <= 0xDB else 2 << (tag & 1)
    kind = TEXT if tag <= 0xDB else LIST if tag <= 0xDD else MAP
    return kind, shift_right(word, 64 - 8 * size), at + 1 + size


@kernel
def skip(data: Vec[Byte], at: int) -> int:
    """The position after the whole value that starts here."""
    pending = 1
    while pending > 0:
        kind, size, at = token(data, at)
        pending -= 1
        if kind == TEXT:
            at += size
        elif kind == LIST:
            pending += size
        elif kind == MAP:
            pending += 2 * size
    return at
