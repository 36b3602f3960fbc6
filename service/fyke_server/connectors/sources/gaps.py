"""Check, on connecting, that each partition goes on from where the log has got to in it.

It does not if retention has deleted unread records, if its topic was made anew, or if it has lost
its tail: an unclean election, or a broker that lost its last writes or was restored from a backup,
takes records away and gives their offsets to later ones.

A lost tail is told by the last record that was read, which is fetched again. If another record has
its offset, the tail was lost. If none has, compaction or retention may have removed it, and the
leader epoch of that record decides, as in KIP-320: the tail was lost if that epoch now ends sooner.
A broker that is restored from a backup repeats its epochs, so timestamps are consulted last.
"""

from collections.abc import Mapping, Sequence
from contextlib import aclosing

from fyke.problems import ProblemCode, Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.consumer import OffsetGoneError, Reader
from fyke_server.connectors.kafka.topics import Topic
from fyke_server.connectors.sources import Inlet, Offsets, SourceFailedError
from fyke_server.connectors.sources.bookmarks import NOTHING, ByPartition, Progress, Seen
from fyke_server.connectors.sources.ends import Ends
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.ledger import Partition


class Gaps:
    """Each check raises `SourceFailedError`, unless the operator allows gaps in that topic."""

    def __init__(
        self, settings: Settings, problems: Problems, reader: Reader, inlet: Inlet
    ) -> None:
        self._settings, self._problems = settings, problems
        self._reader, self._inlet = reader, inlet
        self.rewound: set[Partition] = set()

    async def resume(
        self, topics: Mapping[str, Topic], partitions: Sequence[Partition]
    ) -> tuple[Offsets, dict[str, ByPartition], Ends]:
        """Return the offsets to read from, each graph's progress, and the partitions' ends."""
        ids = {name: topic.id for name, topic in topics.items() if topic.id}
        known = await self._inlet.topic_ids()
        renewed = {name for name, topic_id in ids.items() if known.get(name, topic_id) != topic_id}
        for name in sorted(renewed):
            self._allow(f"the topic {name!r} was deleted and made anew", name)
        logged = await self._inlet.adopt({name: ids[name] for name in ids.keys() - renewed})
        # The ends are asked for only now: until `adopt`, another member may have read further.
        high = await self._reader.high_watermarks(partitions)
        bounds = await self._reader.bounds(partitions)
        earliest = {tp: first for tp, (first, _) in bounds.items()}
        ends = Ends({tp: end for tp, (_, end) in bounds.items()}, high)
        cuts = {tp: NOTHING.next for tp in logged[DEFAULT_GRAPH] if tp.topic in renewed}
        furthest = {tp: _furthest(logged, tp) for tp in earliest if tp.topic not in renewed}
        for partition, offset in (await self._lost_tails(furthest, earliest, ends)).items():
            self._allow(
                f"partition {partition.number} of {partition.topic!r} has lost records that were "
                f"read, from offset {offset} on, and new ones take their offsets",
                partition.topic,
            )
            cuts[partition] = offset
        starts = self._starts(logged[DEFAULT_GRAPH], earliest, cuts)
        if cuts:
            await self._inlet.rewind(cuts)
            self.rewound = set(cuts)
        if cuts or renewed:
            logged = await self._inlet.adopt(ids)
        return starts, logged, ends

    def _starts(self, saved: ByPartition, earliest: Offsets, cuts: Offsets) -> Offsets:
        starts = {}
        for partition, first in earliest.items():
            offset = saved.get(partition, Progress()).applied.next
            offset = min(offset, cuts.get(partition, offset))
            if NOTHING.next < offset < first:
                self._allow(OffsetGoneError(partition, offset), partition.topic)
            starts[partition] = max(offset, first)
        return starts

    def _allow(self, cause: object, topic: str) -> None:
        if topic not in self._settings.allowed_gaps:
            raise SourceFailedError(
                f"{cause}; to read on from what is there, restart with --allow-gap {topic}"
            )
        self._problems.report(
            ProblemCode.SOURCE_GAP,
            f"{cause}; the source read on, as --allow-gap says, so the graph may differ from the "
            "topic: take that flag away again",
            key=topic,
        )

    async def _lost_tails(self, progress: ByPartition, earliest: Offsets, ends: Ends) -> Offsets:
        """Return, for each partition that has lost its tail, the first offset known to be new."""
        reach = {tp: _reach(state) for tp, state in progress.items()}
        seen = {tp: state.seen for tp, state in progress.items() if state.seen}
        lost = {tp: ends.high[tp] for tp in reach if ends.high[tp] < reach[tp]}
        stretches = {
            tp: range(max(last.offset, earliest[tp]), min(reach[tp], ends.stable[tp]))
            for tp, (last, _, _) in seen.items()
        }
        unconfirmed = set(seen)
        async for partition, found in self._reader.fingerprints(stretches):
            if found.is_same_record(seen[partition].last):
                unconfirmed.remove(partition)
            else:
                lost[partition] = min(found.offset, lost.get(partition, found.offset))
        for partition in sorted(unconfirmed):
            last = seen[partition].last
            end = await self._reader.end_of_epoch(partition, last.leader_epoch)
            if end is not None and end <= last.offset:
                lost[partition] = min(end, lost.get(partition, end))
            elif earliest[partition] < (stop := min(last.offset, ends.stable[partition])):
                first = await self._first_later(partition, seen[partition], stop)
                if first is not None:
                    lost[partition] = first
        return lost

    async def _first_later(self, partition: Partition, seen: Seen, stop: int) -> int | None:
        """Find the first offset before `stop` whose record is newer than all that were read."""
        found = await self._reader.offsets_at([partition], seen.latest_timestamp + 1)
        stretch = range(max(found.get(partition, stop), seen.first), stop)
        async with aclosing(self._reader.fingerprints({partition: stretch})) as fingerprints:
            async for _, record in fingerprints:
                if record.timestamp > seen.latest_timestamp:
                    return record.offset
        return None


def _furthest(logged: Mapping[str, ByPartition], partition: Partition) -> Progress:
    """Return the furthest progress. After a crash, a named graph may be ahead of the default."""
    return max((graph.get(partition, Progress()) for graph in logged.values()), key=_reach)


def _reach(progress: Progress) -> int:
    return max(progress.applied.stop, progress.seen.last.offset + 1 if progress.seen else 0)
