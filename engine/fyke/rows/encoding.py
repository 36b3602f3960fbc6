"""Write values as JSON. Equal values get equal text, so rows can be compared as bytes."""

from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, LIST, NULL
from fyke.expressions.values import EDGE, PROPERTIES, names_of
from fyke.native import Byte, Vec, interner, kernel
from fyke.native.digits import write_float, write_int
from fyke.native.interner import Interner
from fyke.native.machine import float_from_bits
from fyke.store import properties
from fyke.store.model import Cell, Store, edge_id


def word(text: str) -> int:
    """Up to eight ASCII characters as one constant, since kernels have no strings."""
    assert len(text) <= 8
    return int.from_bytes(text.encode("ascii"), "little")


COMMA, CLOSE_OBJECT = b",}"
_QUOTE, _BACKSLASH, _COLON, _OPEN_OBJECT, _OPEN_LIST, _CLOSE_LIST, _ZERO, _A = b'"\\:{[]0a'
_NULL, _TRUE, _FALSE, _CONTROL = map(word, ["null", "true", "false", "\\u00"])
_SRC, _TYPE, _DST, _ID = map(word, ['{"src":', ',"type":', ',"dst":', ',"id":'])


@kernel
def write_word(text: Vec[Byte], characters: int) -> None:
    while characters != 0:
        text.push(characters)
        characters >>= 8


@kernel
def _write_string(text: Vec[Byte], names: Interner, number: int) -> None:
    start, length = interner.span_of(names, number)
    text.push(_QUOTE)
    for at in range(start, start + length):
        byte = names.data[at]
        if byte < 0x20:
            write_word(text, _CONTROL)
            text.push(_ZERO + (byte >> 4))
            byte = _ZERO + (byte & 15) if byte & 15 < 10 else _A + (byte & 15) - 10
        elif byte == _QUOTE or byte == _BACKSLASH:
            text.push(_BACKSLASH)
        text.push(byte)
    text.push(_QUOTE)


@kernel
def _write_scalar(text: Vec[Byte], store: Store, cell: Cell) -> None:
    if cell.kind == INTEGER:
        write_int(text, cell.value)
    elif cell.kind == FLOAT:
        write_float(text, float_from_bits(cell.value))
    elif cell.kind == NULL or cell.kind == BOOLEAN:
        write_word(text, _NULL if cell.kind == NULL else _TRUE if cell.value else _FALSE)
    else:
        _write_string(text, names_of(store, cell.kind), cell.value)


@kernel
def _write_property(text: Vec[Byte], store: Store, cells: Vec[Cell], at: int) -> None:
    if cells[at].kind != LIST:
        _write_scalar(text, store, cells[at])
        return
    text.push(_OPEN_LIST)
    for index in range(1, cells[at].value + 1):
        if index > 1:
            text.push(COMMA)
        _write_scalar(text, store, cells[at + index])
    text.push(_CLOSE_LIST)


@kernel
def _write_properties(text: Vec[Byte], store: Store, props: int) -> None:
    text.push(_OPEN_OBJECT)
    at, stop = props, props + properties.cell_count(store, props)
    while at < stop:
        if at > props:
            text.push(COMMA)
        _write_string(text, store.symbols, store.cells[at].key)
        text.push(_COLON)
        _write_property(text, store, store.cells, at)
        at += properties.width(store, at)
    text.push(CLOSE_OBJECT)


@kernel
def _write_edge(text: Vec[Byte], store: Store, edge: int) -> None:
    write_word(text, _SRC)
    _write_string(text, store.node_ids, store.edges[edge].src)
    write_word(text, _TYPE)
    _write_string(text, store.symbols, store.edges[edge].type)
    write_word(text, _DST)
    _write_string(text, store.node_ids, store.edges[edge].dst)
    write_word(text, _ID)
    if edge_id(store, edge) != 0:
        _write_string(text, store.strings, edge_id(store, edge))
    else:
        write_word(text, _NULL)
    text.push(CLOSE_OBJECT)


@kernel
def write_value(text: Vec[Byte], store: Store, cells: Vec[Cell], at: int) -> None:
    if cells[at].kind == EDGE:
        _write_edge(text, store, cells[at].value)
    elif cells[at].kind == PROPERTIES:
        _write_properties(text, store, cells[at].value)
    elif cells[at].kind == LIST and cells[at].value > 0 and cells[at + 1].kind == LIST:
        count, at = cells[at].value, at + 1
        for index in range(count):
            text.push(COMMA if index > 0 else _OPEN_LIST)
            _write_property(text, store, cells, at)
            at += 1 + cells[at].value
        text.push(_CLOSE_LIST)
    else:
        _write_property(text, store, cells, at)
