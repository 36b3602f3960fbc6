"""Give each distinct byte string a small number, from 1 on, for as long as anything refers to it.

Layout: a string's key is its own bytes if there are fewer than eight, and otherwise a hash. So a
short id is found in the hash table alone, with one cache miss.
Invariant: a string's number and bytes are reused once its references fall to zero.

Bytes are read a word at a time, so every Vec passed in needs `PADDING` bytes after the string.
"""

from contextvars import Context

from fyke.native import intmap, pool
from fyke.native.compiler import entry, kernel
from fyke.native.intmap import SPREAD, IntMap
from fyke.native.layout import Byte, Int32, Struct, UInt32, Vec, struct
from fyke.native.machine import INT_MIN, load_word, shift_right, swap_bytes
from fyke.native.pool import Pool

PADDING = 8


@struct
class Interned(Struct):
    word: UInt32  # Where the string starts in `data`, in words of eight bytes.
    length: Int32
    references: UInt32


@struct
class Interner(Struct):
    numbers: IntMap
    strings: Vec[Interned]
    unused: Vec[Int32]
    data: Vec[Byte]
    words: Pool

    free_lists = ("unused",)

    def hold(self, text: str) -> int:
        """Intern a text from Python, and return its number. `drop` releases the reference."""
        data = Vec[Byte]()
        data.assign(text.encode(errors="surrogatepass") + bytes(PADDING))
        return Context().run(_hold, self, data)  # Queries share the table, so skip checkpoints.

    def number_of(self, text: str) -> int:
        """The string's number, or zero."""
        number = self.hold(text)
        self.drop(number)
        return number if self.strings[number].references != 0 else 0

    def drop(self, number: int) -> None:
        _drop(self, number)

    def bytes_of(self, number: int) -> bytes:
        string = self.strings[number]
        return self.data.to_bytes(8 * string.word, 8 * string.word + string.length)


@kernel
def _head(data: Vec[Byte], start: int, length: int) -> int:
    """Up to eight bytes as a word, with zeros for the rest."""
    word = load_word(data, start)
    return word if length >= 8 else word & ((1 << 8 * length) - 1)


@kernel
def key_of(data: Vec[Byte], start: int, length: int) -> int:
    """A string's key: positive and exact for a short one, negative and a hash for a long one."""
    if length < 8:
        return _head(data, start, length) | (length + 1) << 56
    key = length
    for at in range(0, length, 8):
        key = (key ^ _head(data, start + at, length - at)) * SPREAD
        key ^= shift_right(key, 32)
    return key | INT_MIN


@kernel
def span_of(names: Interner, number: int) -> tuple[int, int]:
    """The start and length of a string in `names.data`."""
    return 8 * names.strings[number].word, names.strings[number].length


@kernel
def order_bytes(
    data: Vec[Byte], start: int, length: int, other: Vec[Byte], other_start: int, other_length: int
) -> int:
    """Compare two byte strings, and return a negative number, zero or a positive one."""
    shared = min(length, other_length)
    for at in range(0, shared, 8):
        word = _head(data, start + at, shared - at)
        other_word = _head(other, other_start + at, shared - at)
        if word != other_word:
            return -1 if swap_bytes(word) ^ INT_MIN < swap_bytes(other_word) ^ INT_MIN else 1
    return length - other_length


@kernel
def order(names: Interner, number: int, data: Vec[Byte], start: int, length: int) -> int:
    """Compare an interned string with some bytes, as `order_bytes` does."""
    first, size = span_of(names, number)
    return order_bytes(names.data, first, size, data, start, length)


@kernel
def precedes(names: Interner, number: int, other: int) -> bool:
    start, length = span_of(names, other)
    return order(names, number, names.data, start, length) < 0


@kernel
def find(names: Interner, data: Vec[Byte], start: int, length: int, key: int) -> int:
    """The string's number, or zero."""
    table = names.numbers
    if table.count == 0:
        return 0
    at = intmap.home(table, key)
    while True:
        at = intmap.probe(table, key, at)
        number = table.slots[at].value
        if number == 0 or key > 0 or order(names, number, data, start, length) == 0:
            return number
        at += 1


@kernel
def prefetch(names: Interner, data: Vec[Byte], start: int, length: int) -> None:
    """Start loading the slot where a string would be looked for."""
    intmap.prefetch(names.numbers, key_of(data, start, length))


@kernel
def guess(names: Interner, data: Vec[Byte], start: int, length: int) -> int:
    """The string's likely number, or zero, from its slot alone. Start loading its record."""
    number = intmap.get(names.numbers, key_of(data, start, length))
    names.strings.prefetch(number)
    return number


@kernel
def prefetch_bytes(names: Interner, number: int) -> None:
    if number < len(names.strings):
        names.data.prefetch(8 * names.strings[number].word)


@kernel
def _insert(names: Interner, data: Vec[Byte], start: int, length: int, key: int) -> int:
    if len(names.unused) == 0:
        names.strings.resize(max(2, len(names.strings) + 1))
        names.unused.push(len(names.strings) - 1)
    number = names.unused.pop()
    word = pool.take(names.words, length // 8 + 1)
    if names.words.last >= 1 << 32 or number >= 1 << 31 or length >= 1 << 31:
        raise MemoryError("a table of strings has outgrown its 32-bit positions")
    names.data.resize(8 * (names.words.last + 1) + PADDING)
    names.data.copy(8 * word, data, start, length)
    string = names.strings[number]
    string.word, string.length = word, length
    intmap.add(names.numbers, key, number)
    return number


@kernel
def retain(names: Interner, number: int) -> int:
    names.strings[number].references += 1
    return number


@kernel
def intern(names: Interner, data: Vec[Byte], start: int, length: int) -> int:
    """Return the string's number, and take a reference to it."""
    key = key_of(data, start, length)
    number = find(names, data, start, length, key)
    if number == 0:
        number = _insert(names, data, start, length, key)
    return retain(names, number)


@kernel
def _remove(names: Interner, number: int) -> None:
    start, length = span_of(names, number)
    intmap.remove(names.numbers, key_of(names.data, start, length), number)
    pool.give_back(names.words, start // 8, length // 8 + 1)
    names.unused.push(number)


@kernel
def release(names: Interner, number: int) -> bool:
    """Give up one reference, and say whether it was the last.

    The bytes stay readable until the next string is interned.
    """
    string = names.strings[number]
    string.references -= 1
    if string.references != 0:
        return False
    _remove(names, number)
    return True


@kernel
def free(names: Interner) -> None:
    """Forget every string, whatever refers to it, and give the memory back."""
    intmap.remove_all(names.numbers)
    pool.forget_holes(names.words, 0)
    names.strings.free()
    names.unused.free()
    names.data.free()


@entry
def _hold(names: Interner, data: Vec[Byte]) -> int:
    return intern(names, data, 0, len(data) - PADDING)


@entry
def _drop(names: Interner, number: int) -> None:
    release(names, number)
