"""Blocks of rows and changes as the kernels write them, and their decoding into Python objects."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

Row: TypeAlias = dict[str, Any]


class Change(msgspec.Struct, frozen=True, kw_only=True, gc=False, repr_omit_defaults=True):
    """In step `seq`, the result of `query` gained (`diff` > 0) or lost copies of `row`."""

    query: str
    seq: int
    clock: int | None = None
    diff: int
    row: Row
    expired: bool = False  # Whether the move of the clock alone caused this retraction.


class TextBlock(msgspec.Struct, frozen=True, gc=False):
    """JSON values, each followed by a comma. `ends` holds the offset past each comma."""

    text: bytes
    ends: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.ends)

    def offset(self, item: int) -> int:
        """Where an item starts."""
        return int(self.ends[item - 1]) if item else 0

    def part(self, start: int, stop: int) -> "TextBlock":
        first = self.offset(start)
        return TextBlock(self.text[first : self.offset(stop)], self.ends[start:stop] - first)

    def lines(self) -> bytearray:
        """The values as JSON Lines. JSON holds no other raw newline."""
        text = bytearray(self.text)
        np.frombuffer(text, np.uint8)[self.ends - 1] = ord("\n")
        return text

    def values(self) -> list[Any]:
        return msgspec.json.decode(b"[%b]" % self.text[:-1], type=list)


class ChangeBlock(TextBlock, frozen=True, gc=False):
    """One query's changes, in whole steps."""

    query: str
    seqs: NDArray[np.int64]
    # Why the query was suspended right after these changes, if it was.
    suspended: str | None = None


def json_lines(blocks: Sequence[ChangeBlock]) -> bytes:
    """The changes of these blocks in the order of their steps, a line each, with their query."""
    blocks = [block for block in blocks if len(block)]
    text = b"".join(map(_lines, blocks))
    if len({block.query for block in blocks}) <= 1:
        return text
    order = np.argsort(np.concatenate([block.seqs for block in blocks]), kind="stable")
    return b"".join(map(text.splitlines(keepends=True).__getitem__, order.tolist()))


def _lines(block: ChangeBlock) -> bytes:
    opening = b'{"query":%b,' % msgspec.json.encode(block.query)
    return opening + block.lines()[1:].replace(b"\n{", b"\n" + opening)


_changes = msgspec.json.Decoder(Change)


def changes_of(blocks: Sequence[ChangeBlock]) -> list[Change]:
    if len(blocks) == 1 and len(blocks[0].ends) == 1:  # What a single event often gives.
        query = msgspec.json.encode(blocks[0].query)
        return [_changes.decode(b'{"query":%b,%b' % (query, blocks[0].text[1:-1]))]
    return _changes.decode_lines(json_lines(blocks)) if blocks else []
