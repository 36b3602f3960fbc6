"""How to run each C++ peer on one query, and how far to trust what it prints.

No peer's time covers loading the graph, building a first index or finding the first matches.
"""

import math
import os
import re
import signal
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.engines import Counts
from benchmarks.metered import metered, printed_peak_bytes
from benchmarks.subgraph import conversions

# For a whole process. The slowest that finishes on these workloads needs a fraction of this.
PATIENCE_SECONDS = 120
# A peer is stopped at this multiple of the best time so far, rounded up as the flags require.
MARGIN = 1.25
OUTRUN = "outrun"


@dataclass(frozen=True)
class Program:
    name: str
    arguments: str
    time: str  # A pattern for the stream's time. If it occurs more than once, the sum is taken.
    unit_seconds: float
    counts: tuple[str, ...]  # Patterns for the positive and the negative count, or for their sum.
    convert_data: Callable[[Path, Path], Path] = conversions.unchanged
    convert_query: Callable[[Path, Path], Path] = conversions.unchanged
    tolerance: float = 0.0
    cut_short: str | None = None  # What it prints on reaching its `{limit}`.
    stream_begins: str | None = None  # What it prints then, if it has no flag for a limit.
    edge_labels: bool = True


_CSM_COUNTS = (r"(\d+) positive matches", r"(\d+) negative matches")
_CSM_ARGUMENTS = (
    "-d {graph} -u {stream} -q {query} --time-limit {limit} "
    "--report-initial off --print-prep off --print-enum off"
)

# Times parsing the stream and two directed updates an edge, but drops labels not in the query.
SYMBI = Program(
    "SymBi",
    "{graph} {stream} {query}",
    r"Query Process: (\S+)ms",
    1e-3,
    (r"numMatches: (\d+)",),
    conversions.both_directions,
    conversions.symbi_query,
    tolerance=0.01,  # It miscounts some deletions by less. More would mean another fault.
)
# The two that must finish come first, so that their times limit the rest.
PROGRAMS = (
    SYMBI,
    # Times its own index only. Its limit also covers an untimed rebuild, so it cannot be tight.
    Program(
        "RapidFlow",
        f"-d {{graph}} -u {{stream}} -q {{query}} -num MAX -time_limit {PATIENCE_SECONDS * 2}",
        r"Query time \(seconds\): (\S+)",
        1.0,
        (r"Result count: (\d+)",),
    ),
    # Times every update of the whole graph and of its neighbour-label counts, and no parsing.
    Program(
        "NewSP",
        _CSM_ARGUMENTS,
        r"#Time: (\S+)",
        1e-6,
        _CSM_COUNTS,
        convert_query=conversions.alone_in_folder,
        cut_short="Timeout",
    ),
    # Times every update of the whole graph, and no parsing.
    Program(
        "Graphflow",
        f"{_CSM_ARGUMENTS} -a graphflow",
        r"Incremental Matching: (\S+)ms",
        1e-3,
        _CSM_COUNTS,
        cut_short="Timeout",
    ),
    # Processor time, without parsing, of the updates whose ends both have labels in the query.
    Program(
        "CaLiG",
        "-d {graph} -s {stream} -q {query}",
        r"(?:update|search) time: (\S+)ms",
        1e-3,
        (r"added matches: (-?\d+)", r"deleted matches: (-?\d+)"),
        conversions.without_edge_labels,
        conversions.without_edge_labels,
        stream_begins="Start updating",
        edge_labels=False,
    ),
)


def run(
    program: Program, path: Path, files: dict[str, Path], expected: Counts, best: float | None
) -> dict:
    """Either `seconds` and `peak_bytes`, or a `fault`. `best` is the time to beat, if any."""
    limit = math.ceil(best * MARGIN) if best else PATIENCE_SECONDS
    arguments = [word.format(**files, limit=limit) for word in program.arguments.split()]
    stream_begins = program.stream_begins if best else None
    status, printed, stopped = _execute([path, *arguments], stream_begins, limit)
    times = re.findall(program.time, printed)
    counts = [re.search(pattern, printed) for pattern in program.counts]
    if program.cut_short and program.cut_short in printed:
        return {"fault": OUTRUN if best else "timed out"}
    # One that has answered may be stopped while it frees its memory, and its time still counts.
    if not times or not all(counts) or (status != 0 and stopped != OUTRUN):
        return {"fault": stopped or "crashed"}
    found = [int(count[1]) for count in counts]
    wanted = expected if len(found) == len(expected) else [sum(expected)]
    if any(abs(a - b) > program.tolerance * b for a, b in zip(found, wanted, strict=True)):
        return {"fault": "miscounted", "found": found}
    seconds = sum(map(float, times)) * program.unit_seconds
    return {"seconds": seconds, "peak_bytes": None if stopped else printed_peak_bytes(printed)}


def _execute(
    command: list[object], stream_begins: str | None, limit: int
) -> tuple[int, str, str | None]:
    """The exit status, all that was printed, and why it was stopped, if it was."""
    lines, timers, reasons = [], [], []

    def kill() -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    def stop_after(seconds: int, reason: str) -> None:
        timers.append(threading.Timer(seconds, lambda: (reasons.append(reason), kill())))
        timers[-1].start()

    with subprocess.Popen(
        metered(command),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        process_group=0,
    ) as process:
        try:
            stop_after(PATIENCE_SECONDS, "timed out")
            for line in process.stdout:
                lines.append(line)
                if stream_begins and stream_begins in line:
                    stop_after(limit, OUTRUN)
        except BaseException:
            kill()  # In a group of its own, it does not hear Ctrl-C.
            raise
        finally:
            for timer in timers:
                timer.cancel()
    return process.returncode, "".join(lines), reasons[0] if reasons else None
