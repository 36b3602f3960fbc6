"""Pick rows and changes out of their JSON text, by their values and by whether their key is new.

The text is as the row writer makes it: no spaces, columns in order, and a comma after each item.
Invariant: a key is known while it has rows, and until the end of the step in which it loses its
last. So a key that a change finds unknown had no rows before the step, wherever the step is cut.
Cost: the text of each row, once for each column that is tested or is in the key.
"""

from fyke.native import Byte, Int32, Struct, Vec, entry, interner, kernel, struct
from fyke.native.digits import write_float
from fyke.native.interner import PADDING, Interner

_QUOTE, _BACKSLASH, _COMMA, _COLON, _PLUS, _MINUS, _ZERO, _NEWLINE = b'"\\,:+-0\n'
OPEN_LIST, _CLOSE_LIST, OPEN_MAP, _CLOSE_MAP = b"[]{}"
# The members of a change differ in their first letters.
_SEQ, _DIFF, _ROW = b"sdr"
_ABSENT = -1


@struct
class Span(Struct):
    """Some text in a filter's `words`."""

    start: Int32
    length: Int32


@struct
class Check(Struct):
    """A test of one value. The checks of a list's or a map's items follow it, in their order."""

    parent: Int32  # The check of the value that holds this one, or -1 for the row.
    position: Int32  # That of a column.
    name: Span  # That of a map's item.
    # It passes with any of these of the filter's `spellings`...
    first_spelling: Int32
    stop_spelling: Int32
    # ...or with this bracket and this many items, if the checks before `stop` pass too.
    bracket: Int32
    size: Int32
    stop: Int32
    # In the row at hand: where the value starts, and the sign after its last item that was checked.
    start: int
    last_stop: int


@struct
class Key(Struct):
    rows: int
    entered: int  # The step that gave it its first rows, or zero if that was before the start.
    is_emptied: bool


@struct
class FilterState(Struct):
    checks: Vec[Check]
    spellings: Vec[Span]
    words: Vec[Byte]

    key_columns: Vec[Int32]  # Rising.
    counts_keys: bool
    key_text: Vec[Byte]
    key_numbers: Interner
    keys: Vec[Key]
    emptied: Vec[Int32]  # Keys that have had no rows at some point of step `seq`.
    seq: int
    has_journal: bool
    journal: Vec[Byte]  # A line for each key that has become known (+) or unknown (-).


@struct
class Passed(Struct):
    text: Vec[Byte]
    ends: Vec[int]


@kernel
def _skip(text: Vec[Byte], at: int) -> int:
    """The place of the comma, colon or bracket that follows the value at `at`."""
    depth = 0
    while True:
        byte = text[at]
        if byte == _QUOTE:
            at += 1
            while text[at] != _QUOTE:
                at += 2 if text[at] == _BACKSLASH else 1
        elif byte == OPEN_LIST or byte == OPEN_MAP:
            depth += 1
        elif byte == _CLOSE_LIST or byte == _CLOSE_MAP:
            if depth == 0:
                return at
            depth -= 1
        elif depth == 0 and (byte == _COMMA or byte == _COLON):
            return at
        at += 1


@kernel
def _spells(state: FilterState, word: Span, text: Vec[Byte], start: int, stop: int) -> bool:
    if word.length != stop - start:
        return False
    for at in range(word.length):
        if state.words[word.start + at] != text[start + at]:
            return False
    return True


@kernel
def _item(text: Vec[Byte], holder: int, position: int) -> int:
    """Where the value at this position of a list or a map starts."""
    at = holder + 1
    if text[at] == _CLOSE_LIST or text[at] == _CLOSE_MAP:
        return _ABSENT
    while True:
        if text[holder] == OPEN_MAP:
            at = _skip(text, at) + 1
        if position == 0:
            return at
        at, position = _skip(text, at) + 1, position - 1
        if text[at - 1] != _COMMA:
            return _ABSENT


@kernel
def _next_item(state: FilterState, check: Check, text: Vec[Byte]) -> int:
    """Where an item of its parent's value starts. That is the next one, but in an edge."""
    parent = state.checks[check.parent]
    at = parent.last_stop
    if check.name.length == 0:
        return at + 1
    for _ in range(parent.size):
        at = parent.start if text[at] == _CLOSE_MAP else at
        colon = _skip(text, at + 1)
        if _spells(state, check.name, text, at + 1, colon):
            return colon + 1
        at = _skip(text, colon + 1)
    return _ABSENT


@kernel
def _has_shape(check: Check, text: Vec[Byte], at: int) -> bool:
    if text[at] != check.bracket or _item(text, at, check.size) != _ABSENT:
        return False
    return check.size == 0 or _item(text, at, check.size - 1) != _ABSENT


@kernel
def _passes(state: FilterState, text: Vec[Byte], row: int) -> bool:
    number = 0
    while number < len(state.checks):
        check = state.checks[number]
        is_column = check.parent < 0
        start = _item(text, row, check.position) if is_column else _next_item(state, check, text)
        if start == _ABSENT:
            return False
        stop, is_spelled = _skip(text, start), False
        for spelling in range(check.first_spelling, check.stop_spelling):
            if _spells(state, state.spellings[spelling], text, start, stop):
                is_spelled = True
        if not is_spelled and not _has_shape(check, text, start):
            return False
        check.start = check.last_stop = start
        if not is_column:
            state.checks[check.parent].last_stop = stop
        number = check.stop if is_spelled else number + 1
    return True


@kernel
def _note(state: FilterState, sign: int, number: int) -> None:
    if state.has_journal:
        start, length = interner.span_of(state.key_numbers, number)
        state.journal.push(sign)
        state.journal.extend(state.key_numbers.data, start, length)
        state.journal.push(_NEWLINE)


@kernel
def _read_key(state: FilterState, text: Vec[Byte], row: int) -> None:
    """Fill `key_text` with a row's values in the key's columns, and a comma after each."""
    key_text = state.key_text
    key_text.clear()
    start, stop, position = row, row, -1
    for index in range(len(state.key_columns)):
        while position < state.key_columns[index]:
            start = _skip(text, stop + 1) + 1
            stop, position = _skip(text, start), position + 1
        key_text.extend(text, start, stop - start)
        key_text.push(_COMMA)


@kernel
def _count(state: FilterState, diff: int, seq: int) -> int:
    """Add to the rows of the key in `key_text`, and return its number."""
    key_text, numbers = state.key_text, state.key_numbers
    length = len(key_text)
    key_text.resize(length + PADDING)
    number = interner.intern(numbers, key_text, 0, length)
    if numbers.strings[number].references == 1:
        state.keys.resize(len(numbers.strings))
        state.keys[number].entered = seq
        _note(state, _PLUS, number)
    else:
        interner.release(numbers, number)
    key = state.keys[number]
    key.rows += diff
    if key.rows == 0 and not key.is_emptied:
        key.is_emptied = True
        state.emptied.push(number)
    return number


@kernel
def _begin_step(state: FilterState, seq: int) -> None:
    state.seq = seq
    while len(state.emptied) > 0:
        number = state.emptied.pop()
        state.keys[number].is_emptied = False
        if state.keys[number].rows == 0:
            _note(state, _MINUS, number)
            interner.release(state.key_numbers, number)


@kernel
def _integer(text: Vec[Byte], start: int, stop: int) -> int:
    is_negative, value = text[start] == _MINUS, 0
    for at in range(start + 1 if is_negative else start, stop):
        value = 10 * value + text[at] - _ZERO
    return -value if is_negative else value


@kernel
def _read_change(text: Vec[Byte], at: int) -> tuple[int, int, int, int]:
    """A change's `seq` and `diff`, where its row starts, and the place of the comma after it."""
    seq, diff, row = 0, 0, 0
    while text[at] != _CLOSE_MAP:
        letter, start = text[at + 2], _skip(text, at + 1) + 1
        at = _skip(text, start)
        if letter == _SEQ:
            seq = _integer(text, start, at)
        elif letter == _DIFF:
            diff = _integer(text, start, at)
        elif letter == _ROW:
            row = start
    return seq, diff, row, at + 1


@entry
def filter_items(
    state: FilterState, text: Vec[Byte], are_rows: bool, undo_through: int, passed: Passed
) -> None:
    """Copy the rows or the changes that pass.

    With an `undo_through`, take the changes up to that step out of the counts, and copy nothing.
    """
    start = 0
    while start < len(text):
        if are_rows:
            seq, diff, row, comma = 0, 1, start, _skip(text, start)
        else:
            seq, diff, row, comma = _read_change(text, start)
        if undo_through > 0:
            if seq > undo_through:
                return
            seq, diff = 0, -diff
        keep = _passes(state, text, row)
        if keep and state.counts_keys:
            if seq != state.seq:
                _begin_step(state, seq)
            _read_key(state, text, row)
            number = _count(state, diff, seq)
            # A key that had no rows can only gain some, so no retraction is kept.
            keep = are_rows or state.keys[number].entered == seq
        if keep and undo_through == 0:
            passed.text.extend(text, start, comma + 1 - start)
            passed.ends.push(len(passed.text))
        start = comma + 1


@entry
def pick_new_keys(state: FilterState, rows: Vec[Byte], passed: Passed) -> None:
    """Copy the first row of each key that is not known."""
    start = 0
    while start < len(rows):
        stop = _skip(rows, start) + 1
        _read_key(state, rows, start)
        number = _count(state, 1, 0)
        if state.keys[number].rows == 1:
            passed.text.extend(rows, start, stop - start)
            passed.ends.push(len(passed.text))
        start = stop


@entry
def learn_keys(state: FilterState, lines: Vec[Byte]) -> None:
    """Give a row to the key on each line."""
    state.key_text.clear()
    for at in range(len(lines)):
        if lines[at] == _NEWLINE:
            _count(state, 1, 0)
            state.key_text.clear()
        else:
            state.key_text.push(lines[at])


@entry
def update_journal(state: FilterState, restart: bool) -> None:
    """End the current step. With `restart`, the journal then lists just the known keys."""
    _begin_step(state, 0)
    if restart:
        state.has_journal = True
        state.journal.clear()
        for number in range(len(state.keys)):
            if state.keys[number].rows > 0:
                _note(state, _PLUS, number)


@entry
def spell_float(text: Vec[Byte], value: float) -> None:
    write_float(text, value)
