"""The parts of a status that a cluster gathers from its members."""

from typing import Literal, NamedTuple

from pydantic import BaseModel, Field

from fyke_server.sinks.courier import SinkStatus
from fyke_server.sources import SourceStatus

ShardState = Literal["running", "loading", "retrying", "unknown"]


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
