"""The filter against a twin that decodes each row and counts keys in a dictionary."""

import json
import random
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from fyke import Engine, EventBatch
from fyke.rows import TextBlock
from fyke.rows.row_filter import RowFilter

TRICKY = 'a "b" \\ ,:]} \n\x01 é'
VALUES = [
    *(7, 7.0, "7", -7, 7.5, 0, -0.0, 0.1, 1 / 3, 1e20, 2**53, 2**53 + 1),
    *(True, "true", 1, None, "null", "", TRICKY),
    *([], [7], [7.0, "x"], [7, "x"], ["x", 7], [7, "x", TRICKY], "[7]"),
]


def result_of(engine: Engine, name: str) -> TextBlock:
    texts, ends = b"", []
    with engine.reader(name) as reader:
        while not reader.done:
            block = reader.read(1000)
            ends += (block.ends + len(texts)).tolist()
            texts += block.text
    return TextBlock(texts, np.array(ends, np.int64))


def is_equal(one, other) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(is_equal, one, other))
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(is_equal(one[k], other[k]) for k in one)
    return one == other and isinstance(one, bool) == isinstance(other, bool)


def is_match(value, text: str) -> bool:
    if isinstance(value, str):
        return value == text
    try:
        return is_equal(value, json.loads(text))
    except ValueError:
        return False


@pytest.fixture(scope="module")
def block() -> TextBlock:
    engine = Engine()
    engine.register("q", "MATCH ()-[e]->() RETURN properties(e) AS p, e, e.v AS v")
    engine.apply(
        {
            "src": "a",
            "dst": number,
            "props": {"v": value, TRICKY: [1]} if number % 2 else {"v": value},
        }
        for number, value in enumerate(VALUES)
    )
    return result_of(engine, "q")


def test_a_condition_matches_strings_by_text_and_other_values_as_json(block):
    rows = block.values()
    texts = [TRICKY, "", "7e0", "1e999", "9" * 400, "[" * 5000, "[[7]]", '{"v": 7, "w": 7}', "{"]
    for row in rows:
        for value in row.values():
            texts += [json.dumps(value), json.dumps(value, sort_keys=True, indent=1)]
    matched = 0
    for position, column in enumerate(["p", "e", "v"]):
        for text in texts:
            expected = [row for row in rows if len(text) < 5000 and is_match(row[column], text)]
            assert RowFilter([(position, text)]).rows(block).values() == expected, (column, text)
            matched += len(expected)
    assert matched > 6 * len(VALUES)


def test_every_condition_must_hold(block):
    assert len(RowFilter([(2, "7")]).rows(block)) == 3
    assert len(RowFilter([(2, "7"), (2, "7.0")]).rows(block)) == 2
    assert len(RowFilter([(2, "7.0"), (0, '{"v": 7}')]).rows(block)) == 1


@pytest.mark.parametrize("seed", range(12))
def test_changes_enter_as_the_twin_says_from_any_start_however_they_are_cut(seed):
    rng = random.Random(seed)
    columns = ["a", "v", "c"]
    key = rng.choice([[0], [1], [2, 0], [0, 1, 2]])
    where = rng.choice([[], [(2, "1")]])

    def key_of(row):
        return json.dumps([row[columns[position]] for position in key])

    def is_wanted(row):
        return all(is_match(row[columns[position]], text) for position, text in where)

    def event():
        ends = {"src": rng.randrange(4), "dst": rng.randrange(4)}
        value = rng.choice([1, TRICKY, [1, "]"]])
        return ends | ({"op": "delete"} if rng.random() < 0.6 else {"props": {"v": value}})

    engine, texts, expected = Engine(), [], []
    engine.register("q", "MATCH (a)-[e]->()-->(c) RETURN a, e.v AS v, c")
    after = rng.randrange(40)
    pinned = after + rng.randrange(40)
    for seq in range(200):
        if seq == pinned:
            snapshot = result_of(engine, "q")
        before = Counter(key_of(row) for row in engine.results("q") if is_wanted(row))
        step = {"op": "batch", "events": [event() for _ in range(rng.randint(1, 4))]}
        for changes in engine.advance(EventBatch.from_objects([step])):
            if seq >= after:
                texts += [changes.text[a:b] for a, b in pairwise([0, *changes.ends])]
                wanted = [change for change in changes.values() if is_wanted(change["row"])]
                expected += [change for change in wanted if not before[key_of(change["row"])]]

    row_filter, got = RowFilter(where, key), b""
    assert row_filter.rows(snapshot).values() == [
        row for row in snapshot.values() if is_wanted(row)
    ]
    row_filter.undo(b"".join(texts), through=pinned)
    while texts:
        count = rng.randint(1, 5)
        got += row_filter.changes(b"".join(texts[:count]))
        del texts[:count]
    assert json.loads(b"[%b]" % got[:-1]) == expected
    assert expected
