"""Project matches to JSON rows, and consolidate each step's changes: sum the signs of equal rows.

Invariant: no row has both signs in one step. The rows of a step that can only add, or only remove,
go straight to the text. The rows of any other step are pending in a table until the step ends.
Cost: linear in the text of the rows.
"""

from fyke.events import NO_TIME
from fyke.expressions import json_text
from fyke.expressions.evaluation import bare_node, value_of
from fyke.expressions.instructions import Code, Program
from fyke.expressions.json_text import CLOSE_OBJECT, COMMA, word, write_bytes, write_word
from fyke.expressions.values import BYTES_PER_CELL, check_row_size
from fyke.native import (
    Byte,
    Int32,
    Struct,
    Vec,
    entry,
    inlined,
    interner,
    intmap,
    kernel,
    noinline,
    shared,
    struct,
)
from fyke.native.digits import write_int
from fyke.native.interner import PADDING
from fyke.native.intmap import IntMap
from fyke.native.machine import capped_product
from fyke.runtime.metering import TooManyRowsError, budgets_for
from fyke.store.model import LogRecord, Store, phase_of
from fyke.views.matches import Matches

_SEQ, _CLOCK, _DIFF, _ROW = map(word, ['{"seq":', '"clock":', '"diff":', '"row":'])
_EXPIRED, _TRUE, _END_CHANGE = map(word, ['"expired', '":true,', "},"])
_OPEN_OBJECT = ord("{")
_AHEAD = 4  # Matches. Writing this many outlasts a cache miss.
_FEW_PENDING = 8  # Most steps have so few rows that comparing them beats hashing them.
_MOST_KEPT = 1 << 16  # Bytes. A larger table of pending rows is freed after its step.


@struct
class Column(Struct):
    # The range of `Output.names` that holds the JSON key to write before the value.
    name_start: Int32
    name_length: Int32
    code: Code


@struct
class Pending(Struct):
    start: int  # A range of `Output.pending_text`.
    length: int
    diff: int
    by_clock: int  # The part of `diff` that the move of the clock caused.


@struct
class Output(Struct):
    """A query's columns, and the JSON written so far. Each item of it ends in a comma."""

    columns: Vec[Column]
    names: Vec[Byte]
    node_places: Vec[Int32]  # Where a match has the nodes that are columns by themselves.
    program: Program

    text: Vec[Byte]
    ends: Vec[int]
    seqs: Vec[int]
    added: int
    removed: int
    work_left: int  # A listing pauses between two rows when this runs out.

    # The step that is being written.
    seq: int
    clock: int
    phase: int
    phase_matches: int
    added_before: int
    removed_before: int
    most_matches: int  # The matches allowed for each budget that a phase has.
    most_phase_matches: int
    row: Vec[Byte]
    # The text before the row in the latest change. The next change can often reuse it.
    head: Vec[Byte]
    head_seq: int
    head_diff: int
    head_expired: bool
    pending: Vec[Pending]
    pending_text: Vec[Byte]  # It ends in padding.
    places: IntMap  # From a hash of each of the first pending rows to its index, plus one.


@kernel
def _write_row(
    output: Output, store: Store, elements: Vec[Int32], match: int, stamp: int, text: Vec[Byte]
) -> None:
    program, begun = output.program, len(text)
    text.push(_OPEN_OBJECT)
    for number in range(len(output.columns)):
        column = output.columns[number]
        write_bytes(text, output.names, column.name_start, column.name_length)
        node = bare_node(program, column.code, elements, match)
        if node != 0:
            start, length = interner.span_of(store.node_ids, node)
            json_text.write_string(text, store.node_ids.data, start, length)
        else:
            value = value_of(program, column.code, store, elements, match, stamp)
            json_text.write_value(text, program.values, store, value)
            check_row_size(len(text) - begun)
    text.push(CLOSE_OBJECT)


@kernel
def project(output: Output, store: Store, elements: Vec[Int32], match: int, stamp: int) -> None:
    """Write a row into `output.row`, from a match or from the values in the program's slots."""
    output.row.truncate(0)
    _write_row(output, store, elements, match, stamp, output.row)


@kernel
def _write_member(text: Vec[Byte], name: int, value: int) -> None:
    write_word(text, name)
    write_int(text, value)
    text.push(COMMA)


@noinline
def _draft_head(output: Output, diff: int, expired: bool) -> None:
    head = output.head
    head.clear()
    _write_member(head, _SEQ, output.seq)
    if output.clock != NO_TIME:
        _write_member(head, _CLOCK, output.clock)
    _write_member(head, _DIFF, diff)
    if expired:
        write_word(head, _EXPIRED)
        write_word(head, _TRUE)
    write_word(head, _ROW)
    head.stretch(len(head) + PADDING)
    output.head_seq, output.head_diff, output.head_expired = output.seq, diff, expired


@inlined
def _open_change(output: Output, diff: int, expired: bool) -> None:
    if output.head_seq != output.seq or output.head_diff != diff or output.head_expired != expired:
        _draft_head(output, diff, expired)
    write_bytes(output.text, output.head, 0, len(output.head) - PADDING)


@inlined
def _close_change(output: Output, diff: int) -> None:
    write_word(output.text, _END_CHANGE)
    output.ends.push(len(output.text))
    output.seqs.push(output.seq)
    output.added += max(diff, 0)
    output.removed += max(-diff, 0)


@kernel
def _write_change(
    output: Output, data: Vec[Byte], start: int, length: int, diff: int, expired: bool
) -> None:
    _open_change(output, diff, expired)
    output.text.extend(data, start, length)
    _close_change(output, diff)


@inlined
def _is_row(output: Output, place: int, length: int) -> bool:
    pending = output.pending[place]
    return pending.length == length and (
        interner.order_bytes(output.pending_text, pending.start, length, output.row, 0, length) == 0
    )


@noinline
def _look_up_row(output: Output, length: int) -> int:
    """As `_place_of_row`, through a hash table, which this first brings up to date."""
    places = output.places
    for place in range(places.count, len(output.pending)):
        pending = output.pending[place]
        intmap.add(
            places, interner.key_of(output.pending_text, pending.start, pending.length), place + 1
        )
    key = interner.key_of(output.row, 0, length)
    at = intmap.probe(places, key, intmap.home(places, key))
    while places.slots[at].value != 0 and not _is_row(output, places.slots[at].value - 1, length):
        at = intmap.probe(places, key, at + 1)
    return places.slots[at].value - 1


@inlined
def _place_of_row(output: Output, length: int) -> int:
    """Return the index of `output.row` among the pending rows, or -1."""
    if len(output.pending) > _FEW_PENDING:
        return _look_up_row(output, length)
    place = len(output.pending) - 1
    while place >= 0 and not _is_row(output, place, length):
        place -= 1
    return place


@kernel
def defer_row(output: Output, diff: int, by_clock: bool) -> None:
    text, length = output.pending_text, len(output.row)
    output.row.stretch(length + PADDING)
    place = _place_of_row(output, length)
    if place < 0:
        place, added = len(output.pending), output.pending.add()
        added.start, added.length = max(0, len(text) - PADDING), length
        text.stretch(added.start)
        text.extend(output.row, 0, length + PADDING)
    output.pending[place].diff += diff
    output.pending[place].by_clock += diff * by_clock


@shared
def end_step(output: Output) -> None:
    """Write the pending rows, retractions first, so that an altered row reads as old, then new."""
    text = output.pending_text
    for sign in range(-1, 2, 2):
        for at in range(len(output.pending)):
            pending = output.pending[at]
            if pending.diff * sign > 0:
                start, length = pending.start, pending.length
                expired = min(0, max(pending.diff, pending.by_clock))
                if expired != 0:
                    _write_change(output, text, start, length, expired, True)
                if expired != pending.diff:
                    _write_change(output, text, start, length, pending.diff - expired, False)
    if output.places.count != 0:
        intmap.remove_all(output.places)
    if len(text) > _MOST_KEPT:
        text.free()
        output.pending.free()
    text.clear()
    output.pending.clear()


@kernel
def enter_phase(output: Output, record: LogRecord) -> None:
    if record.seq != output.seq:
        end_step(output)
        output.seq = output.program.seq = record.seq
        output.clock = record.clock
        output.added_before, output.removed_before = output.added, output.removed
    if phase_of(record) != output.phase:
        output.phase, output.phase_matches = phase_of(record), 0
        output.most_phase_matches = output.most_matches


@kernel
def list_row(output: Output) -> None:
    output.text.extend(output.row, 0, len(output.row))
    output.text.push(COMMA)
    output.ends.push(len(output.text))
    output.work_left -= 1 + len(output.row) // BYTES_PER_CELL


@entry
def list_matches(
    output: Output, store: Store, matches: Matches, stamp: int, first: int, stop: int
) -> int:
    """List matches `first` to `stop` as rows. Return the match to resume at after a pause."""
    while first < stop and output.work_left > 0:
        project(output, store, matches.elements, matches.found[first].start, stamp)
        list_row(output)
        first += 1
    return first


@noinline
def _check_matches(output: Output, store: Store) -> None:
    output.most_phase_matches = capped_product(
        output.most_matches, budgets_for(store, output.phase)
    )
    if output.phase_matches > output.most_phase_matches:
        raise TooManyRowsError


@shared
def write_match(output: Output, store: Store, matches: Matches, index: int) -> None:
    found = matches.found[index]
    record = store.log[found.stamp - (found.diff > 0)]
    enter_phase(output, record)
    output.phase_matches += 1
    if output.phase_matches > output.most_phase_matches:
        _check_matches(output, store)
    if found.two_way or record.two_phase:
        project(output, store, matches.elements, found.start, found.stamp)
        defer_row(output, found.diff, record.by_clock)
    else:
        _open_change(output, found.diff, record.by_clock and found.diff < 0)
        _write_row(output, store, matches.elements, found.start, found.stamp, output.text)
        _close_change(output, found.diff)


@inlined
def _prefetch_ids(output: Output, store: Store, matches: Matches, index: int) -> None:
    """Start loading the node ids of the matches a little after this one, in two stages."""
    last, ids = len(matches.found) - 1, store.node_ids
    far = matches.found[min(index + 2 * _AHEAD, last)].start
    near = matches.found[min(index + _AHEAD, last)].start
    for at in range(len(output.node_places)):
        ids.strings.prefetch(matches.elements[far + output.node_places[at]])
        ids.data.prefetch(8 * ids.strings[matches.elements[near + output.node_places[at]]].word)


@entry
def write_rows(output: Output, store: Store, matches: Matches, last: bool) -> None:
    """Write the changes of some matches. Their final step stays open unless they are the `last`."""
    for index in range(len(matches.found)):
        _prefetch_ids(output, store, matches, index)
        write_match(output, store, matches, index)
    if last:
        end_step(output)


@entry
def consolidate_rows(output: Output, text: Vec[Byte], ends: Vec[int], diff: int) -> None:
    """Add `diff` copies of rows that are already JSON to the current step. A zero ends the step."""
    start = 0
    for index in range(len(ends)):
        output.row.clear()
        output.row.extend(text, start, ends[index] - 1 - start)
        defer_row(output, diff, False)
        start = ends[index]
    if diff == 0:
        end_step(output)
