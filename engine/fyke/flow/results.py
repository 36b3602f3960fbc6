"""The last stage of a flow: store the result, and write its rows and changes as text.

Invariant: the result is the sum of all the signed rows that have reached it.
Cost: a look-up for each row that is kept, and its text for each that is written.
"""

from fyke.flow.deltas import Deltas, row_ahead
from fyke.flow.multisets import Multisets, add_unowned
from fyke.flow.packing import leading_node, load_row
from fyke.native import Struct, entry, inlined, interner, struct
from fyke.native.machine import capped_sum
from fyke.rows import consolidation
from fyke.rows.consolidation import Output
from fyke.store.model import Store


@struct
class Result(Struct):
    rows: Multisets
    total: int


@struct
class Cursor(Struct):
    row: int
    copies: int  # How many copies of that row have been written.


@inlined
def _prefetch(result: Result, store: Store, rows: Deltas, index: int) -> None:
    """Take two later rows one load further toward their counts, and their first nodes' ids."""
    far, near = row_ahead(rows, index, 2), row_ahead(rows, index, 1)
    interner.prefetch(result.rows.distinct, rows.data, far.start, far.length)
    store.node_ids.strings.prefetch(leading_node(rows.data, far.start, far.length))
    result.rows.counts.prefetch(
        interner.guess(result.rows.distinct, rows.data, near.start, near.length)
    )
    interner.prefetch_bytes(store.node_ids, leading_node(rows.data, near.start, near.length))


@entry
def keep_rows(result: Result, output: Output, store: Store, rows: Deltas, writes: bool) -> None:
    """Add rows to the result. If it also `writes` changes, the caller must end the last step."""
    for index in range(len(rows.items)):
        _prefetch(result, store, rows, index)
        delta = rows.items[index]
        if delta.diff == 0:
            continue
        if writes:
            record = store.log[delta.record]
            consolidation.enter_phase(output, record)
            load_row(output.program, rows.data, delta.start, delta.length)
            consolidation.project(output, store, output.program.slots, 0, 0)
            consolidation.defer_row(output, delta.diff, record.by_clock)
        output.phase, output.phase_matches = delta.phase, output.phase_matches + 1
        add_unowned(result.rows, rows.data, delta.start, delta.length, delta.diff)
        result.total = capped_sum(result.total, delta.diff)


@entry
def write_result(output: Output, store: Store, result: Result, cursor: Cursor, most: int) -> bool:
    """Write up to `most` more rows of the result, and return whether it is finished."""
    counts = result.rows.counts
    while cursor.row < len(counts):
        if cursor.copies == counts[cursor.row]:
            cursor.row, cursor.copies = cursor.row + 1, 0
            continue
        if most == 0 or output.work_left <= 0:
            return False
        start, length = interner.span_of(result.rows.distinct, cursor.row)
        load_row(output.program, result.rows.distinct.data, start, length)
        consolidation.project(output, store, output.program.slots, 0, 0)
        consolidation.list_row(output)
        cursor.copies, most = cursor.copies + 1, most - 1
    return True
