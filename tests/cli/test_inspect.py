"""`fyke inspect` on files, and the flags of a back-test. Topics are with the Kafka tests."""

import json
import tomllib

import pytest

from fyke_server.formats import TextFile, read_events
from fyke_server.formats.mapping import Mappings
from fyke_server.formats.mapping_file import read_mapping
from tests.cli.commands import invoked

ORDER = {"op": "c", "source": {"table": "orders"}, "after": {"id": 1, "customer_id": 2, "n": 3}}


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
    ],
)
def test_the_proposed_mapping_reads_the_file(tmp_path, text, event):
    (path := tmp_path / "payments.txt").write_text(text, "utf-16")
    (saved := tmp_path / "m.toml").write_text(
        invoked("inspect", str(path), "--output=mapping").stdout
    )
    with TextFile(str(path)) as file:
        (chunk,) = read_events(file, mapping=Mappings(read_mapping(str(saved))).for_file(str(path)))
    first = chunk.json_lines.decode().splitlines()[0]
    assert json.loads(first).items() >= event.items()
    assert first in invoked("inspect", str(path)).stdout


def test_the_order_of_day_and_month_is_left_to_the_user(tmp_path):
    (path := tmp_path / "t.csv").write_text("from,to,date\na,b,03/04/2025\n")
    report = invoked("inspect", str(path)).stdout
    assert "# 'date' may have the day or the month first" in report
    assert "t.csv:2: '03/04/2025' may have" in report
    assert '"ts":1743638400000' in invoked("inspect", str(path), "--date-order=dmy").stdout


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


@pytest.mark.parametrize("record", [{"": "a", "x": "b"}, ORDER | {"payload": "text"}])
def test_an_odd_field_does_not_stop_a_proposal(tmp_path, record):
    assert "node = " in report_on(json.dumps(record), tmp_path)


def test_a_record_with_no_proposal_is_not_shown_as_an_event(tmp_path):
    report = report_on('{"data": [{"from": "a", "to": "b"}]}', tmp_path)
    assert "a rule with `each`" in report
    assert report.endswith("The events that they become:\n  (none)\n")
