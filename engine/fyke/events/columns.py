"""Index the fields of events that are MessagePack, and check the events' shapes and sizes.

msgspec has checked each field's name and type. This module checks which fields go together.
Layout: the events are maps. An integer between them is a moment: the Unix milliseconds at which
the events after it were accepted. Events after `NO_MOMENT`, or after no moment, are of format 2.
Cost: one pass over the bytes. Sizes take another, only over events that are larger than a limit.
"""

import msgspec

from fyke.events.msgpack import FLOAT, INTEGER, OVERSIZED, TEXT, skip, token
from fyke.events.timestamps import read_time
from fyke.limits import Sizes
from fyke.native import Byte, Int32, Struct, Vec, entry, kernel, struct
from fyke.native.digits import write_int
from fyke.native.interner import PADDING
from fyke.native.machine import INT_MAX, INT_MIN, float_from_bits, load_word, store_word, swap_bytes

NO_TIME = INT_MIN
NO_MOMENT = INT_MAX
MOMENT_TAG, MOMENT_BYTES = 0xD3, 9  # A moment is always a MessagePack int 64.
INSERT, REPLACE, UPDATE, DELETE, MERGE, REMOVE, BATCH, TICK = range(8)

# Fields, as bits of a set.
FIELDS = (
    *("node", "labels", "src", "dst", "type", "id"),
    *("src_labels", "dst_labels", "props", "events", "generated_id"),
)
_BITS = [1 << bit for bit in range(len(FIELDS))]
NODE_FIELD, LABELS_FIELD, SRC_FIELD, DST_FIELD, TYPE_FIELD, ID_FIELD = _BITS[:6]
SRC_LABELS_FIELD, DST_LABELS_FIELD, PROPS_FIELD, EVENTS_FIELD, GENERATED_ID_FIELD = _BITS[6:]
_ENDS, _IDS = SRC_FIELD | DST_FIELD, ID_FIELD | GENERATED_ID_FIELD

# What can be wrong with an event. `RESPELL` is no fault: Python must rewrite an id or a time.
NOT_OF_NODE, NOT_OF_EDGE, NOT_OF_BATCH, NOT_OF_TICK, MISSING, NO_TICK_TIME = range(1, 7)
NESTED_BATCH, FUTURE, RESPELL, LONG_NAME, LARGE_VALUE, NO_NODE, TWO_IDS = range(7, 14)


def _starts(*words: str) -> list[int]:
    """The first two bytes of each word, which tell the words apart."""
    return [int.from_bytes(word[:2].encode(), "little") for word in words]


_IS_OP, _IS_TS, _IS_NODE, _IS_LABELS, _IS_SRC = _starts("op", "ts", "node", "labels", "src")
_IS_DST, _IS_TYPE, _IS_ID, _IS_PROPS = _starts("dst", "type", "id", "props")
(_IS_GENERATED_ID,) = _starts("generated_id")
_IS_UPDATE, _IS_DELETE, _IS_BATCH, _IS_TICK = _starts("update", "delete", "batch", "tick")
_IS_MERGE, _IS_REMOVE = _starts("merge", "remove")
_REPLACE_TAG = 0xA0 | len("replace")  # It starts as "remove" does, and is longer.


@struct
class Span(Struct):
    """Text in the batch's data. A start of zero means that the field is absent."""

    start: Int32
    length: Int32


@struct
class Write(Struct):
    """One write of a node or an edge. A node event keeps its id and labels in `src`'s fields."""

    op: Byte
    of_node: bool
    is_id_generated: bool
    src: Span
    dst: Span
    type: Span
    id: Span
    # The positions of MessagePack values, or zero.
    src_labels: Int32
    dst_labels: Int32
    props: Int32
    time: int


@struct
class Step(Struct):
    start: Int32
    stop: Int32
    first_write: Int32
    accepted: int
    time: int  # The largest of its events' times.
    clock: int  # The clock that it asks for. Only a tick may go past `accepted`.


@struct
class Fault(Struct):
    step: int
    part: int  # Its place in a batch event, counted from 1, or zero.
    kind: int
    fields: int


@struct
class Columns(Struct):
    data: Vec[Byte]
    steps: Vec[Step]  # With one more at the end, which marks where the last one stops.
    writes: Vec[Write]
    faults: Vec[Fault]


@kernel
def _read_id(data: Vec[Byte], at: int, span: Span) -> bool:
    kind, value, at = token(data, at)
    if kind == INTEGER:
        span.start = len(data)
        write_int(data, value)
        span.length = len(data) - span.start
    else:
        span.start, span.length = at, value
    return kind != OVERSIZED


@kernel
def _read_time(data: Vec[Byte], at: int) -> tuple[bool, int]:
    kind, value, at = token(data, at)
    if kind == TEXT:
        return read_time(data, at, value)
    return True, int(float_from_bits(value) // 1) if kind == FLOAT else value


@kernel
def _read_op(data: Vec[Byte], at: int) -> int:
    name = load_word(data, at + 1) & 0xFFFF
    if data[at] == _REPLACE_TAG:
        return REPLACE
    if name == _IS_UPDATE or name == _IS_DELETE:
        return UPDATE if name == _IS_UPDATE else DELETE
    if name == _IS_MERGE or name == _IS_REMOVE:
        return MERGE if name == _IS_MERGE else REMOVE
    return BATCH if name == _IS_BATCH else TICK if name == _IS_TICK else INSERT


@kernel
def _read_fields(data: Vec[Byte], at: int, write: Write) -> tuple[int, int, bool, int]:
    """Fill `write`. Return the set of fields, where `events` is, whether all was read, the end."""
    fields, events, readable = 0, 0, True
    write.time = NO_TIME
    _, count, at = token(data, at)
    for _ in range(count):
        length, name = data[at] & 0x1F, load_word(data, at + 1) & 0xFFFF
        at += 1 + length
        if name == _IS_OP:
            write.op = _read_op(data, at)
        elif name == _IS_TS:
            known, write.time = _read_time(data, at)
            readable &= known
        elif name == _IS_PROPS:
            fields, write.props = fields | PROPS_FIELD, at
        elif name == _IS_LABELS:
            fields, write.src_labels = fields | LABELS_FIELD, at
        elif name == _IS_SRC and length > 3:
            fields, write.src_labels = fields | SRC_LABELS_FIELD, at
        elif name == _IS_DST and length > 3:
            fields, write.dst_labels = fields | DST_LABELS_FIELD, at
        elif name == _IS_NODE or name == _IS_SRC:
            fields |= NODE_FIELD if name == _IS_NODE else SRC_FIELD
            readable &= _read_id(data, at, write.src)
        elif name == _IS_DST:
            fields |= DST_FIELD
            readable &= _read_id(data, at, write.dst)
        elif name == _IS_TYPE or name == _IS_ID:
            fields |= TYPE_FIELD if name == _IS_TYPE else ID_FIELD
            readable &= _read_id(data, at, write.type if name == _IS_TYPE else write.id)
        elif name == _IS_GENERATED_ID:
            fields, write.is_id_generated = fields | GENERATED_ID_FIELD, True
            _read_id(data, at, write.id)
        else:
            fields, events = fields | EVENTS_FIELD, at
        at = skip(data, at)
    write.of_node = fields & NODE_FIELD != 0
    return fields, events, readable, at


@kernel
def _shape_fault(write: Write, fields: int, nested: bool) -> tuple[int, int]:
    """The kind of fault, or zero, and the fields at fault."""
    if write.op == TICK:
        if fields != 0:
            return NOT_OF_TICK, fields
        return NO_TICK_TIME if write.time == NO_TIME else 0, 0
    if write.op == BATCH:
        if nested:
            return NESTED_BATCH, 0
        if fields & ~EVENTS_FIELD != 0:
            return NOT_OF_BATCH, fields & ~EVENTS_FIELD
        return MISSING if fields == 0 else 0, EVENTS_FIELD
    if write.of_node:
        stray = fields & ~(NODE_FIELD | LABELS_FIELD | PROPS_FIELD)
        return NOT_OF_NODE if stray != 0 else 0, stray
    if write.op == MERGE or write.op == REMOVE:
        return NO_NODE, NODE_FIELD
    if fields & (LABELS_FIELD | EVENTS_FIELD) != 0:
        return NOT_OF_EDGE, fields & (LABELS_FIELD | EVENTS_FIELD)
    if fields & _IDS == _IDS:
        return TWO_IDS, GENERATED_ID_FIELD
    if write.op >= UPDATE and fields & _IDS != 0 and fields & _ENDS == 0:
        return 0, 0
    return MISSING if fields & _ENDS != _ENDS else 0, _ENDS & ~fields


@kernel
def _read_event(columns: Columns, at: int, part: int, latest: int) -> tuple[int, int]:
    """Add an event to the last step. Return where its own `events` are, or zero, and its end."""
    write, step = columns.writes.add(), columns.steps[len(columns.steps) - 1]
    fields, events, readable, at = _read_fields(columns.data, at, write)
    kind, at_fault = _shape_fault(write, fields, part != 0)
    if kind == 0 and (write.time > latest or not readable):
        kind = FUTURE if readable else RESPELL
    if kind != 0:
        fault = columns.faults.add()
        fault.step, fault.part, fault.kind = len(columns.steps) - 1, part, kind
        fault.fields, events = at_fault, 0
    step.time = max(step.time, write.time)
    step.clock = max(step.clock, write.time if write.op == TICK else min(write.time, step.accepted))
    if write.op >= BATCH:
        columns.writes.pop()
    elif write.op == REPLACE and write.of_node:
        write.op = INSERT
    elif write.op == INSERT and step.accepted == NO_MOMENT and not write.of_node:
        write.op = REPLACE  # That is what an insert of format 2 did.
    return events, at


@entry
def read_events(columns: Columns, latest: int) -> None:
    """Read the events in `columns.data`, none of whose times may be after `latest`."""
    data, at, size, accepted = columns.data, 0, len(columns.data), NO_MOMENT
    data.resize(size + PADDING)
    while True:
        while at < size and data[at] == MOMENT_TAG:
            _, accepted, at = token(data, at)
        step = columns.steps.add()
        step.start, step.first_write, step.accepted = at, len(columns.writes), accepted
        step.time = step.clock = NO_TIME
        if at >= size:
            break
        events, at = _read_event(columns, at, 0, latest)
        step.stop = at
        if events != 0:
            _, count, events = token(data, events)
            for part in range(1, count + 1):
                _, events = _read_event(columns, events, part, latest)
    data.resize(len(data) + PADDING)


@entry
def pick_events(columns: Columns, picks: Vec[int], moments: Vec[int], picked: Vec[Byte]) -> None:
    """Copy the bytes of these steps, in this order, as accepted at these moments."""
    for index in range(len(picks)):
        if index == 0 or moments[index] != moments[index - 1]:
            at = len(picked)
            picked.stretch(at + MOMENT_BYTES)
            picked[at] = MOMENT_TAG
            store_word(picked, at + 1, swap_bytes(moments[index]))
        step = columns.steps[picks[index]]
        picked.extend(columns.data, step.start, step.stop - step.start)


@kernel
def _longest_label(data: Vec[Byte], at: int) -> int:
    if at == 0:
        return 0
    _, count, at = token(data, at)
    longest = 0
    for _ in range(count):
        _, length, at = token(data, at)
        longest, at = max(longest, length), at + length
    return longest


@kernel
def _largest_property(data: Vec[Byte], at: int) -> tuple[int, int]:
    """The longest name and the largest value."""
    if at == 0:
        return 0, 0
    _, count, at = token(data, at)
    name = value = 0
    for _ in range(count):
        _, length, at = token(data, at)
        kind, size, content = token(data, at + length)
        at = skip(data, at + length)
        name, value = max(name, length), max(value, size if kind == TEXT else at - content)
    return name, value


@kernel
def _fault_of(data: Vec[Byte], write: Write, most_name: int, most_value: int) -> tuple[int, int]:
    """The kind of fault, and the fields at fault, if there are any."""
    name, value = _largest_property(data, write.props)
    fields = (write.src.length > most_name) * (NODE_FIELD if write.of_node else SRC_FIELD)
    fields |= (write.dst.length > most_name) * DST_FIELD | (name > most_name) * PROPS_FIELD
    fields |= (write.type.length > most_name) * TYPE_FIELD
    if write.id.length > most_name:
        fields |= GENERATED_ID_FIELD if write.is_id_generated else ID_FIELD
    if _longest_label(data, write.src_labels) > most_name:
        fields |= LABELS_FIELD if write.of_node else SRC_LABELS_FIELD
    if _longest_label(data, write.dst_labels) > most_name:
        fields |= DST_LABELS_FIELD
    if fields != 0:
        return LONG_NAME, fields
    return LARGE_VALUE, PROPS_FIELD if value > most_value else 0


@entry
def _find_faults(columns: Columns, most_name: int, most_value: int) -> None:
    """Find oversized writes. A fault's `part` is left as the index of its write in the step."""
    for number in range(len(columns.steps) - 1):
        step, later = columns.steps[number], columns.steps[number + 1]
        is_small = step.stop - step.start <= min(most_name, most_value)
        for at in range(step.first_write, step.first_write if is_small else later.first_write):
            kind, fields = _fault_of(columns.data, columns.writes[at], most_name, most_value)
            if fields != 0:
                fault = columns.faults.add()
                fault.step, fault.kind, fault.fields = number, kind, fields
                fault.part = at - step.first_write
                break


def check_sizes(columns: Columns, sizes: Sizes) -> None:
    """Add a fault for each step that has something too large."""
    known = len(columns.faults)
    misshapen = set(columns.faults.array()["step"].tolist())  # These may nest too deep to decode.
    _find_faults(columns, *sizes)
    for fault in map(columns.faults.__getitem__, range(known, len(columns.faults))):
        if fault.step in misshapen:
            continue
        start, stop = columns.steps[fault.step].start, columns.steps[fault.step].stop
        parts = msgspec.msgpack.decode(columns.data.array()[start:stop].data).get("events", [])
        writing = [place for place, part in enumerate(parts, 1) if part.get("op") != "tick"]
        fault.part = writing[fault.part] if writing else 0
