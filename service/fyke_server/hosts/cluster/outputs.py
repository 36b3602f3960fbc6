"""What a shard's queries give, and what its next owner needs to go on from there."""

from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from fyke.rows import ChangeBlock
from fyke_server.graph.state import State
from fyke_server.storage.entries import Suspended


class Standing(Struct, array_like=True):
    """What only a query's owner knows of it, since it does not follow from the log."""

    query_id: str
    counts: dict[str, int]
    suspension: Suspended | None
    routes: list[tuple[str, bool]]  # The sinks that have had its first rows, and their `on_enter`.

    @classmethod
    def of(cls, state: State, name: str) -> "Standing":
        query, counts = state.queries[name], state.queries.counts(name)
        return cls(query.query_id, counts, query.suspension, state.sinks.routes_of(name))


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


class Packed(NamedTuple):
    """Some records of one query for a sink, as JSON Lines."""

    sink: str
    key: str
    lines: bytes


@dataclass
class Output:
    """What one shard has of one graph, from its last commit up to an offset of the log."""

    offset: int = 0
    changes: list[Changes] = field(default_factory=list)
    parcels: list[Packed] = field(default_factory=list)
    standings: dict[str, Standing | None] = field(default_factory=dict)  # None if it was dropped.
    custody: Custody | None = None

    def __bool__(self) -> bool:
        """Whether there is more to it than progress."""
        return bool(self.changes or self.parcels or self.standings or self.custody)

    def extend(self, later: "Output") -> None:
        self.offset, self.custody = max(self.offset, later.offset), later.custody or self.custody
        self.changes += later.changes
        self.parcels += later.parcels
        self.standings |= later.standings

    def size(self) -> int:
        texts = sum(len(each.block.text) for each in self.changes)
        return texts + sum(len(each.lines) for each in self.parcels)


@dataclass
class Holding:
    """One shard's queries of one graph, as of an offset of the log."""

    offset: int = 0
    standings: dict[str, Standing] = field(default_factory=dict)
    changes: list[Changes] = field(default_factory=list)
    floor: int = 0  # Those are all the changes after this step,
    floors: dict[str, int] = field(default_factory=dict)  # or after this, by the query's name.
    custody: Custody = field(default_factory=Custody)  # Its last owner's.
    deadly: set[str] = field(default_factory=set)
