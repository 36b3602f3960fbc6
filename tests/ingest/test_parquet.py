import io
from datetime import UTC, datetime
from decimal import Decimal

import polars as pl
import pytest

from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files import published


def saved(**columns) -> bytes:
    file = io.BytesIO()
    pl.DataFrame(columns).write_parquet(file)
    return file.getvalue()


def test_columns_keep_their_kinds_and_rows_their_numbers(table, monkeypatch):
    monkeypatch.setattr(published, "_ROWS_PER_BLOCK", 1)
    content = saved(
        payer=[9007199254740993, 7],
        dst=["007", "b"],
        ts=[datetime(1970, 1, 1, 0, 0, 1, 5000, UTC), None],
        zip=["10115", None],
        amount=[1.234, float("nan")],
        ok=[True, None],
    )
    first = {"src": "9007199254740993", "dst": "007", "type": "EDGE", "ts": 1005}
    assert table(content, "[t].parquet", map={"src": "payer"}) == [
        (1, first | {"props": {"zip": "10115", "amount": 1.234, "ok": True}}),
        (2, {"src": "7", "dst": "b", "type": "EDGE"}),
    ]


def test_no_digit_of_a_decimal_is_lost(table):
    def read(text, scale, **keys):
        amounts = pl.Series([Decimal(text)], dtype=pl.Decimal(38, scale))
        ((_, event),) = table(saved(node=["a"], n=amounts), "t.parquet", **keys)
        return repr(event["props"]["n"])

    assert read("9007199254740993", 0) == read("9007199254740993", 2) == "9007199254740993"
    assert read("9800", 18) == "9800.0"
    assert read("-0.30000000000000004", 18) == "-0.30000000000000004"
    for text, scale in [("1.123456789012345678", 18), ("1234567890123456789012", 0)]:
        with pytest.raises(InputError, match=r"t.parquet:1: .*more digits.*--cast n=float"):
            read(text, scale)
        assert read(text, scale, cast={"n": "string"}) == repr(text)
        assert read(text, scale, cast={"n": "float"}) == repr(float(text))


def test_an_id_that_was_stored_as_a_float_is_its_integer(table):
    ((_, event),) = table(saved(node=[7.0], n=[3.0]), "t.parquet")
    assert repr(event) == repr({"node": "7", "props": {"n": 3.0}})
    with pytest.raises(InputError, match="left of an id"):
        table(saved(node=[4.6e18]), "t.parquet")


def test_amounts_that_were_stored_as_text_are_a_problem(table, problems):
    content = saved(node=["a"], n=["9800.00"], zip=["02134"])
    assert table(content, "t.parquet", cast={"n": "float"})[0][1]["props"]["n"] == 9800
    assert not problems.current()
    table(content, "t.parquet")
    assert ["--cast n=float" in own.message for own in problems.current()] == [True]


def test_a_nested_column_must_be_left_out(table):
    content = saved(src=["a"], dst=["b"], tags=[["x"]])
    with pytest.raises(InputError, match="--cast tags=ignore"):
        table(content, "t.parquet")
    assert table(content, "t.parquet", cast={"tags": "ignore"}) == [
        (1, {"src": "a", "dst": "b", "type": "EDGE"})
    ]


def test_a_damaged_file_is_named(table):
    with pytest.raises(InputError, match=r"t.parquet: cannot read it as Parquet"):
        table(saved(src=["a"], dst=["b"])[:-9], "t.parquet")


def test_what_cannot_be_read_gets_advice_that_fits_it(table):
    with pytest.raises(InputError, match=r"another name; name it \*.parquet$"):
        table(saved(src=["a"], dst=["b"]), "f.pq")
    with pytest.raises(InputError, match="XML; export it"):
        table("<?xml version='1.0'?>\n")
    with pytest.raises(InputError, match="'src' holds Binary; save it as text"):
        table(saved(src=[b"a"], dst=["b"]), "t.parquet")


def test_a_missing_end_that_was_saved_as_text_is_no_node(table):
    with pytest.raises(InputError, match="'nan' means no value"):
        table(saved(src=["a"], dst=["nan"]), "t.parquet")
