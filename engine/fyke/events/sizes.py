"""Find the events whose names or properties are larger than a server allows.

Cost: constant for an event that is smaller as a whole than any limit, and else linear in it.
"""

import msgspec

from fyke.events.columns import (
    DST_FIELD,
    DST_LABELS_FIELD,
    GENERATED_ID_FIELD,
    ID_FIELD,
    LABELS_FIELD,
    LARGE_VALUE,
    LONG_NAME,
    NODE_FIELD,
    PROPS_FIELD,
    SRC_FIELD,
    SRC_LABELS_FIELD,
    TYPE_FIELD,
    Columns,
    Write,
)
from fyke.events.msgpack import TEXT, skip, token
from fyke.limits import Sizes
from fyke.native import Byte, Vec, entry, kernel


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
    """A fault's `part` is left as the place of its write in the step."""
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
    misshapen = set(columns.faults.array()["step"].tolist())  # They may nest too deep to decode.
    _find_faults(columns, *sizes)
    for fault in map(columns.faults.__getitem__, range(known, len(columns.faults))):
        if fault.step in misshapen:
            continue
        start, stop = columns.steps[fault.step].start, columns.steps[fault.step].stop
        parts = msgspec.msgpack.decode(columns.data.array()[start:stop].data).get("events", [])
        writing = [place for place, part in enumerate(parts, 1) if part.get("op") != "tick"]
        fault.part = writing[fault.part] if writing else 0
