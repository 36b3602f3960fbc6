"""What a shard's queries give, and what its next owner needs to go on from there."""

from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from fyke.rows import ChangeBlock
from fyke_server.graph.commands import Suspend
from fyke_server.graph.machine import StateMachine
from fyke_server.storage.protocols import KeyPage, Route, SinkRecords


class Standing(Struct, array_like=True):
    """What only a query's owner knows of it, since it does not follow from the log."""

    query_id: str
    counts: dict[str, int]
    suspension: Suspend | None
    routes: list[Route]
    floor: int = 0  # Subscribers can resume only after this step, such as one at which it resumed.

    @classmethod
    def of(cls, state: StateMachine, name: str) -> "Standing":
        query, counts = state.queries[name], state.queries.counts(name)
        routes = list(state.sinks.routes.get(name, {}).values())
        return cls(query.query_id, counts, query.suspension, routes, state.history.feed(name).floor)


class Custody(Struct, array_like=True):
    """Which process runs a shard's queries of one graph, and what is known against them."""

    url: str = ""
    process: str = ""  # Empty once it has stopped in good order.
    deadly: list[str] = []  # The ids of queries that are to be suspended, and never built.
    is_screened: bool = True  # Until it is, only a dry run has the queries.
    suspects: tuple[str, ...] = ()  # Those that have been at work in it for a while,
    deaths: int = 0  # and how many members in a row have died with them so.


class Changes(NamedTuple):
    query_id: str
    time: float
    block: ChangeBlock


@dataclass
class Output:
    """What one shard has of one graph, from its last commit up to an offset of the log."""

    offset: int = 0
    changes: list[Changes] = field(default_factory=list)
    parcels: list[SinkRecords] = field(default_factory=list)
    standings: dict[str, Standing | None] = field(default_factory=dict)  # None if it was dropped.
    key_pages: dict[KeyPage, bytes | None] = field(default_factory=dict)
    custody: Custody | None = None

    def __bool__(self) -> bool:
        """Whether there is more to it than progress."""
        return bool(
            self.changes or self.parcels or self.standings or self.key_pages or self.custody
        )

    def extend(self, later: "Output") -> None:
        self.offset, self.custody = max(self.offset, later.offset), later.custody or self.custody
        self.changes += later.changes
        self.parcels += later.parcels
        self.standings |= later.standings
        self.key_pages |= later.key_pages

    def size(self) -> int:
        texts = sum(len(each.block.text) for each in self.changes)
        texts += sum(len(page or b"") for page in self.key_pages.values())
        return texts + sum(len(each.lines) for each in self.parcels)


@dataclass
class Holding:
    """One shard's queries of one graph, as of an offset of the log."""

    offset: int = 0
    standings: dict[str, Standing] = field(default_factory=dict)
    changes: list[Changes] = field(default_factory=list)
    floor: int = 0  # Those are all the changes after this step.
    key_pages: dict[KeyPage, bytes] = field(default_factory=dict)
    custody: Custody = field(default_factory=Custody)  # Its last owner's.
    deadly: set[str] = field(default_factory=set)
