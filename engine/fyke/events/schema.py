"""The fields of an event and their types, which msgspec checks without running any Python."""

import sys
from decimal import Decimal
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from fyke.spans import time_of

# The years 1 to 9999, as ISO 8601 has them. Far-future times get their own message later.
_EARLIEST_MS, _LATEST_MS = -62_135_596_800_000, (1 << 62)

Integer = Annotated[int, Meta(ge=-(1 << 63), le=(1 << 63) - 1)]
Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Scalar = str | Integer | Finite | bool
Value = Scalar | list[Scalar] | None
Time = (
    Annotated[int, Meta(ge=_EARLIEST_MS, le=_LATEST_MS)]
    | Annotated[float, Meta(ge=_EARLIEST_MS, le=_LATEST_MS)]
    | str
)
Operation = Literal["insert", "replace", "update", "delete", "merge", "remove", "batch", "tick"]


class Event(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    op: Operation = "insert"
    node: str | int | None = None
    labels: list[str] | None = None
    src: str | int | None = None
    dst: str | int | None = None
    type: str | None = None
    id: str | int | None = None
    generated_id: str | None = None
    src_labels: list[str] | None = None
    dst_labels: list[str] | None = None
    ts: Time | None = None
    props: dict[str, Value] | None = None
    events: "list[Event] | None" = None

    def respell(self, *, nested: bool = False) -> None:
        """Rewrite what the kernels do not read: ids past 64 bits, and rare spellings of a time.

        A time that is no ISO 8601 stays as it is.
        """
        for name in ("node", "src", "dst", "id"):
            if isinstance(value := getattr(self, name), int):
                setattr(self, name, format(Decimal(value), "f"))  # `str` stops at 4,300 digits.
        if isinstance(self.ts, str) and (time := time_of(self.ts)) is not None:
            self.ts = max(_EARLIEST_MS, time)
        if nested and self.events:  # It is refused for being nested, whatever it holds.
            self.events = []
        for part in self.events or ():
            part.respell(nested=True)
