"""The models in which the parts of a server report their state to `/v1/status`."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

from pydantic import BaseModel, Field

from fyke.problems import Problem

SourceState = Literal["starting", "running", "waiting", "paused", "retrying", "failed"]
SinkState = Literal["running", "retrying", "failed"]
ShardState = Literal["running", "loading", "retrying", "unknown"]


class ProblemStatus(BaseModel):
    code: str = Field(examples=["failed_evaluations"])
    count: int = Field(description="How often it has happened since it appeared.")
    message: str = Field(description="The latest example, and what to do.")
    last_seq: int | None = Field(description="The step of that example.", examples=[120])

    @classmethod
    def of(cls, problem: Problem, seq: int | None = None) -> Self:
        """Convert a problem. `seq` is used if the problem is not tied to a step itself."""
        last_seq = seq if problem.last_seq is None else problem.last_seq
        return cls(
            code=problem.code, count=problem.count, message=problem.message, last_seq=last_seq
        )


class Finding(NamedTuple):
    key: str  # Identifies the problem for as long as it lasts, on every member that has it.
    query: str | None
    problem: ProblemStatus


class StorageStatus(BaseModel):
    snapshots: int = Field(description="How many have been written since the server started.")
    is_saving: bool
    message: str | None = Field(description="Why the last attempt at a snapshot failed.")


class PartitionStatus(BaseModel):
    topic: str
    partition: int
    offset: int = Field(description="The first offset that is not yet applied.")
    end: int = Field(
        description="The offset past the last record, with those of open transactions."
    )
    lag: int


class SourceStatus(BaseModel):
    type: Literal["kafka"]
    brokers: str
    topics: list[str]
    state: SourceState
    message: str | None = Field(description="Why the source is not simply running.")
    lag: int | None = Field(description="Offsets left to apply. Null while that is not known.")
    rejected: int = Field(description="Invalid records so far. `/v1/rejected` lists them.")
    held: int = Field(default=0, description="Records that are read, and held for the lateness.")
    out_of_order: int = Field(
        default=0, description="Events applied after a later one, since this process began to read."
    )
    partitions: list[PartitionStatus]


class SinkStatus(BaseModel):
    name: str
    type: Literal["webhook", "kafka"]
    state: SinkState
    message: str | None = Field(description="Why the sink is not simply running.")
    waiting_records: int
    waiting_bytes: int
    parked_records: int = Field(default=0, description="Refused records that wait for a retry.")


class ShardStatus(BaseModel):
    shard: int
    member: str | None = Field(description="Its owner's address.")
    state: ShardState = Field(description="`unknown` while it has no owner that answers.")
    message: str | None = None
    lag: int | None = Field(default=None, description="Log records left to apply and commit.")


class MemberStatus(BaseModel):
    url: str
    reachable: bool
    shards: list[int]
    graphs: list[str] = Field(description="The graphs that it holds.")
    memory_bytes: int | None = Field(description="The memory of those graphs together.")


class ClusterStatus(BaseModel):
    name: str
    member: str = Field(description="The member that answered.")
    message: str | None = Field(description="Why that member cannot reach the broker.")
    members: list[MemberStatus]
    shards: list[ShardStatus]


class RemoteStatus(NamedTuple):
    """A graph's status from other cluster members. A field that is set replaces the local value."""

    cluster: ClusterStatus | None = None
    sources: list[SourceStatus] | None = None
    sinks: list[SinkStatus] | None = None
    findings: Sequence[Finding] = ()  # These are added to the local findings instead.
