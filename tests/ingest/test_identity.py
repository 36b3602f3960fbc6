"""Which rows get generated ids, what those are, and which rows are ambiguous."""

import csv
import io
import json
import os
import random
import threading
from collections import Counter
from datetime import date, datetime

import polars as pl
import pytest

from fyke.problems import ProblemCode, Problems
from fyke_server.cli.inputs import read_files
from fyke_server.cli.progress import Progress
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files import identity
from fyke_server.ingest.mapping.schema import Mapping, Mappings
from tests.naive.row_ids import generated_ids

HEADER = "src,dst,ts,amount\n"
PAYMENT = "ann,bob,2025-03-03,900\n"
RULE = {"src": "{src}", "dst": "{dst}", "ts": "{ts}", "props": ["amount"]}


@pytest.fixture
def ids(table):
    def ids(*content, **keys):
        return [event.get("generated_id") for _, event in table(*content, ids=True, **keys)]

    return ids


def test_generated_ids_never_change(ids):
    """Graphs store them. These are `b2sum -l 128` of the texts that docs/files.md defines."""
    assert ids(HEADER + 2 * PAYMENT, type="PAID") == [
        "78b5e83d3426e64ec09609ab217a4628",
        "2c9c946a35e772d0a085555870fd8f21",
    ]
    content = 'src,dst,ü,b,tags,n\nzoë,"a""b",1e-7,TRUE,1.50;2,NULL\n'
    assert ids(content, parallel=True, cast={"tags": "float[]"}) == [
        "64a4a135cace729783f08ba4eba9c465"
    ]


def test_an_id_is_the_same_however_the_row_was_saved(ids):
    parquet = io.BytesIO()
    columns = {"amount": [900.0], "dst": ["bob"], "src": ["ann"], "ts": [date(2025, 3, 3)]}
    pl.DataFrame(columns).write_parquet(parquet)
    record = {"src": "ann", "dst": "bob", "ts": 1740960000000, "amount": 9e2, "fee": None}
    (expected,) = ids(HEADER + PAYMENT)
    assert ids(parquet.getvalue(), "moved.parquet") == [expected]
    assert ids(json.dumps(record), "t.jsonl", format="json") == [expected]
    assert ids(HEADER + PAYMENT, edges=[RULE]) == [expected]
    assert ids(HEADER + PAYMENT, parallel=True, label="Account") == [expected]
    assert ids('amount;ts;dst;src;fee\r\n"900,00";3 Mar 2025;bob;ann;NULL') == [expected]
    assert ids(HEADER + "x,y,5,0.5\n" + PAYMENT)[1] == expected  # Now the column has floats.
    assert ids(HEADER + "x,y,5,007\n" + PAYMENT)[1] == expected  # And now text.


def test_an_id_does_not_depend_on_how_a_time_or_a_truth_was_written(ids):
    parquet, top = io.BytesIO(), "src,dst,ts,seen,day,ok\n"
    times = {"seen": [datetime(2025, 3, 4, 9)], "day": [datetime(2025, 3, 10)]}
    pl.DataFrame({"src": "a", "dst": "b", "ts": 5, "ok": True} | times).write_parquet(parquet)
    row = "a,b,5,2025-03-04 09:00:00,2025-03-10,TRUE\n"
    assert ids(top + row) == ids(parquet.getvalue(), "t.parquet")
    assert ids(top + row) == ids(top + row + "a,b,6,,,maybe\na,b,7,,,later\n")[:1]
    clocks = ["00:00", "00:01", "00:10", "01:00", "10:00", "10:00:00.1", "10:00:01", "10:00+01:00"]
    assert len({ids(f"{top}a,b,5,2025-03-04 {own},,\n")[0] for own in clocks}) == len(clocks)


@pytest.mark.parametrize("seed", range(4))
def test_ids_follow_their_definition_in_blocks_of_any_size(table, monkeypatch, seed):
    monkeypatch.setattr(identity, "_MAX_RUN", 4)
    rng, text = random.Random(seed), io.StringIO()
    numbers = ["1", "1.0", "10", "0.10", "-0.0", "1e22", "2.5e-9", "0.30000000000000004", "", "NA"]
    words = ["x", "é\\", 'a"', "[", "1.50", "007", "1e3", "\x01", "NA", "", "100", "1" * 30]
    words += ["False", "2025-03-10", "2025-03-04 10:00:00.50Z", "2025-03-04T00:00+01:00"]
    rows = [
        [
            rng.choice('ab"'),
            "c",
            rng.choice(["", 5]),
            rng.choice(numbers),
            rng.choice(words),
            "1;2.0",
        ]
        for _ in range(8)
    ]
    csv.writer(text).writerows([["src", "dst", "ts", "n", "é", "l"], *rng.choices(rows, k=20)])
    cast = {"n": "float", "é": "string", "l": "float[]"}
    read = table(text.getvalue(), ids=True, tiny=seed == 0, parallel=True, cast=cast)
    events = [event for _, event in read]
    assert [event["generated_id"] for event in events] == generated_ids(events)


def test_a_tally_counts_across_its_runs():
    rng, multiset, seen = random.Random(1), identity.Multiset(), Counter()
    for _ in range(40):
        keys, expected = rng.choices(range(30), k=rng.randrange(9)), []
        for key in keys:
            expected.append(seen[key])
            seen[key] += 1
        assert multiset.add(pl.Series(keys, dtype=pl.UInt128)).to_list() == expected


def test_a_skipped_row_takes_no_number(ids):
    mended = ids(HEADER + "a,b,5,1\na,b,5,2\na,b,5,\n")
    assert ids(HEADER + "a,b,5,1\na,b,5,x\na,b,5,\n", skip_bad_rows=True) == mended[::2]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("src,dst,amount\na,b,1\n", {}),
        ("src,dst,ts,id\na,b,5,t1\n", {}),
        ("node,ts\na,5\n", {"parallel": True}),
        ("op,src,dst,ts\ninsert,a,b,5\n,a,b,5\nreplace,a,b,5\n-,a,b,6\n", {}),
        ("op,src,dst,ts\ninsert,a,b,5\n-,a,b,6\n", {"parallel": True}),
        ("src,dst,ts\na,b,5\n", {"op": "replace"}),
        ("src,dst,ts\na,b,5\n", {"op": "delete"}),
    ],
)
def test_other_rows_get_no_id(ids, content, keys):
    assert set(ids(content, **keys)) == {None}


@pytest.mark.parametrize("tiny", [False, True])
@pytest.mark.parametrize(("first", "second"), [("1", "2"), ("1", "1"), ("1", ""), ("", "2")])
def test_a_repeated_pair_with_properties_and_no_time_is_ambiguous(table, first, second, tiny):
    content = f"{HEADER}a,b,,{first}\na,b,5,1\nb,a,,1\na,b,,{second}\n"
    with pytest.raises(InputError, match=r"t.csv:5: .*--parallel.*--op replace"):
        table(content, tiny=tiny, skip_bad_rows=True)


def test_the_user_settles_a_repeated_pair(table, ids):
    content = "src,dst,amount\na,b,1\na,b,1\n"
    assert len(set(ids(content, parallel=True))) == 2
    assert [event["op"] for _, event in table(content, op="replace")] == ["replace"] * 2
    with pytest.raises(InputError, match="give one of them"):
        table(content, op="replace", parallel=True)


@pytest.mark.parametrize(
    "rows",
    ["src,dst,n\na,b,\na,b,", "src,dst,type,n\na,b,X,1\na,b,Y,1", "op,src,dst,n\n,a,b,1\n,a,b,2"],
)
def test_some_repeats_are_not_ambiguous(table, said, rows):
    assert len(table(rows)) == 2
    assert not said


def test_a_repeated_id_is_a_problem(table, problems):
    table("src,dst,id\na,b,1\na,b,2\nc,d,1\nc,d,2\n", tiny=True)
    assert [(own.code, own.count) for own in problems.current()] == [(ProblemCode.REPEATED_IDS, 2)]


def _chunks(paths, **keys):
    mappings = Mappings([("*", Mapping(**keys))])
    return read_files([*map(str, paths)], mappings, Progress(), "Reading", Problems(), 16)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (HEADER + 9 * PAYMENT + "a,b,,1\na,b,,2\n", {}),
        (HEADER + 9 * PAYMENT + "a,b,,1\na,b,,2\n", {"edges": [RULE]}),
        (
            9 * "\n"
            + '{"src": "c", "dst": "d", "ts": 5}\n'
            + 2 * '{"src": "a", "dst": "b", "n": 1}\n',
            {"format": "json"},
        ),
    ],
    ids=["flags", "rules", "json"],
)
def test_no_file_gives_an_event_if_a_later_one_is_ambiguous(tmp_path, monkeypatch, content, keys):
    monkeypatch.setattr("fyke_server.ingest.text.BLOCK_SIZE", 1)
    monkeypatch.setattr("fyke_server.ingest.files.table._TOP_CHARS", 1)
    (tmp_path / "good").write_text(HEADER + PAYMENT)
    (tmp_path / "bad").write_text(content)
    with pytest.raises(InputError, match=r"bad:12: .*--parallel"):
        next(_chunks([tmp_path / "good", tmp_path / "bad"], **keys))


def test_a_file_on_standard_input_is_checked_and_then_read_from_where_it_was(tmp_path):
    (path := tmp_path / "t.csv").write_text("title\nsrc,dst,n\na,b,1\nb,c,2\n")
    original = os.dup(0)
    try:
        with path.open("rb", buffering=0) as file:
            file.read(len("title\n"))
            os.dup2(file.fileno(), 0)
            assert [line for chunk in _chunks(["-"]) for line in chunk.lines] == [2, 3]
    finally:
        os.dup2(original, 0)
        os.close(original)


def test_a_pipe_is_read_once_and_stops_at_the_ambiguous_row(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(
        target=pipe.write_text, args=["src,dst,n\na,b,1\na,b,2\n"], daemon=True
    ).start()
    with pytest.raises(InputError, match=r"pipe:3: .*--parallel"):
        list(_chunks([pipe]))
