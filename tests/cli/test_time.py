"""Windows and retention on the command line."""

import pytest

from tests.cli.commands import PAYMENTS, failure, fyke, json_lines, query_failure

EDGE = "MATCH (a)-->(b)"
EVENTS = """\
{"src": "paid", "dst": "z", "type": "PAID", "ts": 0}
{"src": "other", "dst": "z", "ts": 0}
{"op": "tick", "ts": 1000}
{"op": "tick", "ts": 2000}
"""


@pytest.mark.parametrize(("flag", "first_seq"), [("--window", 1), ("--retain", 2)])
def test_each_type_of_edge_expires_at_its_own_age(flag, first_seq):
    printed = fyke("run", "--query", EDGE, flag, "1s", "PAID=2s", "--events", "-", stdin=EVENTS)
    assert [
        (c["seq"] - first_seq, c["row"]["a"], c.get("expired")) for c in json_lines(printed)
    ] == [
        (0, "paid", None),
        (1, "other", None),
        (2, "other", True),
        (3, "paid", True),
    ]


def test_a_window_past_the_retention_is_reported_before_the_graph_is_read():
    options = ["--window", "2h", "--retain", "1h", "--graph", "-", "--events", PAYMENTS]
    message = query_failure("run", "--query", EDGE, *options, stdin="junk")
    assert message == "query q1: the window of 2h is longer than the retention of 1h"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--retain", "30"], "'30' is no duration"),
        (["--retain", "=1d"], "no edge type"),
        (["--retain", "A=1d", "--retain", "A=2d"], "both 1d and 2d are given for A"),
        (["--tick", "0s"], "'--tick'"),
    ],
)
def test_a_bad_duration_is_named(options, message, tmp_path):
    assert message in failure("serve", "--port", 0, "--data", tmp_path, *options)
