import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import count

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fyke
from fyke import EventError, from_frame, from_networkx, summarise
from tests.cli.commands import PAYMENTS, RINGS, invoked, json_lines

both_frames = pytest.mark.parametrize("frame_of", [pd.DataFrame, pl.DataFrame])

# A cycle of odd length has no match in a bipartite graph, and the search for one is long.
ODD_CYCLE = "MATCH (a)--(b)--(c)--(d)--(e)--(f)--(g)--(h)--(i)--(a)"
BIPARTITE = nx.complete_bipartite_graph(40, 40)


@both_frames
def test_a_frames_values_keep_their_meaning(frame_of):
    day = datetime(1970, 1, 2, tzinfo=UTC)
    columns = {
        "payer": [2**62 + 1, 7],
        "dst": ["007", "b"],
        "at": [day, None],
        "amount": [0.5, float("nan")],
        "fee": [Decimal("1.25"), None],
        "wei": [Decimal(2**62 + 1), None],
        "due": [date(1970, 1, 3), None],
        "took": [timedelta(seconds=2), None],
        "tags": [["x"], None],
    }
    events = from_frame(frame_of(columns), {"src": "payer", "ts": "at"}, type="PAID", time_unit="s")
    props = {
        "amount": 0.5,
        "fee": 1.25,
        "wei": 2**62 + 1,
        "due": 172_800_000,
        "took": 2000,
        "tags": ["x"],
    }
    expected = [
        {"src": 2**62 + 1, "dst": "007", "type": "PAID", "ts": 86_400_000, "props": props},
        {"src": 7, "dst": "b", "type": "PAID"},
    ]
    assert [list(events), list(events)] == [expected, expected]


@both_frames
def test_parallel_keeps_every_row_of_a_long_frame(frame_of):
    frame = frame_of({"src": [1] * 9000, "dst": [2] * 9000, "ts": range(9000), "x": range(9000)})
    engine = fyke.Engine()
    for name in ("march", "april"):
        engine.apply(from_frame(frame, parallel=name, label="Account", props=[], time_unit="s"))
    query = "MATCH (:Account)-[e]->(:Account) RETURN count(*) AS n, max(e.ts) AS t, max(e.x) AS x"
    assert engine.match(query) == [{"n": 18_000, "t": 8_999_000, "x": None}]


@both_frames
@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"from": [1], "dst": [2]}, {}, "say which column holds src.*has 'from', 'dst'"),
        ({"src": [1], "dst": [2]}, {"fields": {"ts": "when"}}, "no column 'when'"),
        ({"src": ["a", None], "dst": [1, 2]}, {}, "row 1, column 'src': an edge needs both ends"),
        ({"src": [1], "dst": [2.0]}, {}, "row 0, column 'dst': an id is a string or an integer"),
        ({"src": [1], "dst": [2], "m": [{"a": 1}]}, {}, "row 0, column 'm': a property cannot"),
        ({"src": [1], "dst": [2], "x": [Decimal("1234567890123456.789")]}, {}, "would lose digits"),
        ({"src": [1], "dst": [2], "id": [3]}, {"parallel": True}, "leave out parallel="),
    ],
)
def test_a_bad_frame_is_refused_with_its_place(frame_of, columns, options, message):
    with pytest.raises(EventError, match=message):
        list(from_frame(frame_of(columns), **options))


@both_frames
def test_a_frames_repeated_rows_are_kept_or_refused_before_any_is_given(frame_of):
    def total(columns, **options):
        engine = fyke.Engine()
        engine.apply(from_frame(frame_of({"src": [1] * 3, "dst": [2] * 3} | columns), **options))
        (row,) = engine.match("MATCH ()-[t]->() RETURN count(*) AS n, sum(t.x) AS x")
        return row["n"], row["x"]

    amounts = {"x": [9, 9, 5]}
    assert total(amounts | {"ts": [0, 0, None]}) == total(amounts, parallel=True) == (3, 23)
    assert (total(amounts, op="replace"), total({})) == ((1, 5), (1, 0))
    for times in ({}, {"ts": [float("nan"), 0.0, None]}):
        with pytest.raises(EventError, match=r"rows 0 and [12] .* parallel= .* op='replace'"):
            from_frame(frame_of({"src": [1] * 3, "dst": [2] * 3} | amounts | times))


def test_a_lazy_frame_must_be_collected():
    with pytest.raises(TypeError, match="collect"):
        from_frame(pl.LazyFrame({"src": [1], "dst": [2]}))


def test_a_multigraph_keeps_its_parallel_edges_lone_nodes_and_attributes():
    graph = nx.MultiDiGraph([("a", "b"), ("a", "b"), ("b", "a", {"type": "BACK"})])
    graph.add_node((0, 1), kind="Cell", size=np.int32(3), seen=np.datetime64(10**9, "ns"))
    engine = fyke.Engine()
    engine.apply(from_networkx(graph, {"labels": "kind"}, type="TO"))
    assert engine.statistics().edges == 3
    assert engine.match("MATCH (a)-[:TO]->()") == [{"a": "a"}] * 2
    cells = engine.match("MATCH (a:Cell) RETURN a, properties(a) AS p")
    assert cells == [{"a": "(0, 1)", "p": {"size": 3, "seen": 1000}}]


@pytest.mark.parametrize(
    ("edge", "fields", "message"),
    [
        ((1, "1"), {}, "the nodes 1 and '1' would both have the id '1'"),
        ((1, 2), {"type": "kind"}, "no edge has the attribute 'kind'"),
        ((1, 2, {"w": float("inf")}), {}, r"edge \(1, 2\), attribute 'w': a number must be finite"),
    ],
)
def test_a_bad_graph_is_refused_with_its_place(edge, fields, message):
    with pytest.raises(EventError, match=message):
        list(from_networkx(nx.Graph([edge]), fields))


def test_a_summary_has_what_the_command_prints():
    queries = ["MATCH (a)-->(b)-->(c)", "MATCH (a)-->() RETURN a, count(*)", RINGS.read_text()]
    arguments = ["--query", *queries, "--events", str(PAYMENTS), "--output", "summary"]
    printed = json_lines(invoked("run", *arguments).stdout)
    returned = summarise(queries, json_lines(PAYMENTS.read_text()))
    untimed = {"load_seconds": 0, "stream_seconds": 0}
    assert [list(each) for each in returned] == [list(each) for each in printed]
    assert [each | untimed for each in returned] == [each | untimed for each in printed]


def test_a_summary_counts_the_triangles_that_networkx_does():
    graph = nx.gnm_random_graph(40, 200, seed=1)
    frame = nx.to_pandas_edgelist(graph, "src", "dst").assign(op="delete")
    (summary,) = summarise("MATCH (a)--(b)--(c)--(a)", frame, graph=graph, semantics="isomorphism")
    matches = 2 * sum(nx.triangles(graph).values())
    assert (summary["initial"], summary["negative"], summary["rows"]) == (matches, matches, 0)


@pytest.mark.parametrize(
    ("query", "options", "message"),
    [
        (ODD_CYCLE, {"graph": ({"node": n} for n in count())}, "loading the graph"),
        (ODD_CYCLE, {"graph": BIPARTITE}, "counting the first rows of 'q1'"),
        (f"{ODD_CYCLE} RETURN count(*)", {"graph": BIPARTITE}, "registering 'q1'"),
        (ODD_CYCLE, {"events": BIPARTITE}, "replaying"),
        (ODD_CYCLE, {"events": BIPARTITE, "threads": 2}, "replaying"),
    ],
)
def test_the_time_limit_ends_work_that_would_take_hours(query, options, message):
    started = time.monotonic()
    with pytest.raises(fyke.TimeLimitError, match=message):
        summarise(query, seconds=0.3, **options)
    assert time.monotonic() - started < 20


def test_the_summaries_so_far_are_exact():
    with pytest.raises(fyke.TimeLimitError) as failure:
        summarise("MATCH (a)-->(b)", ({"src": n, "dst": 0} for n in count()), seconds=0.3)
    (summary,) = failure.value.summaries
    assert summary["rows"] == summary["events"] > 0


def test_errors_name_the_query_or_the_event():
    with pytest.raises(fyke.QueryError, match="query q2: line 1, column 18"):
        summarise(["MATCH (a)", "MATCH (a) RETURN b"])
    with pytest.raises(EventError, match="graph: event 5001, field 'nod'"):
        summarise("MATCH (a)", graph=[*[{"node": 1}] * 5000, {"nod": 2}])
