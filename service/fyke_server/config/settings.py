"""What an operator can set. `fyke serve` has a flag and a variable for nearly all of it."""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

from fyke import limits
from fyke.limits import Sizes
from fyke_server.names import DEFAULT_GRAPH, graph_folder

if TYPE_CHECKING:
    from fyke_server.ingest.mapping.schema import Mapping

MIB = 1 << 20

LogFormat = Literal["text", "json"]

# The sinks that flags make. No configured sink can have such a name.
CHANGES_SINK, DEAD_LETTER_SINK = "--changes-topic", "--dead-letter-topic"

NO_RETENTION = "none"  # The value of --retain that keeps edges for ever.

_LEAST_READER_MIB = 256
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _memory_mib() -> int:
    """Return the machine's memory, or the container's limit if that is lower."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes) // MIB


@dataclass(frozen=True, kw_only=True)
class Sink:
    """A Kafka topic, or a webhook with the keys that sign its requests."""

    name: str
    topic: str | None = None
    url: str | None = field(default=None, repr=False)
    keys: tuple[bytes, ...] = field(default=(), repr=False)
    on_enter: bool = False
    since: int | Literal["now"] | None = None


class GraphChoice(NamedTuple):
    """Where a source's records go: to the graph that their `field` names, or else to `name`."""

    field: str | None = None
    name: str = DEFAULT_GRAPH


@dataclass(frozen=True, kw_only=True)
class Settings:
    graph: str = DEFAULT_GRAPH  # See `of_graph`.
    host: str = "127.0.0.1"
    port: int = 8000
    data: Path = Path("fyke-data")
    config: Path | None = None
    sinks: tuple[Sink, ...] = ()
    mappings: dict[str, "Mapping"] = field(default_factory=dict)
    # By edge type, where `*` is any other. None keeps the retention that there is.
    retention: dict[str, str] | None = None
    confirmed_retention: dict[str, str] | None = None
    tick_ms: int | None = None
    threads: int = 1
    log_format: LogFormat = "text"

    allowed_origins: tuple[str, ...] = ()
    allowed_hosts: tuple[str, ...] = ()
    token: str | None = field(default=None, repr=False)
    read_token: str | None = field(default=None, repr=False)
    allow_anonymous: bool = False

    kafka: str | None = None
    topics: tuple[str, ...] = ()
    mapped_topics: dict[str, str] = field(default_factory=dict)  # Each topic's mapping, by name.
    routed_topics: dict[str, GraphChoice] = field(default_factory=dict)
    late_topics: dict[str, int] = field(default_factory=dict)  # Each topic's lateness, in ms.
    changes_topic: str | None = None
    dead_letter_topic: str | None = None
    allowed_gaps: tuple[str, ...] = ()
    kafka_tls: bool = False
    kafka_ca: Path | None = None
    kafka_cert: Path | None = None
    kafka_key: Path | None = None
    kafka_sasl: str | None = None
    kafka_user: str | None = None
    kafka_password: str | None = field(default=None, repr=False)

    cluster: str | None = None
    advertise: str | None = None
    snapshots: str | None = field(default=None, repr=False)
    # Up to this many members get work, and 2, 3, 4 or 6 get the same. Each shard costs a producer.
    shards: int = 12
    graph_shards: int = 1
    # A broker allows no less than 6 s by default.
    session_seconds: float = 10

    # Replaying this much of the log takes about a second.
    snapshot_mib: float = 32
    # A few million changes, so that a subscriber that reconnects can usually resume.
    history_mib: int = 256
    history_ms: int = 7 * 86_400_000
    # Several million records: a weekend's outage, for all but the loudest queries.
    sink_backlog_mib: int = 1024

    # About half a million events. A request is applied in one go, while all others wait.
    max_body_mib: int = 32
    max_batch_events: int = 1_000_000
    # Several times what a broker takes by default.
    max_record_kib: int = 8192
    # Room for any URL or path. An id is copied into every row that has it.
    max_id_bytes: int = 4096
    max_property_kib: int = 4096
    # Eight of the largest requests, or a few seconds of ingestion.
    max_queue_mib: int = 256
    # What a source may hold back for its lateness: about half a million small records.
    max_held_mib: int = 256
    # Half of the memory. The other half is for queries, history and requests.
    max_graph_mib: int = _memory_mib() // 2
    # Each graph has a few threads and files, and in a cluster a topic.
    max_graphs: int = 256
    max_queries: int = 10_000
    max_subscribers: int = 10_000
    # These belong to sockets and to single requests. Each subscriber may have one.
    max_temporary_queries: int = 10_000
    max_reader_mib: int | None = None  # See `reader_mib`.
    # Each cursor pins the graph, and one of /v1/match may hold as much memory as a query.
    max_cursors: int = 16
    max_query_characters: int = limits.MAX_QUERY_CHARACTERS
    max_query_depth: int = limits.MAX_EXPRESSION_DEPTH
    max_path_states: int = limits.MAX_PATH_STATES

    # A step's changes are held in memory at once: at 100 bytes a row, this is 100 MB.
    max_step_rows: int = 1_000_000
    # Without these, one search that finds nothing could stop all else for ever.
    max_step_work: int = 1_000_000_000
    max_step_seconds: float = 5
    max_query_mib: int = _memory_mib() // 8
    # At about 20 bytes each, this is 200 MB for one path query.
    max_path_marks: int = limits.MAX_PATH_MARKS
    # While a reader pins the graph, no deleted edge is freed.
    pin_seconds: float = 120
    # Time for a program to deal with a page. An abandoned cursor keeps its place this long.
    cursor_seconds: float = 30
    # Outlasts a pause of the network or of a client. Without it, a send can wait for ever.
    send_seconds: float = 30
    # Longer than the largest request takes, or a few queries that run to --max-step-seconds.
    stuck_seconds: float = 15

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.max_id_bytes, self.max_property_kib << 10)

    @property
    def reader_mib(self) -> int:
        """The readers' memory. The default fits the largest query, its answer, and others too."""
        return self.max_reader_mib or max(2 * self.max_query_mib, _LEAST_READER_MIB)

    def of_graph(self, graph: str) -> Self:
        """Return the settings for one graph. Only the default graph has dead letters."""
        if graph == DEFAULT_GRAPH:
            return self
        return replace(
            self, graph=graph, data=graph_folder(self.data, graph), dead_letter_topic=None
        )

    def mapping_of(self, topic: str) -> "Mapping | None":
        return self.mappings[self.mapped_topics[topic]] if topic in self.mapped_topics else None

    def all_sinks(self) -> list[Sink]:
        topics = {CHANGES_SINK: self.changes_topic, DEAD_LETTER_SINK: self.dead_letter_topic}
        flagged = (Sink(name=name, topic=topic) for name, topic in topics.items() if topic)
        return [*self.sinks, *flagged]
