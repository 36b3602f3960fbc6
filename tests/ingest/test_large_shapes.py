"""Texts that would take minutes to read, if a reader's time were quadratic in their size."""

import csv
import random
import time

import pytest

from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files.delimited import MAX_COLUMNS

PATIENCE_SECONDS = 20  # Of the processor.
REFUSED = {
    "a heading of brackets": ("a,b,c," + ":a(" * 200_000 + "\n1,2,3,4\n", "neither src and dst"),
    "a heading of braces": ("a,b,c," + ":a{" * 200_000 + "\n1,2,3,4\n", "neither src and dst"),
    "marked lines": ("#,\n" * 50_000 + "a,b,c\n", "neither src and dst"),
    "quotes that open again": ("src,dst\n" + 'a","\n' * 100_000, "never closed"),
    "too many columns": ("src,dst," + "c," * MAX_COLUMNS + "\n1,2\n", "over 16,384 columns"),
}


@pytest.fixture(autouse=True)
def _hang_guard():
    began = time.process_time()
    yield
    assert time.process_time() - began < PATIENCE_SECONDS


@pytest.mark.parametrize("shape", REFUSED)
def test_a_large_odd_table_is_refused(table, shape):
    content, cause = REFUSED[shape]
    with pytest.raises(InputError, match=cause):
        table(content)


def test_a_rule_takes_the_rest_of_a_wide_table(table):
    names = [f"c{number}" for number in range(1500)]
    content = f"src,dst,{','.join(names)}\na,b{',1' * len(names)}\n"
    ((_, event),) = table(content, edges=[{"src": "{src}", "dst": "{dst}", "props": "*"}])
    assert event["props"] == dict.fromkeys(names, 1)


@pytest.mark.parametrize("seed", range(10))
def test_stray_quotes_lose_the_rows_that_reading_on_from_each_would(table, seed):
    rng = random.Random(seed)
    lines = [
        rng.choice(["a,b", "a,b", 'a,"b', 'a",b', 'a","', 'a,"b"', '"a"x,b']) for _ in range(30)
    ]
    expected, at = [], 0
    while at < len(lines):
        reader = csv.reader((line + "\n" for line in lines[at:]), strict=True)
        try:
            cells = [cell.strip(" ") for cell in next(reader)]
        except csv.Error:
            at += 1
            continue
        if len(cells) >= 2 and all(cells[:2]) and not any(cells[2:]):
            expected.append(at + 2)
        at += reader.line_num
    rows = table("\n".join(["src,dst", *lines, ""]), skip_bad_rows=True, quotes=True)
    assert [line for line, _ in rows] == expected
