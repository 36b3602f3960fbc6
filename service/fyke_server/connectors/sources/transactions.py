"""Put Debezium's changes back together, so that each transaction is one step.

A transaction's changes are spread over the partitions of its tables. A topic of one partition has
an END record for each, in the order of commit, which says how many changes there are.

Invariant: steps leave in that order, and each takes the first records that are held of every
partition. One offset a partition therefore says what has been applied, as for any other topic.
Cost: a few passes over the held records for each fetch, and no Python for a change.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from fyke import EventBatch, EventError
from fyke.problems import ProblemCode, Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.sources import FULL_RECORDS, SourceFailedError
from fyke_server.connectors.sources.decoding import Decoded, Decoder, accepted, timestamps
from fyke_server.connectors.sources.mapped import map_records, mapper_of
from fyke_server.ingest.mapping.writing import as_step
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition, Rejected

# How far apart in time one connector's records can reach their topics. Kafka's producer retries a
# send for this long by default.
SKEW_MS = 120_000
# After a crash, a connector repeats what it sent since it last saved its place, a minute at most.
_REMEMBERED = 50_000

_name, _is_end, _at = pl.col("transaction"), pl.col("expected").is_not_null(), pl.col("at")


class TransactionDecoder(Decoder):
    def __init__(
        self, partitions: Sequence[Partition], settings: Settings, problems: Problems
    ) -> None:
        self._partitions, self._settings, self._problems = list(partitions), settings, problems
        self._mapper = mapper_of(partitions[0].topic, settings, problems)
        self._marks_topic = self._mapper.mapping.transaction_topic
        marks = [tp for tp in partitions if tp.topic == self._marks_topic]
        if len(marks) > 1:
            raise SourceFailedError(
                f"{marks[0].topic!r} has {len(marks)} partitions, which lose the order of commits;"
                " make it anew with one"
            )
        self._marks = set(marks)
        self._held = pl.DataFrame()
        self._firsts: dict[int, int] = {}
        self._full: set[Partition] = set()
        self._done = pl.Series(dtype=pl.String)
        self._needs_records = True  # Whether only a new record can free any that is held.

    def add(self, partition: Partition, records: Records) -> None:
        frame, errors = map_records(self._mapper, records, self._settings)
        causes = pl.Series(dtype=pl.String).clear(len(records))
        if errors:
            causes.scatter(sorted(errors), [errors[row].cause for row in sorted(errors)])
        frame = frame.with_columns(
            source=pl.lit(self._partitions.index(partition), pl.Int64),
            offset=pl.Series(records.numbers, dtype=pl.Int64),
            at=pl.Series(timestamps(records)),
            value=pl.Series(records.values, dtype=pl.Binary),
            cause=causes,
        )
        self._held = pl.concat([self._held, frame]) if len(self._held) else frame
        self._needs_records = False

    def take(self, reached: Mapping[Partition, int]) -> Decoded | None:
        if self._needs_records:
            return None
        held = self._without_repeats(self._held.rechunk())
        tables = (reached[tp] for tp in self._partitions if tp not in self._marks)
        ends, needed_until = self._due_ends(held, min(tables, default=0))
        held = _with_steps(held, ends)
        due = held.filter(pl.col("step").is_not_null())
        self._held = held.filter(pl.col("step").is_null()).drop("step", "rank")
        self._done = pl.concat([self._done, ends.filter("is_whole")["transaction"]])
        self._done = self._done.tail(_REMEMBERED).rechunk()
        self._needs_records = not len(due) and needed_until is None

        counts = self._held.group_by("source").agg(pl.col("offset").min(), pl.len()).rows()
        self._firsts = {source: offset for source, offset, _ in counts}
        crowded = {self._partitions[source] for source, _, count in counts if count >= FULL_RECORDS}
        self._full = {tp for tp in crowded if needed_until is None or reached[tp] > needed_until}
        return self._decoded(due) if len(due) else None

    def first_held(self, partition: Partition) -> int | None:
        return self._firsts.get(self._partitions.index(partition))

    def finish(self) -> None:
        self._mapper.coverage.finish()

    def full(self) -> set[Partition]:
        return self._full

    def waiting_for(self) -> str | None:
        named = self._held.drop_nulls("transaction") if len(self._held) else self._held
        if len(ends := named.filter(_is_end) if len(named) else named):
            return f"some changes of the transaction {ends['transaction'][0]} have not come"
        if len(named):
            name = named["transaction"][0]
            return f"the end of the transaction {name} has not come to {self._marks_topic!r}"
        return None

    def _without_repeats(self, held: pl.DataFrame) -> pl.DataFrame:
        is_again = ~pl.struct(_name, "order", _is_end).is_first_distinct()
        is_repeat = _name.is_not_null() & (is_again | _name.is_in(self._done.implode()))
        return held.with_columns(
            pl.when(~is_repeat).then(pl.col("transaction", "expected", "events", "ts", "cause"))
        )

    def _due_ends(self, held: pl.DataFrame, reached: int) -> tuple[pl.DataFrame, int | None]:
        """Return the END records before the first that must wait, and the time it waits for."""
        counts = held.filter(~_is_end).group_by(_name).len()
        ends = held.filter(_is_end).join(counts, "transaction", "left", maintain_order="left")
        ends = ends.with_columns(is_whole=pl.col("len").fill_null(0) >= pl.col("expected"))
        # Compaction or retention may have taken a change. It is given up on only once the
        # connector has long gone on to others, since one that has crashed will yet send it.
        times = ends["at"].cum_max().to_numpy()
        later = np.append(times, np.iinfo(np.int64).max - SKEW_MS)
        deadlines = later[times.searchsorted(times + SKEW_MS, "right")] + SKEW_MS
        waiting = np.flatnonzero(~ends["is_whole"].to_numpy() & (deadlines > reached))
        due = ends.head(int(waiting[0])) if len(waiting) else ends
        if len(lacking := due.filter(~pl.col("is_whole"))):
            self._problems.report(
                ProblemCode.SOURCE_GAP,
                f"transactions were applied without changes that Kafka lacks, such as "
                f"{lacking['transaction'][-1]}; if compaction did not replace those changes, have "
                "the connector take a new snapshot",
                count=len(lacking),
                key=self._marks_topic,
            )
        if not len(waiting):
            return due, None
        first = ends.row(len(due), named=True)
        if first["expected"] > self._settings.max_batch_events:
            raise SourceFailedError(
                f"the transaction {first['transaction']} has {first['expected']:,} changes;"
                " restart with a larger --max-batch-events"
            )
        return due, min(int(deadlines[len(due)]), max(first["at"], int(times[-1])) + 2 * SKEW_MS)

    def _decoded(self, due: pl.DataFrame) -> Decoded:
        """Make the steps. A step with any bad change is rejected whole, with all its records."""
        due = due.sort("step", "rank", maintain_order=True)
        steps = due.group_by("step", maintain_order=True).agg(
            pl.col("events").str.join(",").replace("", None),
            pl.col("cause").drop_nulls().first(),
            _at.max(),
        )
        causes = dict(steps.drop_nulls("cause").select("step", "cause").iter_rows())
        steps = steps.filter(pl.col("cause").is_null(), pl.col("events").is_not_null())
        texts = steps.select(as_step(pl.col("events")).cast(pl.Binary)).to_series().to_list()
        events, errors = self._checked(texts)
        causes |= {steps["step"][index]: str(error) for index, error in errors.items()}
        steps = steps.filter(~pl.col("step").is_in(list(causes)))
        kept, events = steps["step"], accepted(events, steps["at"].to_numpy())

        # A step that makes nothing is held with its neighbour. If the offsets passed its changes
        # and not its END, a restart would wait for them in vain. Strays are out of order.
        placed = due.filter(pl.col("step") >= 0)
        index = kept.search_sorted(placed["step"], "right").cast(pl.Int64) - 1
        placed = placed.with_columns(index=index.clip(lower_bound=0))
        firsts = placed.group_by("source", "index").agg(pl.col("offset").min())
        places = {
            self._partitions[source]: (rows["index"].to_numpy(), rows["offset"].to_numpy())
            for (source,), rows in firsts.sort("index").partition_by("source", as_dict=True).items()
        }
        matters = pl.any_horizontal(pl.col("events", "cause").is_not_null())
        is_lost = pl.col("step").is_in(list(causes)) & matters
        lost = due.filter(is_lost).sort("offset")["source", "offset", "step", "cause", "value"]
        rejected = []
        for source, offset, step, cause, value in lost.iter_rows():
            cause = cause or f"its step was refused whole: {causes[step]}"
            topic, number = self._partitions[source]
            rejected.append(Rejected(topic, number, offset, None, cause, value))
        return Decoded(events, places, rejected)

    def _checked(self, texts: list[bytes]) -> tuple[EventBatch, dict[int, EventError]]:
        """Decode the steps. One that is too large fails the source: skipping it would lose rows."""
        try:
            events, invalid = EventBatch.from_records(texts, self._settings.sizes)
        except EventError as error:
            raise SourceFailedError(f"a transaction is too large for one step: {error}") from None
        if (most := events.writes().max(initial=0)) > self._settings.max_batch_events:
            raise SourceFailedError(
                f"a transaction makes {most:,} events; restart with a larger --max-batch-events"
            )
        return events, dict(invalid)


def _with_steps(held: pl.DataFrame, ends: pl.DataFrame) -> pl.DataFrame:
    """Give each record that can go now the number of its `step`, and its `rank` in that step.

    Records of no transaction, such as a snapshot's, go first if they lead their partition, as a
    step each. Any later such record goes with the next transaction of its partition.
    """
    all_ends = held.filter(_is_end)
    # No END is coming for a change that is long before another's END.
    is_old = _at + SKEW_MS < pl.lit(all_ends["at"].max(), pl.Int64)
    is_orphan = ~_name.is_in(all_ends["transaction"].implode()) & is_old
    is_loose = (_name.is_null() | is_orphan).fill_null(False)
    is_leading = is_loose.cast(pl.Int8).cum_min().over("source") == 1
    by_time = pl.col("ts").fill_null(np.iinfo(np.int64).min).cum_max().over("source")

    numbers = ends.select("transaction", number=pl.int_range(pl.len()) + len(held) + 1)
    held = held.join(numbers, "transaction", "left", maintain_order="left")
    held = held.with_columns(is_leading=is_leading, by_time=by_time)
    # A record that is unreadable is of no known transaction, and must not take one down with it.
    is_stray = _name.is_null() & pl.col("cause").is_not_null()
    pushed = pl.col("number").cum_min(reverse=True).backward_fill().over("source")
    return held.with_columns(
        step=pl.when("is_leading")
        .then(pl.col("by_time").rank("ordinal").cast(pl.Int64))
        .when(is_stray & pushed.is_not_null())
        .then(-1 - pl.int_range(pl.len()))
        .otherwise(pushed),
        rank=pl.when(pl.col("number") == pushed).then("order"),
    ).drop("number", "is_leading", "by_time")
