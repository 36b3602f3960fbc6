"""Operations on lists, and the loops of list comprehensions and of `reduce`.

Invariant: making a list past `MAX_VALUE_ITEMS` or `MAX_VALUE_DEPTH` fails. Between two rounds, a
loop holds only its results so far, or its total, so nothing else that the rounds make piles up.
Cost: linear in the lists, and in what each round makes. Indexing a flat list takes constant time.
"""

from fyke import limits
from fyke.events.msgpack import FLOAT, INTEGER, LIST
from fyke.expressions import instructions as codes
from fyke.expressions.instructions import Instruction, Loop, Program
from fyke.expressions.texts import NO_NUMERAL, read_numeral
from fyke.expressions.values import (
    BAD_ARGUMENT,
    BYTES_PER_CELL,
    FALSE,
    LIST_END,
    MADE,
    NODE,
    PAST_LIMIT,
    TRUE,
    TWO_TO_63,
    UNKNOWN,
    Value,
    Values,
    close,
    close_nested,
    copy,
    fail,
    float_of,
    is_id,
    is_list,
    is_text,
    item_of,
    make,
    refuse,
    spend,
    truth_of,
)
from fyke.native import Int32, Vec, kernel
from fyke.native.interner import PADDING
from fyke.native.machine import LOW_HALF, difference_overflows
from fyke.store.model import Store

_MOST_ITEMS = limits.MAX_VALUE_ITEMS


@kernel
def gather(values: Values, kind: int, stack: Vec[Int32], first: int) -> int:
    """Make a list of the stack's values from this one on, or a map of its keys and values."""
    head, count = make(values, kind, 0), len(stack) - first
    for index in range(count):
        if len(values.cells) - head + values.cells[stack[first + index]].width > _MOST_ITEMS + 1:
            stack.resize(first)
            return fail(values, PAST_LIMIT)
        place = copy(values, stack[first + index])
        values.cells[place].is_key = kind != LIST and index & 1 == 0
    stack.resize(first)
    return close_nested(values, head, count if kind == LIST else count >> 1)


@kernel
def _append_items(values: Values, at: int) -> int:
    """Append a list's items, or any other value itself, and return how many that is."""
    if not is_list(values, at):
        copy(values, at)
        return 1
    values.cells.extend(values.cells, at + 1, values.cells[at].width - 2)
    return values.cells[at].value


@kernel
def join_lists(values: Values, left: int, right: int) -> int:
    if values.cells[left].width + values.cells[right].width > _MOST_ITEMS + 4:
        return fail(values, PAST_LIMIT)
    head = make(values, LIST, 0)
    count = _append_items(values, left)
    return close_nested(values, head, count + _append_items(values, right))


@kernel
def item_at(values: Values, items: int, index: int) -> int:
    count = values.cells[items].value
    index += count if index < 0 else 0
    return item_of(values, items, index) if 0 <= index < count else UNKNOWN


@kernel
def slice_of(values: Values, items: int, low: int, high: int) -> int:
    count = values.cells[items].value
    low = max(0, low + count) if low < 0 else min(low, count)
    high = max(low, high + count if high < 0 else min(high, count))
    head, first = make(values, LIST, 0), item_of(values, items, low)
    values.cells.extend(values.cells, first, item_of(values, items, high) - first)
    return close(values, head, high - low)


@kernel
def range_of(values: Values, first: int, last: int, step: int) -> int:
    if step == 0 or difference_overflows(last, first) or difference_overflows(first, last):
        return fail(values, BAD_ARGUMENT)
    steps = (last - first) // step
    if steps >= _MOST_ITEMS:
        return fail(values, PAST_LIMIT)
    head = make(values, LIST, 0)
    for index in range(steps + 1):
        make(values, INTEGER, first + index * step)
    return close(values, head, max(0, steps + 1))


@kernel
def rearrange(values: Values, code: int, items: int, stack: Vec[Int32]) -> int:
    """Reverse a list, or take every other item of it."""
    first, at = len(stack), items + 1
    for index in range(values.cells[items].value):
        if code == codes.REVERSE or (index & 1 == 1) == (code == codes.ODDS):
            stack.push(at)
        at += values.cells[at].width
    last = len(stack) - 1
    for index in range((len(stack) - first) >> 1 if code == codes.REVERSE else 0):
        stack[first + index], stack[last - index] = stack[last - index], stack[first + index]
    return gather(values, LIST, stack, first)


@kernel
def quantify(values: Values, code: int, truths: int) -> int:
    """Whether any item of a list of truth values is true, or for `SINGLE` exactly one."""
    at, holding, is_open = truths + 1, 0, False
    spend(values, values.cells[truths].value)
    while values.cells[at].kind != LIST_END:
        holding += truth_of(values.cells[at]) == TRUE
        is_open |= truth_of(values.cells[at]) == UNKNOWN
        at += values.cells[at].width
    if holding > (code == codes.SINGLE):
        return TRUE if code == codes.ANY else FALSE
    return UNKNOWN if is_open else holding


@kernel
def is_whole_float(cell: Value) -> bool:
    """Whether a value is a float that equals some 64-bit integer."""
    number = float_of(cell)
    return cell.kind == FLOAT and -TWO_TO_63 <= number < TWO_TO_63 and int(number) == number


@kernel
def _is_odd(values: Values, store: Store, cell: Value) -> bool:
    if is_text(cell) and not is_id(cell) and not cell.is_key:
        return read_numeral(values, store, cell)[0] != NO_NUMERAL
    return is_whole_float(cell)


@kernel
def has_odd_spelling(values: Values, store: Store, at: int) -> bool:
    """Whether a value contains a whole float, or a text that spells an integer but is no id."""
    stop = at + values.cells[at].width
    spend(values, stop - at)
    while at < stop and not _is_odd(values, store, values.cells[at]):
        at += values.cells[at].width if values.cells[at].kind >= NODE else 1
    return at < stop


@kernel
def _is_made_from(cell: Value, first: int) -> bool:
    return cell.kind == MADE and cell.value >> 32 >= first - PADDING


@kernel
def _keep_text(values: Values, first: int, at: int) -> int:
    """Of the text from `first` on, keep what a value needs. Return where the text then stops."""
    cells, text, needed, stop = values.cells, values.text, 0, first
    for part in range(at, at + cells[at].width):
        if _is_made_from(cells[part], first):
            start, length = cells[part].value >> 32, cells[part].value & LOW_HALF
            needed, stop = needed + length, max(stop, start + length + PADDING)
    if stop - first <= 2 * needed:
        return stop
    scratch = len(text)  # The texts may lie in any order, and may be shared.
    for part in range(at, at + cells[at].width):
        if _is_made_from(cells[part], first):
            start, length = cells[part].value >> 32, cells[part].value & LOW_HALF
            cells[part].value = first - PADDING + len(text) - scratch << 32 | length
            text.extend(text, start, length)
    text.copy(first - PADDING, text, scratch, needed)
    return first + needed


@kernel
def _end_round(values: Values, loop: Loop, kept: int) -> int:
    """Free all that the round has made except the value `kept`, and return its new cell."""
    cells, text = values.cells, values.text
    spend(values, len(cells) - loop.stop_cell + (len(text) - loop.stop_text) // BYTES_PER_CELL)
    if kept >= loop.stop_cell:
        width = cells[kept].width
        cells.copy(loop.first_cell, cells, kept, width)
        kept, loop.stop_cell = loop.first_cell, loop.first_cell + width
        loop.stop_text = _keep_text(values, loop.first_text, kept)
    cells.stretch(loop.stop_cell)
    text.stretch(loop.stop_text)
    return kept


@kernel
def run_loop(program: Program, step: Instruction) -> bool:
    """Run an instruction of a loop, and return whether it jumps."""
    values, stack, loops, code = program.values, program.stack, program.loops, step.code
    if code == codes.BEGIN_LOOP:
        items = stack.pop()
        if not is_list(values, items):
            stack.push(refuse(values, items))
            return True
        loop = loops.add()
        loop.at, loop.results = items + 1, len(stack)
        loop.first_cell = loop.stop_cell = len(values.cells)
        loop.first_text = loop.stop_text = len(values.text)
        return False
    loop = loops[len(loops) - 1]
    if code == codes.NEXT_ITEM:
        program.slots[step.variable] = loop.at
        loop.at += values.cells[loop.at].width
        return values.cells[program.slots[step.variable]].kind == LIST_END
    if code == codes.KEEP_TOTAL:
        program.slots[step.variable] = _end_round(values, loop, stack.pop())
    elif code == codes.KEEP_RESULT:
        if len(stack) > loop.results:
            stack.push(_end_round(values, loop, stack.pop()))
        else:
            _end_round(values, loop, UNKNOWN)
        loop.first_cell, loop.first_text = loop.stop_cell, loop.stop_text
    else:
        first = loops.pop().results
        if code == codes.END_LOOP:
            stack.push(gather(values, LIST, stack, first))
    return False
