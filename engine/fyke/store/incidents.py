"""Report input that is valid but probably not what its writer meant.

For suspect events, kernels count each kind of incident and keep the position of its last case, and
Python turns those into problems after a slice. `RetainedTypes` checks the retention's type names.
Cost: a few comparisons a step.
"""

import difflib
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from fyke.events import NO_TIME, EventBatch
from fyke.events.columns import Span, Step
from fyke.limits import CLOCK_SKEW_MS
from fyke.native import kernel, noinline
from fyke.problems import ProblemCode, Problems
from fyke.spans import Spans, text_of
from fyke.store.model import Incident, Store

FUTURE_TIME, TIME_IN_SECONDS, REPLACED_EDGE, REUSED_ID, SEVERAL_EDGES, TOO_OLD = _KINDS = range(6)
_KIND_COUNT = len(_KINDS)

# As seconds these are 1985 and 2096, and as milliseconds the first weeks of 1970.
_LEAST_SECONDS, _MOST_SECONDS = 500_000_000, 4_000_000_000
# Simulated times may count up from zero into that range, but no step multiplies them by more.
_MOST_GROWTH = 4
_MOST_SHOWN = 60  # Bytes of an id.

_CODE = ProblemCode.UNKNOWN_RETAINED_TYPE


@noinline
def note(store: Store, kind: int, place: int) -> None:
    store.incidents.resize(_KIND_COUNT)
    incident = store.incidents[kind]
    incident.count, incident.seq, incident.place = incident.count + 1, store.seq, place


@kernel
def check_time(store: Store, step: Step, number: int, has_writes: bool) -> None:
    """Count a suspect or out-of-order time in step `number` of a batch."""
    if step.time == NO_TIME:
        return
    if step.time - step.clock >= CLOCK_SKEW_MS:
        note(store, FUTURE_TIME, number)
    if step.time < _MOST_SECONDS:
        if step.time < max(_LEAST_SECONDS, _MOST_GROWTH * store.time_from_zero):
            store.time_from_zero = max(store.time_from_zero, step.time)
        else:
            note(store, TIME_IN_SECONDS, number)
    if has_writes:
        store.out_of_order_events += step.clock < store.latest_event
        store.latest_event = max(store.latest_event, step.clock)


def report(store: Store, batch: EventBatch, problems: Problems) -> None:
    """Turn the incidents of this batch's latest steps into problems."""
    for kind, (code, describe) in _REPORTS.items():
        incident = store.incidents[kind]
        if incident.count:
            problems.report(code, describe(batch, incident), count=incident.count, seq=incident.seq)
    store.incidents.clear()


def _future_time(batch: EventBatch, incident: Incident) -> str:
    step = batch.columns.steps[incident.place]
    minutes = round((step.time - step.accepted) / 60_000)
    return (
        f"an event's ts is {_iso(step.time)}, {minutes:,} min after it was accepted; it did not "
        "move the clock that far, and its edge will stay in windows for longer; check the "
        "writer's time zone and clock"
    )


def _time_in_seconds(batch: EventBatch, incident: Incident) -> str:
    time = batch.columns.steps[incident.place].time
    return (
        f"the ts {time} falls in 1970 as milliseconds, and in {_iso(1000 * time)[:4]} as seconds; "
        "send milliseconds, or give a file or a mapping --time-unit s"
    )


def _replaced_edge(batch: EventBatch, incident: Incident) -> str:
    return (
        f"an insert with no id and no ts replaced an edge {_edge(batch, incident)} that had "
        'properties; give each edge a ts or an id to keep them all, or send "op": "replace"'
    )


def _reused_id(batch: EventBatch, incident: Incident) -> str:
    return (
        f"an insert of an edge {_edge(batch, incident)} replaced one with the same id between "
        "other nodes, as when two exports each number their rows from 1; use ids that never "
        "repeat, or none, or if the edge is meant to move, use the op replace"
    )


def _several_edges(batch: EventBatch, incident: Incident) -> str:
    return (
        f"an update or a delete with no id met several edges {_edge(batch, incident)}, and "
        "applied to them all; give each edge an id to change one alone"
    )


def _too_old(batch: EventBatch, incident: Incident) -> str:
    return (
        f"an edge {_edge(batch, incident)} with the ts "
        f"{_iso(batch.columns.writes[incident.place].time)} was past the retention when it came, "
        "and was not kept; send events in time order, or lengthen the retention"
    )


_REPORTS: dict[int, tuple[ProblemCode, Callable[[EventBatch, Incident], str]]] = {
    FUTURE_TIME: (ProblemCode.FUTURE_TIMES, _future_time),
    TIME_IN_SECONDS: (ProblemCode.TIMES_IN_SECONDS, _time_in_seconds),
    REPLACED_EDGE: (ProblemCode.REPLACED_PROPERTIES, _replaced_edge),
    REUSED_ID: (ProblemCode.REPEATED_IDS, _reused_id),
    SEVERAL_EDGES: (ProblemCode.SEVERAL_EDGES, _several_edges),
    TOO_OLD: (ProblemCode.LATE_FOR_RETENTION, _too_old),
}


def _edge(batch: EventBatch, incident: Incident) -> str:
    def text(span: Span) -> str:
        shown = batch.columns.data.to_bytes(span.start, span.start + min(span.length, _MOST_SHOWN))
        return repr(shown.decode(errors="ignore"))

    write = batch.columns.writes[incident.place]
    parts = {"of type": write.type, "from": write.src, "to": write.dst, "with the id": write.id}
    return " ".join(f"{words} {text(span)}" for words, span in parts.items() if span.start)


def _iso(time: int) -> str:
    return datetime.fromtimestamp(time // 1000, UTC).isoformat().replace("+00:00", "Z")


class RetainedTypes:
    """Reports each type that the retention names and the graph has never held.

    It is probably misspelt, so the edges that were meant have another retention, or none.
    Call `check` when the retention changes, and after each batch while any type is `unknown`.
    """

    def __init__(self) -> None:
        self.unknown: set[str] = set()
        self._checked: object = None

    def check(self, retention: Spans, held: Sequence[str] | None, problems: Problems) -> None:
        """`held` has the types that the graph has ever held, or is None if they are too many."""
        if self._checked == (checked := (retention, held, problems)):
            return
        self._checked = checked
        self.unknown = set() if held is None else retention.by_type.keys() - held
        for code, kind in problems.keyed():
            if code is _CODE and kind not in self.unknown:
                problems.clear(_CODE, kind)
        for kind in sorted(self.unknown):
            problems.hold(_CODE, _message(kind, retention, held or ()), key=kind)


def _message(kind: str, retention: Spans, held: Sequence[str]) -> str:
    others = {name.casefold(): name for name in held if name not in retention.by_type}
    near = difflib.get_close_matches(kind.casefold(), others, n=1)
    return (
        f"the retention of {text_of(retention.of(kind))} is for the type {kind!r}, which the graph "
        f"has never held{f'; it has {others[near[0]]!r}' if near else ''}; unless such edges are "
        "yet to come, correct the type in --retain"
    )
