import io
from datetime import UTC, datetime

import polars as pl
import pytest

from fyke_server.formats import InputError, parquet


def saved(**columns) -> bytes:
    file = io.BytesIO()
    pl.DataFrame(columns).write_parquet(file)
    return file.getvalue()


def test_columns_keep_their_kinds_and_rows_their_numbers(table, monkeypatch):
    monkeypatch.setattr(parquet, "_ROWS_PER_BLOCK", 1)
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
