"""Filter and project matches, or other rows, into rows of a `Shape`: conditions, keys and values.

Invariant: a row has the phase of the input that caused it, so rows leave in order of phase.
Cost: the shape's expressions, once for each match, row or unnested item.
"""

from collections.abc import Sequence

from fyke.events.msgpack import LIST, NULL
from fyke.expressions.compiler import Compiler
from fyke.expressions.evaluation import bare_node, evaluate, holds, value_of
from fyke.expressions.instructions import Code, Program
from fyke.flow.deltas import Deltas, add_row, check_copies, take_cause
from fyke.flow.packing import COMPARED, WHOLE, load_row, pack, pack_node
from fyke.language.plan.matcher_plan import Variable
from fyke.language.plan.physical import Shape
from fyke.language.syntax import Expression
from fyke.native import Int32, Struct, Vec, entry, kernel, struct
from fyke.runtime.metering import NO_PHASE
from fyke.store import Vocabulary
from fyke.store.model import Store, phase_of
from fyke.views.matches import Matches


@struct
class Column(Struct):
    code: Code
    form: int


@struct
class Shaper(Struct):
    program: Program
    condition: Code
    columns: Vec[Column]
    keys: int  # How many of the first columns make up the key.
    # The list to unnest, if there is one. Each item goes into the slot after the row's.
    items: Code
    item_slot: int
    taken: int  # Where to resume in the input after a pause.


def shaper_for(
    shape: Shape,
    vocabulary: Vocabulary,
    *,
    match: Sequence[Variable] = (),
    row: Sequence[str] = (),
    unnest: tuple[str, Expression] | None = None,
) -> Shaper:
    shaper = Shaper(keys=len(shape.keys), item_slot=len(row))
    compiler = Compiler(shaper.program, vocabulary, [*row, unnest[0]] if unnest else row)
    shaper.condition = compiler.compile(shape.conditions, match)
    shaper.items = compiler.compile([unnest[1]] if unnest else [])
    for key in shape.keys:
        shaper.columns.push(Column(compiler.compile([key.value], match), key.form))
    for value in shape.values.values():
        shaper.columns.push(Column(compiler.compile([value], match), WHOLE))
    return shaper


@kernel
def _note_step(shaper: Shaper, store: Store, out: Deltas) -> None:
    shaper.program.seq = store.seq if out.cause.phase == NO_PHASE else out.cause.phase >> 1


@kernel
def _shape(
    shaper: Shaper, store: Store, elements: Vec[Int32], match: int, stamp: int, out: Deltas
) -> None:
    program, key_length = shaper.program, 0
    if holds(program, shaper.condition, store, elements, match, stamp):
        for number in range(len(shaper.columns)):
            column = shaper.columns[number]
            node = bare_node(program, column.code, elements, match)
            if node != 0 and column.form != COMPARED:
                pack_node(out.row, node, column.form)
            else:
                value = value_of(program, column.code, store, elements, match, stamp)
                pack(out.row, program.values, store, value, column.form)
            key_length = len(out.row) if number < shaper.keys else key_length
        check_copies(abs(out.cause.diff))
        add_row(out, store, key_length, out.cause.diff)


@entry
def shape_matches(shaper: Shaper, store: Store, matches: Matches, out: Deltas) -> bool:
    """Make a row of each match. Return True when done, and False after a pause."""
    while shaper.taken < len(matches.found):
        if out.work_left <= 0:
            return False
        found = matches.found[shaper.taken]
        shaper.taken += 1
        if found.diff == 0:
            take_cause(out, NO_PHASE, 0, found.weight)
        else:
            record = found.stamp - (found.diff > 0)
            take_cause(out, phase_of(store.log[record]), record, found.diff * found.weight)
        _note_step(shaper, store, out)
        _shape(shaper, store, matches.elements, found.start, found.stamp, out)
    shaper.taken = 0
    return True


@kernel
def _shape_row(shaper: Shaper, store: Store, out: Deltas) -> None:
    """Shape the row that is loaded, once for each item of any list that it unnests."""
    program, cells, none = shaper.program, shaper.program.values.cells, shaper.program.slots
    if shaper.items.first == shaper.items.stop:
        _shape(shaper, store, none, 0, 0, out)
        return
    at = evaluate(program, shaper.items, store, none, 0, 0)
    program.kept_cells, program.kept_text = len(cells), len(program.values.text)
    count = cells[at].value if cells[at].kind == LIST else int(cells[at].kind != NULL)
    at += cells[at].kind == LIST
    for _ in range(count):
        program.slots[shaper.item_slot] = at
        _shape(shaper, store, none, 0, 0, out)
        at += cells[at].width


@entry
def shape_rows(shaper: Shaper, store: Store, rows: Deltas, out: Deltas) -> bool:
    """Reshape each input row. Return True when done, and False after a pause."""
    while shaper.taken < len(rows.items):
        if out.work_left <= 0:
            return False
        delta = rows.items[shaper.taken]
        shaper.taken += 1
        if delta.diff != 0:
            take_cause(out, delta.phase, delta.record, delta.diff)
            _note_step(shaper, store, out)
            load_row(shaper.program, rows.data, delta.start, delta.length)
            _shape_row(shaper, store, out)
    shaper.taken = 0
    return True
