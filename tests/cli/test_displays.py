import csv
import io
import json

import pytest

from fyke_client import Change
from fyke_server.cli.displays import Csv, JsonLines, Table

HOSTILE = "a\x1b]0;title\x07\x9b2J\x7f\r\u202e\u2028z"


def change(diff=1, **row):
    return Change(seq=5, diff=diff, row=row)


def test_a_table_aligns_wide_characters_and_repeats_its_header_only_when_columns_move():
    table = Table(["who", "n"], coloured=False)
    first = Change(seq=4, diff=1, row={"who": "東京", "n": None}, snapshot=True)
    gone = Change(seq=6, diff=-2, row={"who": "somebody", "n": 1}, expired=True)
    printed = [table.lines(each) for each in ([first], [], [change(who="al", n=[1, 2])], [gone])]
    assert "".join(printed).splitlines() == [
        "seq      change      who   n",
        "4        present     東京  null",
        "5        +1          al    [1,2]",
        "seq      change      who       n",
        "6        -2 expired  somebody  1",
    ]


@pytest.mark.parametrize("display", [JsonLines(), Csv([HOSTILE]), Table([HOSTILE], coloured=False)])
def test_no_control_character_gets_through(display):
    printed = display.lines([change(**{HOSTILE: value}) for value in (HOSTILE, [HOSTILE])])
    assert "title" in printed
    assert printed.replace("\n", "").isprintable()


def test_json_lines_keep_every_value():
    assert json.loads(JsonLines().lines([change(a=HOSTILE)]))["row"] == {"a": HOSTILE}


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-2+3", "'-2+3"),
        ("\t+1", "\\t+1"),
        ("x;=1", "x;'=1"),
        (["x;=1"], '["x;\'=1"]'),
        ('a,"b"\n=c', 'a,"b"\n\'=c'),
        ("a-b=c", "a-b=c"),
        (-2.5, "-2.5"),
        (None, ""),
    ],
)
def test_no_csv_cell_is_a_formula(value, cell):
    printed = Csv(["-x", "seq"]).lines([change(-1, **{"-x": value, "seq": True})])
    assert list(csv.reader(io.StringIO(printed))) == [
        ["type", "seq", "clock", "diff", "expired", "'-x", "row.seq"],
        ["change", "5", "", "-1", "false", cell, "true"],
    ]
