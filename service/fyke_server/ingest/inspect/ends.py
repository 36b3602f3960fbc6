"""Choose the columns that are nodes: the two ends of an edge, or a node's own id.

Names suggest pairs of columns, and their cells confirm or weaken each pair. A choice is sure only
if one candidate is better supported than all the others.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import combinations, pairwise
from statistics import fmean
from typing import NamedTuple

from fyke_server.ingest.inspect import headings
from fyke_server.ingest.inspect.columns import Column
from fyke_server.ingest.inspect.headings import ACTORS, KEYS, KINDS, NAMES, SOURCES, TARGETS

_LEAST_SHARED = 0.2  # Two columns with a larger `shared_with` are candidates for that alone.
_MAX_CANDIDATES = 6


class Support(IntEnum):
    WEAK = 0  # Two banks, or the bounds of a range.
    POSSIBLE = 1  # Two foreign keys, or two columns that share values.
    LIKELY = 2  # A user and a host, or two columns of one name.
    PLAIN = 3  # A sender and a receiver.


class Candidate(NamedTuple):
    """The two ends of an edge, or one node. Ends that are `apart` are of kinds whose ids clash."""

    columns: tuple[Column, ...]
    apart: bool = False


def candidates_by_name(columns: Sequence[Column], table: str) -> tuple[list[Candidate], bool]:
    """Return the candidates among named columns, best first, and whether the first is sure."""
    ids = [column for column in columns if column.may_be_nodes]
    parties = [column for column in ids if not is_record_id(column)]
    pairs = sorted(_pairs(parties, columns), key=lambda pair: pair[0], reverse=True)
    best = [ends for rank, ends in pairs if rank == pairs[0][0]]
    key = _key_of(ids)
    edges = [candidate for _, ends in pairs for candidate in _with_kinds(*ends)]
    nodes = [Candidate((key,))] if key else []
    support = pairs[0][0][0] if pairs else None
    others = [other for other in columns if best and not (other in best[0] or other.time_formats)]
    if support is None:
        is_edge, is_node = False, key is not None
    elif key and others and _describes_nodes(key, others, table):
        is_edge, is_node = support == Support.PLAIN, support < Support.LIKELY
    elif support == Support.WEAK:
        is_edge, is_node = not set(parties) - set(best[0]), False
    else:
        is_free = key is None or not others or key.words & headings.EVENTS
        is_edge, is_node = support > Support.POSSIBLE or bool(is_free), False
    if is_node:
        return nodes, True
    if is_edge and len(best) == 1 and len(_with_kinds(*best[0])) == 1:
        return edges[:1], True
    varied = sorted(parties, key=lambda column: len(column.distinct))[-2:]
    guess = Candidate(tuple(column for column in parties if column in varied))
    found = dict.fromkeys([*edges[: _MAX_CANDIDATES - 2], *([guess] if varied[1:] else [])])
    nodes = nodes or [Candidate((column,)) for column in ids if column.is_unique][:1]
    return [*found, *nodes], False


def candidates_by_place(columns: Sequence[Column]) -> tuple[list[Candidate], bool]:
    """With no names, the ends are neighbouring columns: the first two, or the most alike."""
    ids = [column for column in columns if column.may_be_nodes]
    texts = [column for column in ids if not column.is_integer]
    neighbours = dict.fromkeys([*pairwise(ids), *combinations(texts, 2)])
    pairs = sorted(neighbours, key=lambda ends: _likeness(*ends), reverse=True)
    nodes = [Candidate((column,)) for column in ids[:1] if column.is_unique]
    if not pairs:
        return nodes, len(columns) == 1 == len(nodes)
    src, dst = best = pairs[0]
    is_shared, marks = src.shared_with(dst) > 0, _marks(src)
    is_alike = src.is_integer == dst.is_integer and marks == _marks(dst)
    if best == tuple(ids[:2]):
        is_sure = is_shared or (is_alike and len(ids) < 4)
    else:  # Small numbers are shared by chance, as by a step and a count.
        is_sure = not src.is_integer and (is_shared or (is_alike and bool(marks - {" "})))
    if is_sure:
        return [Candidate(best)], True
    return [*map(Candidate, pairs[: _MAX_CANDIDATES - 1]), *nodes], False


def is_record_id(column: Column) -> bool:
    """Whether the column is named as the record's own id, and no two records share a value."""
    rest = column.words - headings.EVENTS
    is_own = "." not in column.name and not column.name[-1].isdigit()  # Not `txId1` or `payer.id`.
    return column.is_unique and is_own and rest in ({"id"}, {"uuid"}, {"guid"})


def kind_of(column: Column) -> str | None:
    return next(
        (word for word in reversed(headings.words_of(column.heading)) if word in KINDS), None
    )


def _key_of(ids: Sequence[Column]) -> Column | None:
    """Find the key of a table of nodes, which comes first or is called `id`."""
    named = [column for column in ids if column.words == {"id"}]
    for column in (named or [column for column in ids if not column.is_attribute])[:1]:
        if column.is_unique and column.words & (KEYS | NAMES | KINDS) and not _side(column):
            return column
    return None


def _pairs(
    parties: Sequence[Column], columns: Sequence[Column]
) -> Iterator[tuple[tuple[Support, bool], tuple[Column, Column]]]:
    """Yield the rank and the ends of each possible pair. Among equals, keys rank above names."""
    for src, dst in combinations(parties, 2):
        is_first = (src, dst) == tuple(parties[:2])
        sides = _side(src), _side(dst)
        if sides == (0, 0) and _are_twins(src, dst):  # As in `To Bank, Account`.
            sides = _sides_beside(src, dst, columns)
        elif sides == (0, 0) and src.words & headings.OBJECTS and dst.words & ACTORS:
            sides = 1, -1
        ends = (dst, src) if sides[0] > sides[1] else (src, dst)
        if (support := _support(*ends, is_first=is_first)) is not None:
            yield (support, all(column.words & KEYS for column in ends)), ends


def _support(src: Column, dst: Column, *, is_first: bool) -> Support | None:
    is_shared = src.shared_with(dst) > 0
    is_alike = is_shared or src.is_integer == dst.is_integer
    subjects = [column.words - SOURCES - TARGETS for column in (src, dst)]
    are_parties = _is_party(src) and _is_party(dst)
    is_attribute = src.is_attribute or dst.is_attribute
    if (_side(src), _side(dst)) == (-1, 1):
        if is_attribute or _is_range(src, dst):
            return Support.WEAK if subjects[0] == subjects[1] else None
        if not (are_parties and is_alike):
            return Support.LIKELY if is_shared and not src.is_integer else Support.POSSIBLE
        return Support.PLAIN if subjects[0] == subjects[1] else Support.LIKELY
    if is_attribute or _side(src) == _side(dst) != 0:
        return None
    if _are_twins(src, dst) and is_alike:
        return Support.LIKELY if are_parties else Support.POSSIBLE
    is_acted_on = dst.words & (headings.OBJECTS | headings.PEERS | (TARGETS - headings.BOUNDS))
    if are_parties and not _side(src) and src.words & ACTORS and is_acted_on:
        return Support.LIKELY
    # Any two columns of small numbers share some.
    shares_many = src.shared_with(dst) > _LEAST_SHARED and (is_first or not src.is_integer)
    are_named = are_parties and all(words - NAMES for words in subjects)
    return Support.POSSIBLE if shares_many or are_named else None


def _with_kinds(src: Column, dst: Column) -> list[Candidate]:
    """Say whether the ends share their ids: user 7 is not film 7, but may well be referrer 7."""
    together, apart = Candidate((src, dst)), Candidate((src, dst), apart=True)
    if not (src.is_integer and dst.is_integer) or _are_twins(src, dst):
        return [together]
    if kind_of(src) and kind_of(dst):
        return [together if kind_of(src) == kind_of(dst) else apart]
    roles = SOURCES | TARGETS | headings.PEERS
    is_named = all(column.words & KEYS and not column.words & roles for column in (src, dst))
    return [together, apart] if is_named else [together]


def _describes_nodes(key: Column, others: Sequence[Column], table: str) -> bool:
    """Whether the table is named after what its key stands for, or has a column of names."""
    stem = set(headings.words_of(headings.label_of(table))) - headings.EVENTS
    is_named = any(column.words & NAMES and not _side(column) for column in others)
    return is_named or (bool(stem) and stem <= key.words) or "node" in stem


def _is_party(column: Column) -> bool:
    """Whether a column names somebody, as `user_id` and `sender` do and `user_agent` does not."""
    sides = SOURCES | TARGETS | headings.PEERS
    words = [word for word in headings.words_of(column.heading) if word not in sides and word[1:]]
    return words[-1] in KEYS | NAMES | KINDS if words else bool(column.words & sides)


def _side(column: Column) -> int:
    return bool(column.words & TARGETS) - bool(column.words & SOURCES)


def _sides_beside(one: Column, other: Column, columns: Sequence[Column]) -> tuple[int, int]:
    """Return the sides of the columns just before these two, or else after, if opposite."""
    padded = [0, *map(_side, columns), 0]
    for shift in (0, 2):
        sides = padded[columns.index(one) + shift], padded[columns.index(other) + shift]
        if sides[0] == -sides[1] != 0:
            return sides
    return 0, 0


def _are_twins(one: Column, other: Column) -> bool:
    """Whether two names are alike, as `Account` and `Account.1`, or `user_a` and `user_b`."""
    names = [{word for word in column.words if len(word) > 1} for column in (one, other)]
    return names[0] == names[1] and (bool(names[0]) or one.shared_with(other) > 0)


def _is_range(low: Column, high: Column) -> bool:
    if not all(column.is_integer and column.words & headings.BOUNDS for column in (low, high)):
        return False
    rows = zip(low.cells, high.cells, strict=False)
    return not low.words & (KEYS | KINDS) and all(float(a) <= float(b) for a, b in rows)


def _marks(column: Column) -> set[str]:
    """Return the cells' characters besides letters and digits, such as an address's points."""
    return {letter for letter in set().union(*column.distinct) if not letter.isalnum()}


def _likeness(one: Column, other: Column) -> float:
    """Score two columns: up to 1 for shared values, and up to a third for cells of like length."""
    if one.is_integer != other.is_integer and not one.shared_with(other):
        return 0
    short, long = sorted(fmean(map(len, column.cells)) for column in (one, other))
    return one.shared_with(other) + short / long / 3
