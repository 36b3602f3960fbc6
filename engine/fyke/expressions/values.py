"""Values during an evaluation. A value is the index of its first cell in an array of cells.

Layout: a list is a head cell, its items and an end mark. A map is the same, with a key before each
value and the keys sorted. An edge is followed by its source, type, target and id. For an edge with
no id, that last cell is a null that holds the version's number, to tell it from all other edges.
A node or an edge may also capture what later stages read: its labels or its time, and a map of
properties. The first three cells are false, true and null, so a truth value is its own index.
Invariant: no value is nested more than `MAX_VALUE_DEPTH` deep.
"""

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, LIST, MAP, NULL, TEXT
from fyke.native import Byte, Int32, Struct, Vec, interner, kernel, noinline, struct
from fyke.native.interner import PADDING
from fyke.native.machine import LOW_HALF, bits_of_float, checkpoint, float_from_bits
from fyke.store.model import Store

# These kinds add to those of `fyke.events.msgpack`, whose `TEXT` is in the store's strings.
# The first three are text in the store too: a symbol, an edge's id and a node's id. `MADE_ID`
# and `MADE` are an id and other text that the evaluation made, and lie in `Values.text`.
SYMBOL, EDGE_ID, ID, MADE_ID, MADE, NODE, EDGE, LIST_END, MAP_END = range(8, 17)
FALSE, TRUE, UNKNOWN = range(3)
EDGE_PARTS = 4

# Why an evaluation fails.
WRONG_KIND, TEXT_AND_NUMBER, ZERO_DIVISOR, NO_NUMBER, PAST_LIMIT, BAD_ARGUMENT = range(1, 7)

TWO_TO_63 = float(1 << 63)
_LARGEST_FLOAT = 1.7976931348623157e308
_MOST_DEPTH, _MOST_ROW_BYTES = limits.MAX_VALUE_DEPTH, limits.MAX_ROW_BYTES
_ROW_TOO_LARGE = f"a row has more than {_MOST_ROW_BYTES >> 20} MiB"

# Work is counted in cells looked at. This many bytes of text count as one.
BYTES_PER_CELL = 16
_CELLS_PER_CHECKPOINT = 4 * limits.WORK_PER_SLICE  # Four take as long as a unit of search.


@struct
class Value(Struct):
    kind: Byte
    is_key: bool
    width: Int32  # How many cells the value takes, including all that it contains.
    # A float's bits, a count of items, a number in the store, or a made text's start and length.
    value: int


@struct
class Values(Struct):
    cells: Vec[Value]
    text: Vec[Byte]  # It ends in padding.
    failures: int
    cause: int  # The cause of a failure that `note_failure` has yet to record.
    digits: Vec[Byte]  # Room to spell a number in.
    order: Vec[int]  # Room to list an element's labels or properties in.
    work: int  # Since the last checkpoint.


@noinline
def _pass_checkpoint(values: Values) -> None:
    values.work = 0
    checkpoint()


@kernel
def spend(values: Values, cells: int) -> None:
    """Count some work. An evaluation cannot pause, so this is where a budget can stop it."""
    values.work += cells
    if values.work > _CELLS_PER_CHECKPOINT:
        _pass_checkpoint(values)


@kernel
def check_row_size(size: int) -> None:
    if size > _MOST_ROW_BYTES:
        raise QueryLimitError(_ROW_TOO_LARGE)


@kernel
def make(values: Values, kind: int, value: int) -> int:
    cell = values.cells.add()
    cell.kind, cell.width, cell.value = kind, 1, value
    return len(values.cells) - 1


@kernel
def fail(values: Values, cause: int) -> int:
    values.failures, values.cause = values.failures + 1, cause
    return UNKNOWN


@kernel
def refuse(values: Values, at: int) -> int:
    """Return null for an operand of the wrong kind. That is a failure unless it is null too."""
    return UNKNOWN if values.cells[at].kind == NULL else fail(values, WRONG_KIND)


@kernel
def make_float(values: Values, number: float) -> int:
    is_finite = abs(number) <= _LARGEST_FLOAT
    return make(values, FLOAT, bits_of_float(number)) if is_finite else fail(values, NO_NUMBER)


@kernel
def copy(values: Values, at: int) -> int:
    """Append a value, as an item of the list or map that is being made."""
    place = len(values.cells)
    values.cells.extend(values.cells, at, values.cells[at].width)
    values.cells[place].is_key = False
    return place


@kernel
def close(values: Values, head: int, count: int) -> int:
    """End the list or map that starts here, after this many items."""
    make(values, MAP_END if values.cells[head].kind == MAP else LIST_END, 0)
    values.cells[head].width, values.cells[head].value = len(values.cells) - head, count
    return head


@kernel
def close_nested(values: Values, head: int, count: int) -> int:
    """As `close`, where the items may be lists or maps. It fails if they are too deep."""
    close(values, head, count)
    at, depth = head, 0
    while at < len(values.cells) and values.cells[head].width > count + 2 * _MOST_DEPTH:
        kind = values.cells[at].kind
        depth += int(kind == LIST or kind == MAP) - int(kind >= LIST_END)
        if depth > _MOST_DEPTH:
            return fail(values, PAST_LIMIT)
        at += values.cells[at].width if kind >= NODE else 1
    return head


@kernel
def is_number(cell: Value) -> bool:
    return cell.kind == INTEGER or cell.kind == FLOAT


@kernel
def float_of(cell: Value) -> float:
    return float_from_bits(cell.value) if cell.kind == FLOAT else float(cell.value)


@kernel
def truth_of(cell: Value) -> int:
    return cell.value if cell.kind == BOOLEAN else UNKNOWN


@kernel
def is_text(cell: Value) -> bool:
    return cell.kind == TEXT or SYMBOL <= cell.kind <= MADE


@kernel
def is_id(cell: Value) -> bool:
    return EDGE_ID <= cell.kind <= MADE_ID


@kernel
def is_made(cell: Value) -> bool:
    return cell.kind == MADE or cell.kind == MADE_ID


@kernel
def text_of(values: Values, store: Store, cell: Value) -> tuple[Vec[Byte], int, int]:
    """Where the bytes of a text or of a node's id are: their array, start and length."""
    if is_made(cell):
        return values.text, cell.value >> 32, cell.value & LOW_HALF
    names = store.symbols if cell.kind == SYMBOL else store.strings
    names = store.node_ids if cell.kind == ID or cell.kind == NODE else names
    start, length = interner.span_of(names, cell.value)
    return names.data, start, length


@kernel
def make_text(values: Values, data: Vec[Byte], start: int, length: int) -> int:
    at = len(values.text) - PADDING
    values.text.resize(at + length + PADDING)
    values.text.copy(at, data, start, length)
    return make(values, MADE, at << 32 | length)


@kernel
def item_of(values: Values, items: int, index: int) -> int:
    """The cell of a list's item, or of the end mark if `index` is the list's length."""
    cells, at = values.cells, items + 1
    if cells[items].width == cells[items].value + 2:
        return at + index
    spend(values, index)
    for _ in range(index):
        at += cells[at].width
    return at


@kernel
def is_list(values: Values, at: int) -> bool:
    return values.cells[at].kind == LIST
