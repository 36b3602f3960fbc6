"""One reader's filter over a query's rows and changes, as Python drives it."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import msgspec

from fyke.native import Byte, Vec
from fyke.rows.blocks import TextBlock
from fyke.rows.row_filter_kernels import (
    OPEN_LIST,
    OPEN_MAP,
    Check,
    FilterState,
    Passed,
    Span,
    filter_items,
    learn_keys,
    pick_new_keys,
    spell_float,
    update_journal,
)

# Far deeper than a row's values nest, and far from Python's limit on recursion.
_MAX_DEPTH = 128


class RowFilter:
    """Keeps the rows that pass every test in `where`: a column's position, and the text to match.

    That text matches a string by its characters, and any other value as JSON, numbers by value.
    With the positions of a `key`, a change is kept only if its key had no such rows before its
    step. The filter must then be given a whole result, and after that each change once, in order.
    A filter is for one thread at a time.
    """

    def __init__(self, where: Sequence[tuple[int, str]], key: Sequence[int] | None = None) -> None:
        self._state = state = FilterState()
        state.counts_keys = key is not None
        for position in sorted(key or ()):
            state.key_columns.push(position)
        self._words = bytearray()
        for position, text in where:
            self._expect_text(position, text)
        state.words.assign(bytes(self._words))

    def rows(self, block: TextBlock) -> TextBlock:
        """Filter a slice of the result that the changes start from."""
        return self._filter(block.text, are_rows=True)

    def undo(self, changes: bytes, through: int) -> None:
        """Go back from the result at step `through` to that before some of its earlier changes."""
        if through > 0:
            self._filter(changes, undo_through=through)

    def changes(self, changes: bytes) -> bytes:
        """Filter changes, each followed by a comma. They may begin and end inside a step."""
        return self._filter(changes).text

    def passing(self, changes: TextBlock) -> TextBlock:
        """Filter changes as `changes` does, and return them as a block."""
        return self._filter(changes.text)

    def journal(self, *, restart: bool = False) -> bytes:
        """The keys gained and lost since the last call, which must come between whole steps.

        Each is a line: `+` or `-`, and then each of the key's values as JSON with a comma after
        it. The first call must `restart`, which lists every key that has rows as gained.
        """
        update_journal(self._state, restart)
        lines = self._state.journal.to_bytes()
        self._state.journal.free()
        return lines

    def learn(self, keys: Iterable[bytes]) -> None:
        """Take these keys as known. Each is as in a journal's line, without the sign."""
        lines = Vec[Byte]()
        lines.assign(b"".join(key + b"\n" for key in keys))
        learn_keys(self._state, lines)

    def new_keys(self, block: TextBlock) -> TextBlock:
        """The first row of each key that is not yet known. `where` does not apply."""
        rows, passed = Vec[Byte](), Passed()
        rows.assign(block.text)
        pick_new_keys(self._state, rows, passed)
        return TextBlock(passed.text.to_bytes(), passed.ends.array().copy())

    def memory_bytes(self) -> int:
        return self._state.memory_bytes()

    def _filter(self, items: bytes, *, are_rows: bool = False, undo_through: int = 0) -> TextBlock:
        text, passed = Vec[Byte](), Passed()
        text.assign(items)
        filter_items(self._state, text, are_rows, undo_through, passed)
        return TextBlock(passed.text.to_bytes(), passed.ends.array().copy())

    def _expect_text(self, position: int, text: str) -> None:
        value: object = text
        with suppress(msgspec.DecodeError, RecursionError):
            value = msgspec.json.decode(text)
        spellings = [_quoted(text), *([] if isinstance(value, str) else _spellings(value))]
        self._expect(Check(parent=-1, position=position), value, spellings, _MAX_DEPTH)

    def _expect(self, check: Check, value: object, spellings: list[bytes], depth: int) -> None:
        state, number = self._state, len(self._state.checks)
        check.first_spelling = len(state.spellings)
        for spelling in spellings:
            state.spellings.push(self._word(spelling))
        check.stop_spelling = len(state.spellings)
        items: list[tuple[Check, object]] = []
        if isinstance(value, list) and depth:
            check.bracket = OPEN_LIST
            items = [(Check(), item) for item in value]
        elif isinstance(value, dict) and depth:
            check.bracket = OPEN_MAP
            items = [(Check(name=self._word(_quoted(name))), value[name]) for name in sorted(value)]
        check.size = len(items)
        state.checks.push(check)
        for inner, item in items:
            inner.parent = number
            self._expect(inner, item, _spellings(item), depth - 1)
        state.checks[number].stop = len(state.checks)

    def _word(self, text: bytes) -> Span:
        self._words += text
        return Span(len(self._words) - len(text), len(text))


def _spellings(value: object) -> list[bytes]:
    """Each text that a row can have for a value equal to this one. Lists and maps have none."""
    if isinstance(value, str):
        return [_quoted(value)]
    if value is None or isinstance(value, bool):
        return [msgspec.json.encode(value)]
    if not isinstance(value, int | float):
        return []
    spellings = [b"%d" % value] if value == int(value) else []
    with suppress(OverflowError):
        floats = [float(value)] if value else [0.0, -0.0]
        spellings += [_float_text(each) for each in floats if each == value]
    return spellings


def _float_text(value: float) -> bytes:
    text = Vec[Byte]()
    spell_float(text, value)
    return text.to_bytes()


def _quoted(text: str) -> bytes:
    """A string as `json_text` writes it, which has no short escapes for control characters."""
    escaped = re.sub(r'["\\]', r"\\\g<0>", text)
    escaped = re.sub(r"[\x00-\x1f]", lambda found: f"\\u{ord(found[0]):04x}", escaped)
    return f'"{escaped}"'.encode()
