"""The tasks and matches that a simulation has yet to report, for one step or for a listing."""

from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.views.matches import COUNT, IGNORE, Matches, add_count, must_pause, open_match

# What the rows are: pairs, the edges of the result graph, or perfect subgraphs.
PAIRS, EDGES, SUBGRAPHS = range(3)


@struct
class Task(Struct):
    """A node whose rows are to be computed: all of them, or those of one route."""

    route: Int32
    node: Int32


@struct
class Report(Struct):
    kind: int
    # For pairs and subgraphs, each column's role. For edges, each pattern edge's first route.
    columns: Vec[Int32]

    before: int  # The stamps that the step lies between.
    after: int
    # Whether every role had a node before the step, and has after it. If not, there are no rows.
    was_whole: bool
    is_whole: bool
    listing: bool

    tasks: Vec[Task]
    tasks_done: int
    # Matches that are computed but not yet flushed. Each is its sign, its length and its numbers.
    buffer: Vec[Int32]
    flushed: int


@kernel
def add_task(report: Report, route: int, node: int) -> None:
    task = report.tasks.add()
    task.route, task.node = route, node


@kernel
def open_row(report: Report, diff: int, length: int) -> None:
    """Begin a match, whose numbers the caller then appends to `buffer`."""
    report.buffer.push(0 if report.listing else diff)
    report.buffer.push(length)


@kernel
def flush(report: Report, matches: Matches) -> bool:
    """Move the buffer's matches into `matches`, and return whether there was room for them all."""
    buffer = report.buffer
    # Different subgraphs can give equal rows, which then cancel. No other rows can.
    two_way = report.kind == SUBGRAPHS and not report.listing
    while report.flushed < len(buffer):
        if must_pause(matches):
            return False
        diff, length = buffer[report.flushed], buffer[report.flushed + 1]
        if matches.wanted == COUNT and not two_way:
            add_count(matches, 1, diff)
        elif matches.wanted != IGNORE:
            open_match(matches, report.before if diff < 0 else report.after, diff, two_way)
            matches.elements.extend(buffer, report.flushed + 2, length)
        report.flushed += 2 + length
    buffer.clear()
    report.flushed = 0
    return True
