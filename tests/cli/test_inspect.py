"""`fyke inspect` on files, and the flags of a back-test. Topics are with the Kafka tests."""

import json
import shlex
import tomllib

import pytest

from fyke.errors import FykeError
from fyke_server.ingest.files.events import read_events
from fyke_server.ingest.inspect import subjects
from fyke_server.ingest.mapping.schema import Mapping, Mappings, read_mapping
from fyke_server.ingest.records import Records
from fyke_server.ingest.text import TextFile
from tests.cli.commands import invoked
from tests.cli.shapes import SURE, UNSURE
from tests.naive.graph import Graph

ORDER = {"op": "c", "source": {"table": "orders"}, "after": {"id": 1, "customer_id": 2, "n": 3}}


def proposed_events(path):
    """What the file becomes under the mapping that is proposed for it."""
    proposal = invoked("inspect", str(path), "--output=mapping")
    assert proposal.exit_code == 0, proposal.stderr
    (saved := path.with_name("proposed.toml")).write_text(proposal.stdout)
    with TextFile(str(path)) as file:
        chunks = read_events(file, mapping=Mappings(read_mapping(str(saved))).for_file(str(path)))
        return [json.loads(own) for chunk in chunks for own in chunk.json_lines.splitlines() if own]


def candidates(path, *flags):
    refusal = invoked("inspect", str(path), "--output=mapping", *flags)
    assert (refusal.exit_code, refusal.stdout, "--map" in refusal.stderr) == (1, "", True)
    return [shlex.split(own) for own in refusal.stderr.splitlines() if own.startswith("  --")]


def nodes_of(event):
    return [event[role].rpartition(":")[2] for role in ("node", "src", "dst") if role in event]


@pytest.mark.parametrize("count", [4, 120])
@pytest.mark.parametrize("shape", SURE.values(), ids=SURE)
def test_a_proposal_keeps_every_row_of_a_common_shape_as_it_is_meant(tmp_path, shape, count):
    (path := tmp_path / f"{shape.file}.csv").write_text(shape.text(count))
    events, graph = proposed_events(path), Graph()
    expected = [[row[at] for at in shape.places()] for row in shape.rows(count)]
    assert list(map(nodes_of, events)) == expected
    assert all(("ts" in event) == bool(shape.time) for event in events)
    assert all(shape.time not in event.get("props", ()) for event in events)
    for event in events:
        graph.step(event)
    if "props" in events[0] or shape.time:  # A bare pair that is listed twice is one edge.
        assert len(graph.nodes if "node" in events[0] else graph.edges) == count


@pytest.mark.parametrize("shape", UNSURE.values(), ids=UNSURE)
def test_in_doubt_it_fails_and_one_of_its_candidates_is_right(tmp_path, shape):
    (path := tmp_path / f"{shape.file}.csv").write_text(shape.text(120))
    reports = [
        invoked("inspect", str(path), "--records=1", *own).stdout for own in candidates(path)
    ]
    events = [json.loads(own.partition("become:\n")[2].splitlines()[0]) for own in reports]
    assert [shape.rows(1)[0][at] for at in shape.places()] in map(nodes_of, events)


def test_numbers_of_two_kinds_are_kept_apart_and_a_time_needs_no_parallel(tmp_path):
    (path := tmp_path / "r.csv").write_text("user_id,item_id,time\n1,1,1700000000\n1,2,1700000000")
    assert [proposed_events(path)[0][end] for end in ("src", "dst")] == ["user:1", "item:1"]
    assert "parallel" not in invoked("inspect", str(path)).stdout


def test_a_proposal_that_does_not_load_the_sample_is_not_made(tmp_path):
    (path := tmp_path / "t.csv").write_text("from,to,amount\na,b,1\nb,c,2\nc,d,3,4\n")
    assert "t.csv:4: 'c,d,3,4' has 4 columns" in invoked("inspect", str(path)).stderr
    assert "src=from" in candidates(path)[0]
    path.write_text('{"src": "a", "dst": "b", "labels": "x"}')
    assert "an event is invalid" in invoked("inspect", str(path)).stderr


@pytest.mark.parametrize(
    "start", [b"Obj\x01\x04\x16avro.schema", b"\0\0\0\0\x07\x06ann\x06bob", b"\x08\x96\x01\x12"]
)
def test_binary_data_is_called_that(tmp_path, start):
    data = start + b"\x02\x06ann\x00\x9a\x01" * 9
    (path := tmp_path / "payments").write_bytes(data)
    refusal = invoked("inspect", str(path))
    assert refusal.exit_code == 1
    assert "binary" in refusal.stderr or "Avro" in refusal.stderr
    with pytest.raises(FykeError, match="its records are binary, as Avro"):
        subjects.of_records("t", [Records("t:0:", [0], [data], "t", [None])], Mapping())


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be", "utf-32", "utf-8-sig"])
def test_an_encoding_is_proposed(tmp_path, encoding):
    (path := tmp_path / "t.csv").write_bytes("from,to\r\nZoë,bob\r\n".encode(encoding))
    assert list(map(nodes_of, proposed_events(path))) == [["Zoë", "bob"]]


def test_lists_of_objects_get_rules_at_any_depth(tmp_path):
    links = [{"source": "a", "target": "b", "amount": "9.50"}]
    whole = {"graph": {"nodes": [{"id": "a"}, {"id": "b"}]}, "pages": [{"links": links}]}
    (path := tmp_path / "g.json").write_text(json.dumps(whole, indent=1))
    (step,) = proposed_events(path)
    assert list(map(nodes_of, step["events"])) == [["a"], ["b"], ["a", "b"]]
    assert step["events"][2]["props"] == {"amount": 9.5}


def test_an_array_that_is_longer_than_the_sample_is_no_fault(tmp_path, monkeypatch):
    monkeypatch.setattr("fyke_server.ingest.inspect.samples._SAMPLE_CHARS", 1)
    records = [{"from": number, "to": 0, "note": "x" * 1000} for number in range(300)]
    (path := tmp_path / "t.json").write_text(json.dumps(records))
    assert len(proposed_events(path)) == 300


@pytest.mark.parametrize(
    ("text", "event"),
    [
        (
            "Payments\n\nwhen;Sender;Receiver;sum\n13.01.1975;007;b;9,5\n",
            {"src": "007", "dst": "b", "ts": 158_803_200_000, "props": {"sum": 9.5}},
        ),
        ("1 2 1082040961\n2 3 1082040962\n", {"src": "1", "dst": "2", "ts": 1082040961000}),
        ("x,y,n\na,b,1\nb,c,1\nc,a,1\n", {"src": "a", "dst": "b", "type": "PAYMENTS"}),
        ("Person.id|Person.id\n1|2\n", {"src": "1", "dst": "2"}),
        ("number,country\n7,GB\n8,GB\n", {"node": "7", "labels": ["Payment"]}),
        (
            '[{"id": 5, "from": {"id": 1}, "to": 2, "at": 1700000000000000, "x": [{}]}]',
            {"src": "1", "dst": "2", "id": "5", "ts": 1_700_000_000_000},
        ),
        ("src,dst\na,b\n", {"src": "a", "dst": "b", "type": "EDGE"}),
        ('{"node": "a"}', {"node": "a"}),
        ('{"src": 1, "dst": 2, "ts": 1700000000}', {"ts": 1_700_000_000_000}),
        (
            '{"payer": 1, "payee": 2, "sum": "9.50", "zip": "123"}',
            {"props": {"sum": 9.5, "zip": "123"}},
        ),
        ("from,to\na,\na,b\nb,c\n", {"src": "a", "dst": "b"}),
        ("from,to,day,date\na,b,3,19700102\n", {"ts": 86_400_000}),
        ("_id,_labels,_start,_end,_type\n0,:P,,,\n,,0,0,T\n", {"node": "0", "labels": ["P"]}),
        ("time,from,to\n1970-01-02,a,b\n1970-01-03,b,c\nTotal,,\n", {"ts": 86_400_000}),
        ("Account,To Bank,Account,From Bank\na,1,b,2\n", {"src": "b", "dst": "a"}),
        ("Parties,,,Sum\nid,user,user,n\n1,a,b,2\n2,b,c,3\n", {"src": "a", "dst": "b"}),
        ("from,to,n,n\na,b,1,2\n", {"props": {"n_3": 1, "n_4": 2}}),
    ],
)
def test_the_proposed_mapping_reads_the_file(tmp_path, text, event):
    (path := tmp_path / "payments.txt").write_text(text, "utf-16")
    assert proposed_events(path)[0].items() >= event.items()


def test_the_order_of_day_and_month_is_left_to_the_user(tmp_path):
    (path := tmp_path / "t.csv").write_text("from,to,date\na,b,03/04/2025\n")
    assert [flags[flags.index("--date-order") + 1] for flags in candidates(path)] == ["dmy", "mdy"]
    assert '"ts":1743638400000' in invoked("inspect", str(path), "--date-order=dmy").stdout


def test_a_column_that_repeats_is_not_taken_for_a_primary_key(tmp_path):
    rows = [{"user_id": 1, "group_id": group} for group in (1, 2)]
    (path := tmp_path / "cdc").write_text("\n".join(json.dumps(ORDER | {"after": r}) for r in rows))
    assert [step["events"][1]["id"] for step in proposed_events(path)] == ["1/1", "1/2"]
    path.write_text(path.read_text().replace("_id", ""))
    assert candidates(path) == [["--format", "debezium", "--map", "node=group"]]


def test_changes_of_a_table_get_a_node_and_an_edge_for_each_foreign_key(tmp_path):
    (path := tmp_path / "cdc").write_text(json.dumps(ORDER))
    mapping = tomllib.loads(invoked("inspect", str(path), "--output=mapping").stdout)
    assert [(own["node"], own["props"]) for own in mapping["nodes"]] == [("order:{id}", ["n"])]
    assert [(own["dst"], own["id"]) for own in mapping["edges"]] == [
        ("customer:{customer_id}", "{id}")
    ]


def test_a_given_mapping_is_tried_and_a_record_cannot_act_on_the_terminal(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b\n\x1b[2J,2\n1,\n")
    report = invoked("inspect", str(path), "--map=src=a", "--map=dst=b", color=True).stdout
    assert "The mapping:" in report
    assert "t.csv:3: skipped: the row has no dst" in report
    assert "\x1b[2J" not in report


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "either --events, or --kafka with --topic"),
        ("--topic t", "--topic needs --kafka"),
        ("--events e --from 1h", "--from and --until choose among"),
        ("--kafka 127.0.0.1:1 --topic t --from 1h --until 2h", "--from must be before"),
        ("--kafka 127.0.0.1:1 --topic t --from 03/04/2025", "is no time"),
        ("--kafka 127.0.0.1:1 --topic t --from 1700000000", "is no time"),
        ("--kafka 127.0.0.1:1 --topic t --format delimited", "need --columns"),
    ],
)
def test_a_back_test_needs_a_topic_and_a_range(flags, message):
    result = invoked("run", "--query", "MATCH (a) RETURN a", *flags.split())
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def report_on(text, folder):
    (path := folder / "records").write_text(text)
    return invoked("inspect", str(path)).stdout


def test_a_tab_is_proposed_by_its_name(tmp_path):
    assert "--delimiter tab" in report_on("1\t2\t5\n2\t3\t6\n", tmp_path)


def test_an_odd_field_breaks_nothing(tmp_path):
    assert "node = " in report_on(json.dumps({"": "a", "id": "b"}), tmp_path)
    (path := tmp_path / "cdc").write_text(json.dumps(ORDER | {"payload": "text"}))
    assert "is not of the mapping's format" in invoked("inspect", str(path)).stderr


def test_a_record_with_no_proposal_is_not_shown_as_an_event(tmp_path):
    (path := tmp_path / "t.json").write_text('{"level": 0.5}')
    refusal = invoked("inspect", str(path))
    assert refusal.stdout == 'The first records:\n  {"level": 0.5}\n'
    assert candidates(path) == []


def test_a_date_is_joined_to_its_time_of_day(tmp_path):
    rows = "Date,Time,Sender,Receiver,Amount\n2025-03-03,23:50:00,a,b,95\n2025-03-04,00:05:00,b,c,9"
    (path := tmp_path / "t.csv").write_text(rows)
    first, second = proposed_events(path)
    assert (second["ts"] - first["ts"], first["props"]) == (15 * 60_000, {"Amount": 95})


def test_of_several_times_the_events_own_is_proposed_or_none(tmp_path):
    row = "a,b,2020-01-01,2025-03-03"
    (path := tmp_path / "t.csv").write_text(f"sender,receiver,account_opened_at,txn_date\n{row}")
    assert proposed_events(path)[0]["ts"] == 1_740_960_000_000
    path.write_text(f"sender,receiver,booked_at,cleared_at\n{row}")
    assert [own[5] for own in candidates(path)] == ["ts=booked_at", "ts=cleared_at"]
