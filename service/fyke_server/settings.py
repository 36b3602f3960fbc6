"""What an operator can set. `fyke serve` has a flag and a variable for each field."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fyke import limits

MIB = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Settings:
    host: str = "127.0.0.1"
    port: int = 8000
    data: Path = Path("fyke-data")
    allowed_origins: tuple[str, ...] = ()
    allowed_hosts: tuple[str, ...] = ()
    token: str | None = field(default=None, repr=False)
    kafka: str | None = None
    topics: tuple[str, ...] = ()
    retention: Mapping[str, str] = field(default_factory=dict)  # By edge type; `*` is any other.
    tick_ms: int | None = None
    threads: int = 1

    # About half a million events. A request is applied in one go, while all others wait.
    max_body_mib: int = 32
    # A few million changes, so that a subscriber that reconnects can usually resume.
    history_mib: int = 256
    # A step's changes are held in memory at once: at 100 bytes a row, this is 100 MB.
    max_step_rows: int = 1_000_000
    # Some tens of seconds. Without it, one search that finds nothing could stop all else for ever.
    max_step_work: int = 1_000_000_000
    # At about 20 bytes each, this is 200 MB for one path query.
    max_path_marks: int = limits.MAX_PATH_MARKS
    # While a reader pins the graph, no deleted edge is freed.
    pin_seconds: float = 120
    # Outlasts a pause of the network or of a client. Without it, a send can wait for ever.
    send_seconds: float = 30
