"""The interface between the engine and a matcher.

Work comes in slices. Each call does as much as its `Matches` buffer allows, and returns whether it
has finished. The store may apply more events between two slices of a build or of a listing. Those
calls are therefore given their pinned stamp each time, and must keep no position in the store.
"""

import weakref
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from fyke.expressions.failures import Failure
from fyke.language.paths import Path
from fyke.runtime.metering import Meter
from fyke.runtime.workers import WorkerPool
from fyke.store import Graph, Vocabulary
from fyke.store.model import Store
from fyke.views.matches import Matches
from fyke.views.view import View

Nodes = Collection[int] | NDArray[np.integer[Any]]


class BackgroundTask(Protocol):
    def work(self) -> None:
        """Do a little work between two slices of steps, on the engine's own thread."""


@dataclass(frozen=True)
class Runtime:
    """The threads and background tasks that all matchers of one engine share."""

    workers: WorkerPool = field(default_factory=WorkerPool)
    background_tasks: weakref.WeakSet[BackgroundTask] = field(default_factory=weakref.WeakSet)


class Context(NamedTuple):
    """Everything that a matcher's constructor needs beside its plan."""

    graph: Graph
    runtime: Runtime
    vocabulary: Vocabulary
    meter: Meter
    once: bool  # Whether the matcher will be built and listed, and never advanced.
    weighs: bool = False  # Whether equal matches may be reported as one, with a weight.

    @property
    def store(self) -> Store:
        return self.graph.store

    @property
    def most_marks(self) -> int:
        return self.meter.budget.marks


class Listing(Protocol):
    def read(self, stamp: int, matches: Matches) -> bool:
        """Report more of the matches that held when the listing began."""


class Matcher(Protocol):
    # The kinds of log record that can concern the matcher, as the store's bits.
    change_mask: int

    def build(self, stamp: int, matches: Matches) -> bool:
        """Index the graph as of a stamp, from scratch, without reporting any match."""

    def start(self, stamp: int) -> None:
        """Prepare to walk the log from this stamp, which the matcher has already reached."""

    def advance(self, stop: int, matches: Matches) -> bool:
        """Walk on toward a stamp, and report each match that a change makes or ends."""

    def next_change(self) -> int:
        """When paused or stopped, return the stamp of a change in the first unfinished step."""

    def listing(self) -> Listing:
        """Begin to list the current matches. Later changes do not affect the listing."""

    def failures(self) -> int:
        """Count the evaluations of conditions that have failed, as by a division by zero."""

    def last_failure(self) -> Failure | None: ...

    def explain(self) -> dict[str, Any]: ...

    def memory_bytes(self) -> int: ...


class LooksUp(Matcher, Protocol):
    """A matcher that obeys `Plan.demanded`, and answers the look-ups that come with its buffer."""

    @property
    def view(self) -> View: ...


class Evidence(Protocol):
    """The nodes and edges of a witness, which a matcher adds to. `fyke.witness` implements it."""

    nodes: dict[int, None]  # The nodes so far, in the order in which they were added.
    truncated: bool  # Whether a limit has stopped the witness from growing.

    def node_named(self, name: object) -> int:
        """Return the number of the node with this id, or zero. An integer stands for its text."""

    def name_of(self, node: int) -> str: ...

    def add(self, nodes: Iterable[int], edges: Iterable[int] = ()) -> None: ...

    def walk(self, path: Path, source: int, targets: Nodes) -> int:
        """Add a shortest walk to any target. Return where it ends, or zero if there is none."""

    def add_edges(self, hop: Path, sources: Nodes, targets: Nodes) -> None:
        """Add every edge by which one hop leads from a source to a target."""


class ProcedureMatcher(Matcher, Protocol):
    def witness_match(self, node: int, evidence: Evidence) -> None:
        """Add the elements that prove the current match whose first column is this node."""


@runtime_checkable
class WitnessesRows(Protocol):
    """A matcher that can prove a row from its own state, so that the query need not run again."""

    def witness_row(self, row: dict[str, Any], evidence: Evidence) -> bool:
        """Add the elements that prove a row, and return whether it is a current row."""
