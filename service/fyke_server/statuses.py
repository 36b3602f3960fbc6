"""What the parts of a server say of themselves in `/v1/status`."""

from typing import Literal, NamedTuple

from pydantic import BaseModel, Field

SourceState = Literal["starting", "running", "waiting", "paused", "retrying", "failed"]
SinkState = Literal["running", "retrying", "failed"]
ShardState = Literal["running", "loading", "retrying", "unknown"]


class StorageStatus(BaseModel):
    snapshots: int = Field(description="How many have been written since the server started.")
    is_saving: bool
    message: str | None = Field(description="Why the last attempt at a snapshot failed.")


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


class SinkStatus(BaseModel):
    name: str
    type: Literal["webhook", "kafka"]
    state: SinkState
    message: str | None = Field(description="Why the sink is not simply running.")
    waiting_records: int
    waiting_bytes: int


class ShardStatus(BaseModel):
    shard: int
    member: str | None = Field(description="Its owner's address.")
    state: ShardState = Field(description="`unknown` while it has no owner that answers.")
    message: str | None = None
    lag: int | None = Field(default=None, description="Records of logs left to apply and commit.")


class MemberStatus(BaseModel):
    url: str
    reachable: bool
    shards: list[int]
    graphs: list[str] = Field(description="Those that it holds.")
    memory_bytes: int | None = Field(description="Of those graphs together.")


class ClusterStatus(BaseModel):
    name: str
    member: str = Field(description="The one that answered.")
    message: str | None = Field(description="Why that one cannot reach the broker.")
    members: list[MemberStatus]
    shards: list[ShardStatus]


class Surroundings(NamedTuple):
    """Each stands in the place of this process's own figure, unless it is None."""

    cluster: ClusterStatus | None = None
    sources: list[SourceStatus] | None = None
    sinks: list[SinkStatus] | None = None
