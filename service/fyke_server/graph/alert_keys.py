"""The stored keys of one query for one `enter` sink: those that hold, and so have alerted.

While a query runs, a `RowFilter` counts the rows of each key. The stored keys outlast that filter.
When the query is resumed or replaced, they tell which of its rows are new.

They are a journal of the keys gained and lost, in the form of `RowFilter.journal`. It is stored in
pages, and a step rewrites only the last of them. Once the journal has doubled, it is written afresh
with just the keys that hold. So each change of a key costs a constant, amortised.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress

import msgspec

from fyke.rows.row_filter import RowFilter
from fyke_server.storage.protocols import KeyPage

_PAGE_BYTES = 4096  # A page fits a Kafka record, however low a topic's limit is.
_SLACK_BYTES = 16 * _PAGE_BYTES  # So that a few keys that come and go are seldom written afresh.

Pages = dict[KeyPage, bytes | None]  # The pages to write, or with None to delete.

_decode_values = msgspec.json.Decoder(list[msgspec.Raw]).decode


class StoredKeys:
    def __init__(self, query: str, sink: str, pages: Mapping[int, bytes] = {}) -> None:
        self._query, self._sink = query, sink
        self._journal = bytearray().join(pages[number] for number in range(len(pages)))
        self._fresh_bytes = 0  # The journal's size when it was last written afresh.

    def extend(self, lines: bytes, keys: RowFilter) -> Pages:
        """Add what the filter's journal has just given."""
        if len(self._journal) + len(lines) > 2 * self._fresh_bytes + _SLACK_BYTES:
            return self.replace(keys.journal(restart=True))
        first = len(self._journal) // _PAGE_BYTES
        self._journal += lines
        return dict(self.pages(first))

    def replace(self, lines: bytes) -> Pages:
        deleted: Pages = dict.fromkeys(self.pages())
        self._journal, self._fresh_bytes = bytearray(lines), len(lines)
        return deleted | self.pages()

    def pages(self, first: int = 0) -> dict[KeyPage, bytes]:
        starts = range(first * _PAGE_BYTES, len(self._journal), _PAGE_BYTES)
        return {
            KeyPage(self._query, self._sink, number): bytes(self._journal[at : at + _PAGE_BYTES])
            for number, at in enumerate(starts, first)
        }

    def holding(self, columns: Sequence[str], wanted: Sequence[str]) -> Iterable[bytes]:
        """The keys that hold, which have these columns, cut down to the `wanted` ones."""
        return _cut(_holding(bytes(self._journal)), columns, wanted)


def extending(
    journal: bytes, columns: Sequence[str], shorter: Iterable[bytes], shared: Sequence[str]
) -> Iterable[bytes]:
    """The keys that hold in a journal, and that equal a `shorter` key in the `shared` columns."""
    keys, known = _holding(journal), set(shorter)
    return compress(keys, (key in known for key in _cut(keys, columns, shared)))


def _holding(journal: bytes) -> list[bytes]:
    signs = {line[1:]: line[:1] for line in journal.split(b"\n")[:-1]}
    return [key for key, sign in signs.items() if sign == b"+"]


def _cut(keys: Iterable[bytes], columns: Sequence[str], wanted: Sequence[str]) -> Iterable[bytes]:
    if wanted == columns:
        return keys
    places = [columns.index(column) for column in wanted]
    rows = (_decode_values(b"[%b]" % key[:-1]) for key in keys)
    return (b"".join(bytes(values[place]) + b"," for place in places) for values in rows)
