"""The values that the client returns."""

from typing import Any, NamedTuple, Self, TypeAlias

import msgspec

Json: TypeAlias = dict[str, Any]


class _Steps(NamedTuple):
    accepted: int
    seq: int


class Receipt(_Steps):
    """The number of steps that sent events took, and the last `seq`. It unpacks as that pair.

    `too_old` counts the edges that were already past the retention, and so were not kept.
    `overlap` is the server's comparison of the events with the graph, if one was asked for.
    """

    too_old = 0
    overlap: Json | None = None

    def __new__(
        cls, accepted: int, seq: int, too_old: int = 0, overlap: Json | None = None
    ) -> Self:
        receipt = super().__new__(cls, accepted, seq)
        receipt.too_old, receipt.overlap = too_old, overlap
        return receipt

    def __repr__(self) -> str:
        too_old = f", too_old={self.too_old}" if self.too_old else ""
        return f"Receipt(accepted={self.accepted}, seq={self.seq}{too_old})"


class Result(NamedTuple):
    """A query's rows after step `seq`. If `truncated`, it has more than these."""

    seq: int
    rows: list[Json]
    truncated: bool


class Change(msgspec.Struct, frozen=True, kw_only=True, gc=False, repr_omit_defaults=True):
    """In step `seq`, the result gained (`diff` > 0) or lost copies of `row`."""

    seq: int
    clock: int | None = None
    diff: int
    row: Json
    expired: bool = False  # The move of the clock alone caused this retraction.
    snapshot: bool = False  # The row was already there at `seq`, when the subscription began.


class Update(NamedTuple):
    """A whole snapshot, or whole steps: every change since the last update, up to `through`."""

    query_id: str
    through: int
    changes: list[Change]
    snapshot: bool = False
