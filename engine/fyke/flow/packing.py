"""Pack values into bytes that keep their meaning in later steps, while their nodes and edges exist.

Layout: each cell is its kind, then its value as a varint, and then its width if it contains other
cells. Text is written out, but nodes and the parts of edges are their numbers in the store. An id
stays marked as an id only if it spells an integer, since any other id behaves as its text does.
Invariant: within one `Form`, which says what counts as equal, equal values have equal bytes.
Cost: linear in the value.
"""

from fyke.events.msgpack import FLOAT, INTEGER, LIST, MAP
from fyke.expressions import texts
from fyke.expressions.instructions import Program
from fyke.expressions.lists import is_whole_float
from fyke.expressions.texts import FITS, NO_NUMERAL
from fyke.expressions.values import (
    BYTES_PER_CELL,
    EDGE,
    EDGE_PARTS,
    MADE,
    MADE_ID,
    NODE,
    Value,
    Values,
    check_row_size,
    float_of,
    is_id,
    is_text,
    make,
    make_text,
    spend,
    text_of,
)
from fyke.language.plan.physical import Form
from fyke.native import Byte, Vec, kernel, shared
from fyke.native.interner import PADDING
from fyke.native.machine import shift_right, swap_bytes
from fyke.store.model import Store

WHOLE, LOOSE, BARE, COMPARED = map(int, Form)
_IS_KEY = 0x80


@kernel
def write_number(data: Vec[Byte], number: int) -> None:
    rest = number << 1 ^ number >> 63  # So that a small negative number is short too.
    while shift_right(rest, 7) != 0:
        data.push(rest | 0x80)
        rest = shift_right(rest, 7)
    data.push(rest)


@kernel
def read_number(data: Vec[Byte], at: int) -> tuple[int, int]:
    bits, shift = data[at] & 0x7F, 7
    while data[at] & 0x80:
        at += 1
        bits, shift = bits | (data[at] & 0x7F) << shift, shift + 7
    return shift_right(bits, 1) ^ -(bits & 1), at + 1


@kernel
def _holds_others(kind: int) -> bool:
    return kind == LIST or kind == MAP or kind == NODE or kind == EDGE


@kernel
def _write_text(data: Vec[Byte], tag: int, text: Vec[Byte], start: int, length: int) -> None:
    check_row_size(len(data) + length)
    data.push(tag)
    write_number(data, length)
    data.extend(text, start, length)


@kernel
def _pack_text(data: Vec[Byte], values: Values, store: Store, cell: Value, form: int) -> None:
    """Append a text other than a map's key, or, in the form `COMPARED`, a node's id."""
    spells, whole = NO_NUMERAL, 0
    if is_id(cell) or form == LOOSE or form == COMPARED:
        spells, whole = texts.read_numeral(values, store, cell)
    if form == COMPARED and spells == FITS:
        data.push(INTEGER)
        write_number(data, whole)
        return
    text, start, length = text_of(values, store, cell)
    spend(values, length // BYTES_PER_CELL)
    tag = MADE if spells == NO_NUMERAL or form == COMPARED else MADE_ID
    _write_text(data, tag, text, start, length)


@shared
def pack(data: Vec[Byte], values: Values, store: Store, at: int, form: int) -> None:
    """Append the value at cell `at`. Only the forms `WHOLE` and `LOOSE` can be unpacked."""
    first, stop, captured_until = at, at + values.cells[at].width, 0
    spend(values, stop - first)
    while at < stop:
        cell = values.cells[at]
        kind, value = cell.kind, cell.value
        if cell.is_key and at > first:
            text, start, length = text_of(values, store, cell)
            spend(values, length // BYTES_PER_CELL)
            _write_text(data, MADE | _IS_KEY, text, start, length)
            at += 1
            continue
        if is_text(cell) or (kind == NODE and form == COMPARED):
            _pack_text(data, values, store, cell, form if at >= captured_until else WHOLE)
            at += cell.width
            continue
        if form == COMPARED and texts.is_large_float(cell):  # It may equal an id.
            _write_text(
                data, MADE, values.digits, 0, texts.spell_large_float(values, float_of(cell))
            )
            at += 1
            continue
        captured_until = max(captured_until, at + cell.width) if kind >= NODE else captured_until
        if (form == LOOSE or form == COMPARED) and at >= captured_until and is_whole_float(cell):
            kind, value = INTEGER, int(float_of(cell))
        data.push(kind)
        write_number(data, swap_bytes(value) if kind == FLOAT else value)  # Swapped, it is short.
        if form < BARE and _holds_others(kind):
            write_number(data, cell.width)
        parts = EDGE_PARTS if kind == EDGE else 0
        for part in range(at + 1, at + 1 + parts):
            data.push(values.cells[part].kind)
            write_number(data, values.cells[part].value)
        at += cell.width if form >= BARE and kind >= NODE else 1 + parts


@kernel
def pack_node(data: Vec[Byte], node: int, form: int) -> None:
    """A fast `pack` for a node that captures nothing, in any form but `COMPARED`."""
    data.push(NODE)
    write_number(data, node)
    if form < BARE:
        write_number(data, 1)


@kernel
def leading_node(data: Vec[Byte], start: int, length: int) -> int:
    """Return the first of some packed values if it is a node, and otherwise zero."""
    return read_number(data, start + 1)[0] if length != 0 and data[start] == NODE else 0


@shared
def unpack(values: Values, data: Vec[Byte], at: int) -> int:
    """Append the value packed at `at` to `values`, and return the position after it."""
    first = len(values.cells)
    while len(values.cells) == first or len(values.cells) < first + values.cells[first].width:
        tag = data[at]
        value, at = read_number(data, at + 1)
        if tag & ~_IS_KEY == MADE or tag == MADE_ID:
            place = make_text(values, data, at, value)
            values.cells[place].kind, values.cells[place].is_key = tag & ~_IS_KEY, tag >= _IS_KEY
            at += value
            continue
        place = make(values, tag, swap_bytes(value) if tag == FLOAT else value)
        if _holds_others(tag):
            width, at = read_number(data, at)
            values.cells[place].width = width
    return at


@kernel
def load_row(program: Program, data: Vec[Byte], start: int, length: int) -> None:
    """Put a row's values into the program's first slots."""
    values, stop, slot = program.values, start + length, 0
    values.cells.truncate(program.constants)
    values.text.truncate(PADDING)
    spend(values, length // 4)
    while start < stop:
        program.slots[slot] = len(values.cells)
        start, slot = unpack(values, data, start), slot + 1
    program.kept_cells, program.kept_text = len(values.cells), len(values.text)
