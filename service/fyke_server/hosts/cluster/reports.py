"""What a member tells the others of itself, and the cluster's status that those reports make."""

from collections.abc import Iterable, Mapping, Sequence

from pydantic import BaseModel

from fyke_server.statuses import Finding, MemberStatus, ShardStatus, SinkStatus, SourceStatus

_WORST_LAST = ("running", "retrying", "failed")


class ShardReport(BaseModel):
    status: ShardStatus
    committed: dict[str, int]  # By graph, an offset of its log.


class Report(BaseModel):
    process: str = ""  # Random, to tell two at one address apart.
    has_token: bool | None = None
    flags: dict[str, str] = {}  # Those that should be the same on all members.
    shelf: list[str]  # The tokens that it reads there.
    shards: list[ShardReport]
    graph_bytes: dict[str, int]
    full: list[str] = []  # The graphs that have reached --max-graph-mib.
    sinks: list[SinkStatus]
    sources: list[SourceStatus]
    complete_until: int | None
    waiting: dict[str, int | None] = {}  # As its source has it.
    problems: dict[str, list[Finding]] = {}  # By graph.


Reports = Mapping[str, Report | None]  # By address. None is a member that gave no answer.


def members_of(reports: Reports, owners: Mapping[int, str]) -> list[MemberStatus]:
    return [
        MemberStatus(
            url=url,
            reachable=report is not None,
            shards=sorted(shard for shard, owner in owners.items() if owner == url),
            graphs=sorted(report.graph_bytes) if report else [],
            memory_bytes=sum(report.graph_bytes.values()) if report else None,
        )
        for url, report in sorted(reports.items())
    ]


def shards_of(reports: Reports, owners: Mapping[int, str], count: int) -> list[ShardStatus]:
    known = {
        shard.status.shard: shard.status
        for url, report in reports.items()
        for shard in (report.shards if report else ())
        if owners.get(shard.status.shard) == url
    }
    return [
        known.get(number) or ShardStatus(shard=number, member=owners.get(number), state="unknown")
        for number in range(count)
    ]


def summed(sinks: Iterable[SinkStatus]) -> list[SinkStatus]:
    """One status for each sink: all that waits for it, and its worst state."""
    by_name: dict[str, list[SinkStatus]] = {}
    for sink in sinks:
        by_name.setdefault(sink.name, []).append(sink)
    return list(map(_sum, by_name.values()))


def _sum(parts: Sequence[SinkStatus]) -> SinkStatus:
    worst = max(parts, key=lambda part: _WORST_LAST.index(part.state))
    records, size = sum(p.waiting_records for p in parts), sum(p.waiting_bytes for p in parts)
    return worst.model_copy(update={"waiting_records": records, "waiting_bytes": size})
