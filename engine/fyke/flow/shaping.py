"""Make rows of a given shape from matches, or from other rows.

Invariant: a row has the tick of its cause, so rows leave in the order of their ticks.
Cost: the shape's expressions, once for each match, row or unnested item.
"""

from collections.abc import Sequence

from fyke.events.msgpack import LIST, NULL
from fyke.expressions.compiler import Compiler
from fyke.expressions.evaluation import bare_node, evaluate, holds
from fyke.expressions.instructions import Code, Program
from fyke.flow.deltas import FIRST_BUILD, Delta, Deltas, add_row
from fyke.flow.packing import COMPARED, WHOLE, load_row, pack, pack_node
from fyke.language.plan import Variable
from fyke.language.stages import Shape
from fyke.language.syntax import Expression
from fyke.native import Int32, Struct, Vec, entry, kernel, struct
from fyke.native.machine import INT_MAX
from fyke.store import Vocabulary
from fyke.store.model import Store, tick_of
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
    keys: int  # How many of those make the key.
    # The list to unnest, if there is one. Each item goes into the slot after the row's.
    items: Code
    item_slot: int
    cause: Delta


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
                value = evaluate(program, column.code, store, elements, match, stamp)
                pack(out.row, program.values, store, value, column.form)
            key_length = len(out.row) if number < shaper.keys else key_length
        add_row(out, shaper.cause, key_length, shaper.cause.diff)


@entry
def shape_matches(shaper: Shaper, store: Store, matches: Matches, out: Deltas) -> None:
    cause = shaper.cause
    for index in range(len(matches.found)):
        found = matches.found[index]
        cause.tick, cause.diff = FIRST_BUILD, found.weight
        if found.diff != 0:
            cause.change, cause.diff = found.stamp - (found.diff > 0), found.diff * found.weight
            cause.tick = tick_of(store.changes[cause.change])
        _shape(shaper, store, matches.elements, found.start, found.stamp, out)
        out.is_cut |= found.weight == INT_MAX and len(out.items) > 0
        if out.is_cut:
            return


@entry
def shape_rows(shaper: Shaper, store: Store, rows: Deltas, out: Deltas) -> None:
    program, cells, none = shaper.program, shaper.program.values.cells, shaper.program.slots
    for index in range(len(rows.items)):
        shaper.cause = rows.items[index]
        if shaper.cause.diff == 0:
            continue
        load_row(program, rows.data, shaper.cause.start, shaper.cause.length)
        at, count = 0, 1
        if shaper.items.first != shaper.items.stop:
            at = evaluate(program, shaper.items, store, none, 0, 0)
            program.kept_cells, program.kept_text = len(cells), len(program.values.text)
            count = cells[at].value if cells[at].kind == LIST else int(cells[at].kind != NULL)
            at += cells[at].kind == LIST
        for _ in range(count):
            if shaper.item_slot < len(program.slots):
                program.slots[shaper.item_slot] = at
            _shape(shaper, store, none, 0, 0, out)
            at += cells[at].width
            if out.is_cut:
                return
