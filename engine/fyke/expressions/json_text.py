"""Write values as JSON. Equal values get equal text, so rows can be compared as bytes."""

from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, LIST, MAP, NULL
from fyke.expressions.values import (
    BYTES_PER_CELL,
    EDGE,
    EDGE_PARTS,
    LIST_END,
    MAP_END,
    Value,
    Values,
    check_row_size,
    float_of,
    spend,
    text_of,
)
from fyke.native import Byte, Vec, inlined, kernel, noinline, shared
from fyke.native.digits import write_float, write_int
from fyke.native.machine import leading_zeros, load_word, store_word
from fyke.store.model import Store


def word(text: str) -> int:
    """Up to eight ASCII characters as one constant, since kernels have no strings."""
    assert len(text) <= 8
    return int.from_bytes(text.encode("ascii"), "little")


COMMA, CLOSE_OBJECT = b",}"
_QUOTE, _BACKSLASH, _COLON, _OPEN_OBJECT, _OPEN_LIST, _CLOSE_LIST, _ZERO, _A = b'"\\:{[]0a'
_NULL, _TRUE, _FALSE, _CONTROL = map(word, ["null", "true", "false", "\\u00"])
_CELLS_TO_WRITE = 8  # Writing a cell takes about as long as looking at this many.
_EACH = 0x0101010101010101
_TOP_BITS = 0x80 * _EACH - (1 << 64)
_SRC, _TYPE, _DST, _ID = map(word, ['{"src":', ',"type":', ',"dst":', ',"id":'])


@inlined
def write_word(text: Vec[Byte], characters: int) -> None:
    at = len(text)
    text.stretch(at + 8)
    store_word(text, at, characters)
    text.stretch(at + 8 - (leading_zeros(characters) >> 3))


@inlined
def write_bytes(text: Vec[Byte], data: Vec[Byte], start: int, length: int) -> None:
    """Append a few bytes, a word at a time. `data` must go on for a word after them."""
    at, done = len(text), 0
    text.stretch(at + length + 8)
    while done < length:
        store_word(text, at + done, load_word(data, start + done))
        done += 8
    text.stretch(at + length)


@inlined
def _needs_escapes(characters: int, count: int) -> bool:
    """Whether any of a word's first bytes is a control character, a quote or a backslash."""
    # Taking `n` from a byte that is less sets its top bit, and alters only the bytes after it.
    quotes, backslashes = characters ^ _EACH * _QUOTE, characters ^ _EACH * _BACKSLASH
    found = (characters - _EACH * 0x20 | quotes - _EACH | backslashes - _EACH) & ~characters
    return (found & _TOP_BITS) << 8 * (8 - min(count, 8)) != 0


@inlined
def write_string(text: Vec[Byte], data: Vec[Byte], start: int, length: int) -> None:
    at, done = len(text), 0
    text.stretch(at + length + 9)
    text[at] = _QUOTE
    while done < length:
        characters = load_word(data, start + done)
        if _needs_escapes(characters, length - done):
            text.stretch(at)
            _write_escaped(text, data, start, length)
            return
        store_word(text, at + 1 + done, characters)
        done += 8
    text[at + 1 + length] = _QUOTE
    text.stretch(at + length + 2)


@noinline
def _write_escaped(text: Vec[Byte], data: Vec[Byte], start: int, length: int) -> None:
    text.push(_QUOTE)
    for at in range(start, start + length):
        byte = data[at]
        if byte < 0x20:
            write_word(text, _CONTROL)
            text.push(_ZERO + (byte >> 4))
            byte = _ZERO + (byte & 15) if byte & 15 < 10 else _A + (byte & 15) - 10
        elif byte == _QUOTE or byte == _BACKSLASH:
            text.push(_BACKSLASH)
        text.push(byte)
    text.push(_QUOTE)


@kernel
def _write_scalar(text: Vec[Byte], values: Values, store: Store, cell: Value) -> None:
    if cell.kind == INTEGER:
        write_int(text, cell.value)
    elif cell.kind == FLOAT:
        write_float(text, float_of(cell))
    elif cell.kind == NULL or cell.kind == BOOLEAN:
        write_word(text, _NULL if cell.kind == NULL else _TRUE if cell.value else _FALSE)
    else:
        data, start, length = text_of(values, store, cell)
        write_string(text, data, start, length)


@kernel
def _write_edge(text: Vec[Byte], values: Values, store: Store, at: int) -> None:
    for part in range(1, 1 + EDGE_PARTS):
        write_word(text, _SRC if part == 1 else _TYPE if part == 2 else _DST if part == 3 else _ID)
        _write_scalar(text, values, store, values.cells[at + part])
    text.push(CLOSE_OBJECT)


@shared
def write_value(text: Vec[Byte], values: Values, store: Store, at: int) -> None:
    stop, is_first, begun = at + values.cells[at].width, True, len(text)
    while at < stop:
        cell, before = values.cells[at], len(text)
        opens = cell.kind == LIST or cell.kind == MAP
        if cell.kind == LIST_END or cell.kind == MAP_END:
            text.push(_CLOSE_LIST if cell.kind == LIST_END else CLOSE_OBJECT)
        elif not is_first:
            text.push(COMMA)
        if opens:
            text.push(_OPEN_LIST if cell.kind == LIST else _OPEN_OBJECT)
        elif cell.kind == EDGE:
            _write_edge(text, values, store, at)
        elif cell.kind < LIST_END:
            _write_scalar(text, values, store, cell)
        if cell.is_key:
            text.push(_COLON)
        check_row_size(len(text) - begun)
        spend(values, _CELLS_TO_WRITE + (len(text) - before) // BYTES_PER_CELL)
        at, is_first = at + (1 if opens else cell.width), opens or cell.is_key
