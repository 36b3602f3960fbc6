"""Sources pull events from other systems, and deliver them to the sequencer."""

from typing import Literal, Protocol

from pydantic import BaseModel, Field

from fyke.errors import FykeError
from fyke_server.sequencer import Sequencer
from fyke_server.storage.log import Log

SourceState = Literal["starting", "running", "waiting", "paused", "retrying", "failed"]

# A partition of which this many are held is read no further, which bounds memory to about one
# fetch for each. It is enough to work on while the next fetch is under way.
FULL_RECORDS = 5_000


class SourceFailedError(FykeError):
    """The source can go on only after the operator has acted. Nothing is lost meanwhile."""


class PartitionStatus(BaseModel):
    topic: str
    partition: int
    offset: int = Field(description="The first offset that is not yet applied.")
    end: int = Field(description="The offset past the last committed record.")
    lag: int


class SourceStatus(BaseModel):
    type: Literal["kafka"]
    brokers: str
    topics: list[str]
    state: SourceState
    message: str | None = Field(description="Why the source is not simply running.")
    lag: int | None = Field(description="Offsets left to apply. Null while that is not known.")
    rejected: int = Field(description="Invalid records so far. `/v1/rejected` lists them.")
    partitions: list[PartitionStatus]


class Source(Protocol):
    def run(self, sequencer: Sequencer) -> None:
        """Deliver events from the calling thread, until `stop`."""

    def stop(self) -> None: ...

    def status(self, log: Log) -> SourceStatus:
        """Called on the sequencer's thread, so that the figures agree with the graph's."""

    def complete_until(self, log: Log) -> int | None:
        """A recent wall time, in Unix milliseconds, up to which all its records are applied.

        None while the source is behind or out of reach. Called on the sequencer's thread.
        """
