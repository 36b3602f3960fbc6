"""Assign the matches of a shared scan to its member queries, and write each member's changes.

The members differ in one constant, which each compares with the same value of a match.
Layout: members are sorted by that constant, so the members that one value selects are a range.
Invariant: each member's rows are consolidated separately, as if it had searched alone.
Cost: a binary search for each match, and then linear in the rows.
"""

from collections.abc import Sequence

from fyke import limits
from fyke.events.msgpack import LIST
from fyke.expressions.comparing import order_scalars
from fyke.expressions.compiler import Compiler
from fyke.expressions.evaluation import evaluate
from fyke.expressions.instructions import Code, Program
from fyke.language.plan.matcher_plan import Variable
from fyke.language.syntax import NOWHERE, Constant, Expression, Operator
from fyke.native import Struct, Vec, entry, kernel, struct
from fyke.native.machine import LOW_HALF
from fyke.native.slices import merge_runs
from fyke.rows.consolidation import Output, end_step, write_match
from fyke.store import Vocabulary
from fyke.store.model import Store
from fyke.views.matches import Matches


@struct
class Segment(Struct):
    """One member's part of the output."""

    member: int
    first: int
    stop: int
    text_start: int
    text_stop: int
    added: int
    removed: int


@struct
class Demultiplexer(Struct):
    program: Program
    value: Code
    constants: int  # The cell of the list of the members' constants.
    # Whether a value selects the members whose constants are below it, equal to it and above it.
    takes_lower: bool
    takes_equal: bool
    takes_higher: bool

    most_assignments: int
    kept: Matches
    assignments: Vec[int]  # Each packs a member and the index of a match in `kept`.
    spare: Vec[int]
    segments: Vec[Segment]


def demultiplexer_for(
    operator: Operator,
    constants: Sequence[str | float],
    vocabulary: Vocabulary,
    value: Sequence[Expression] = (),
    match: Sequence[Variable] = (),
) -> Demultiplexer:
    """Compile the members' constants, in order, and any `value` that is read from each match."""
    demux = Demultiplexer(most_assignments=limits.MAX_SHARED_MATCHES)
    compiler = Compiler(demux.program, vocabulary)
    demux.value = compiler.compile(value, match)
    listed = compiler.compile([Constant(NOWHERE, tuple(constants))])
    demux.constants = demux.program.instructions[listed.first].argument
    demux.takes_lower = operator in (Operator.GREATER, Operator.AT_LEAST)
    demux.takes_higher = operator in (Operator.LESS, Operator.AT_MOST)
    demux.takes_equal = operator not in (Operator.GREATER, Operator.LESS)
    return demux


@kernel
def _count_below(demux: Demultiplexer, store: Store, value: int, or_equal: bool) -> int:
    values = demux.program.values
    low, high = 0, values.cells[demux.constants].value
    while low < high:
        middle = (low + high) >> 1
        constant = values.cells[demux.constants + 1 + middle]
        is_below = order_scalars(values, store, constant, values.cells[value]) < or_equal
        low, high = (middle + 1, high) if is_below else (low, middle)
    return low


@kernel
def members_for(demux: Demultiplexer, store: Store, value: int) -> tuple[int, int]:
    """Return the range of the members that a value selects."""
    first, stop = 0, demux.program.values.cells[demux.constants].value
    if not demux.takes_lower:
        first = _count_below(demux, store, value, not demux.takes_equal)
    if not demux.takes_higher:
        stop = _count_below(demux, store, value, demux.takes_equal)
    return first, stop


@entry
def demultiplex(demux: Demultiplexer, store: Store, matches: Matches) -> bool:
    """Assign matches to members. Stop and return False if there are too many assignments."""
    kept, cells, offset = demux.kept, demux.program.values.cells, len(demux.kept.elements)
    kept.elements.extend(matches.elements, 0, len(matches.elements))
    for index in range(len(matches.found)):
        found, match = matches.found[index], len(kept.found)
        kept.found.push(found)
        kept.found[match].start += offset
        at = evaluate(demux.program, demux.value, store, matches.elements, found.start, found.stamp)
        is_list = cells[at].kind == LIST
        for item in range(cells[at].value if is_list else 1):
            first, stop = members_for(demux, store, at + is_list + item)
            for member in range(first, stop):
                demux.assignments.push(member << 32 | match)
        if len(demux.assignments) > demux.most_assignments:
            return False
    return True


@entry
def write_segments(demux: Demultiplexer, output: Output, store: Store) -> None:
    """Write the changes of the assigned matches, as one segment of the output for each member."""
    assignments, at = demux.assignments, 0
    merge_runs(assignments, demux.spare)
    demux.segments.clear()
    output.text.truncate(0)
    output.ends.clear()
    output.seqs.clear()
    while at < len(assignments):
        segment = demux.segments.add()
        segment.member = assignments[at] >> 32
        segment.first, segment.text_start = len(output.ends), len(output.text)
        output.added = output.removed = output.phase = 0
        while at < len(assignments) and assignments[at] >> 32 == segment.member:
            write_match(output, store, demux.kept, assignments[at] & LOW_HALF)
            at += 1
        end_step(output)
        segment.stop, segment.text_stop = len(output.ends), len(output.text)
        segment.added, segment.removed = output.added, output.removed
        for row in range(segment.first, segment.stop):
            output.ends[row] -= segment.text_start
    assignments.clear()
    demux.kept.found.clear()
    demux.kept.elements.clear()
