"""The tasks, run without a cluster, give one process's rows however the graph is split."""

import json
import os
import random

import pytest

import fyke
from fyke_server.dask import fragments as reading
from fyke_server.dask import matching, sites
from fyke_server.dask.rounds import SplitGraph, plan_of
from tests.dask import splits
from tests.dask.splits import InProcess, counted, fragments, in_one_process
from tests.engine import simulations
from tests.naive.graph import Graph
from tests.naive.simulation import distances
from tests.naive.subgraph import bag

SEEDS = int(os.environ.get("FYKE_TEST_SEEDS", "3"))


def strong(query, **fields):
    return {"query": query, "semantics": "strong_simulation", **fields}


def matched(folder, parts, definition, workers=None):
    graph = SplitGraph(InProcess(workers or len(parts)), fragments(folder, parts))
    return graph.match(fyke.Definition.of(definition))


def rows_of(result):
    return [*map(json.loads, result.rows)]


def check_seed(folder, seed, way):
    """Return how many rows were compared."""
    rng, compared = random.Random(f"{seed} {way}"), 0
    parts = splits.split(rng, splits.events(rng), way)
    graph = SplitGraph(InProcess(rng.choice([1, 2, 3, 3, 5, 8])), fragments(folder, parts))
    naive = Graph()
    for event in (event for part in parts for event in part):
        naive.step(event)
    assert (graph.steps, graph.clock) == (sum(map(len, parts)), naive.clock)
    for window in (None, None, rng.choice(["6ms", {"R": "4ms"}])):
        pattern = simulations.pattern(rng, "strong")
        definition = pattern.definition() | {"window": window}
        result = graph.match(fyke.Definition.of(definition))
        rows, note = rows_of(result), f"seed {seed}: {definition}"
        assert counted(rows) == in_one_process(parts, definition), note
        assert window or bag(rows) == pattern.rows(naive), note
        for measure in ("nodes", "edges", "bytes"):
            assert getattr(result.shipped, measure) <= getattr(result.bound, measure), note
        compared += len(rows)
    return compared


@pytest.mark.parametrize("way", splits.SPLITS)
def test_any_split_gives_the_rows_of_one_process_and_of_the_definition(tmp_path, way):
    assert sum(check_seed(tmp_path, seed, way) for seed in range(SEEDS)) > 0


def test_nodes_that_share_a_key_change_no_row(tmp_path, monkeypatch):
    for module in (reading, matching):
        monkeypatch.setattr(module, "keys_of", lambda ids: ids.hash() % 23)
    assert sum(check_seed(tmp_path, seed, "by region") for seed in range(3)) > 0


def test_order_holds_across_pieces_of_a_file_and_batches_of_the_engine(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_PIECE_BYTES", 700)
    monkeypatch.setattr(matching, "_BATCH_BYTES", 200)
    assert sum(check_seed(tmp_path, seed, "with copies") for seed in range(3)) > 0


def edge(src, dst, kind="R", **more):
    return {"src": src, "dst": dst, "type": kind, **more}


def test_a_ball_runs_on_through_sites_that_its_own_does_not_touch(tmp_path):
    parts, definition = [[edge(at, at + 1)] for at in range(6)], strong("MATCH (a)-->()-->()-->(d)")
    assert counted(rows_of(matched(tmp_path, parts, definition))) == in_one_process(
        parts, definition
    )


def test_a_ball_follows_other_types_against_their_arrows_through_other_sites(tmp_path):
    zigzag = [edge(f"a{at}", f"b{at + step}") for at in range(4) for step in (0, 1)]
    shortcut = [[edge("hub", "a0", "S")], [edge("hub", "b4", "T")], [edge("hub", "a3", "T")]]
    definition = strong("MATCH (a)-[:R]->(b)<-[:R]-(c)")
    shortcut.append([edge("hub", name, "S") for name in ("a1", "a2", "b0", "b1", "b2", "b3")])
    expected = in_one_process([zigzag, *shortcut], definition)
    assert expected != in_one_process([zigzag], definition)
    assert counted(rows_of(matched(tmp_path, [zigzag, *shortcut], definition))) == expected


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("MATCH (a)-->(b) RETURN a", [{"a": ["x"]}] * 3),
        ("MATCH (a)-->(b) WHERE b.id = 'y' RETURN b AS `^\"*$`", [{'^"*$': ["y"]}]),
        ("MATCH (a)-->(b) WHERE false", []),
    ],
)
def test_subgraphs_are_told_apart_by_all_their_nodes_and_not_by_their_rows(tmp_path, query, rows):
    parts = [[edge("x", "y")], [edge("x", "z")]]
    assert rows_of(matched(tmp_path, parts, strong(query))) == rows
    assert in_one_process(parts, strong(query)) == counted(rows)


def test_small_borders_ship_little_and_the_bound_is_the_balls_round_them(tmp_path):
    definition = strong("MATCH (a:A)-[:R]->(b:B)-[:S]->(c:A)")
    parts = splits.ladder(40, 4)
    short, long = (matched(tmp_path, each, definition) for each in (parts, splits.ladder(900, 4)))
    pairs = {(event["src"], event["dst"]) for part in parts for event in part}
    named = [{event[end] for event in part for end in ("src", "dst")} for part in parts]
    bound = 0
    for own in named:
        border = {node for node in own if sum(node in other for other in named) > 1}
        near = {far for node in border for far, hops in distances(node, pairs).items() if hops <= 2}
        bound += sum(src in near and dst in near for src, dst in pairs)
    assert 0 < long.shipped.edges == short.shipped.edges < long.bound.edges == bound
    assert 0.25 < long.largest_share < 0.26


@pytest.mark.parametrize(
    "parts", [[[]], [[{"op": "tick", "ts": 1}], [{"op": "batch", "events": []}]]]
)
def test_a_graph_with_nothing_in_it_has_no_rows(tmp_path, parts):
    result = matched(tmp_path, parts, strong("MATCH (a)-->(b)"))
    assert (rows_of(result), result.shipped.bytes, result.largest_share) == ([], 0, 0)


def test_a_pattern_with_no_names_has_empty_rows(tmp_path):
    parts, definition = [[edge(1, 2)], [edge(3, 4)]], strong("MATCH ()-->()")
    assert rows_of(matched(tmp_path, parts, definition)) == [{}, {}]
    assert in_one_process(parts, definition) == counted([{}, {}])


def test_a_hub_at_the_rim_sends_its_labels_once_and_not_its_edges(tmp_path):
    spokes = [edge("hub", f"leaf{at}", src_labels=["A"]) for at in range(200)]
    parts = [[edge("x", "y")], [edge("y", "hub"), *spokes]]
    result = matched(tmp_path, parts, strong("MATCH (a)-->(b:A)"))
    assert rows_of(result) == [{"a": ["y"], "b": ["hub"]}]
    assert result.shipped.edges == 1
    assert result.shipped.bytes < 100


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (edge("a", "b", op="delete"), "this event deletes; --dask takes files that only add"),
        ({"op": "remove", "node": "a", "labels": ["A"]}, "this event removes"),
        (
            {"op": "batch", "events": [edge(1, 2), {"op": "delete", "node": 1}]},
            "this event deletes",
        ),
        ({"op": "update", "id": 7}, "with --dask, an edge's update needs its ends"),
        (
            edge("b", "a", "EDGE", id="7"),
            "an edge of this type and id has other ends at .*0.jsonl:1",
        ),
        ({"src": "a"}, r".*dst.* \(on the worker w1\)"),
    ],
)
def test_what_cannot_be_exact_is_refused_with_its_place(tmp_path, event, message):
    files = fragments(tmp_path, [[{"src": "a", "dst": "b", "id": 7}], []])
    (tmp_path / "part-1.jsonl").write_text(f'{{"op":"tick","ts":1}}\n\n{json.dumps(event)}\n')
    with pytest.raises(fyke.FykeError, match=f"part-1.jsonl:3: {message}"):
        SplitGraph(InProcess(2), files)


class Apart(InProcess):
    """Workers on machines of their own, where a test may alter what each finds."""

    def __init__(self, count, alter):
        super().__init__(count)
        self.alter, self.read = alter, {}

    def submit(self, worker, task, *arguments):
        result = super().submit(worker, task, *arguments)
        if task is sites.survey:
            self.alter(worker, result)
        if task is sites.read_site:
            self.read[worker] = [fragment.number for fragment in arguments[0]]
        return result


def test_a_file_goes_to_a_worker_that_has_it(tmp_path):
    def hide(worker, survey):
        survey.faults[int(worker[1])] = "No such file or directory"

    workers = Apart(2, hide)
    SplitGraph(workers, fragments(tmp_path, [[edge(1, 2)], [edge(2, 3)]]))
    assert workers.read == {"w0": [1], "w1": [0]}


def test_workers_that_hash_differently_are_refused(tmp_path):
    workers = Apart(2, lambda worker, survey: survey.sample_keys.append(int(worker[1])))
    with pytest.raises(fyke.FykeError, match="w0 and w1 need the same build of Polars"):
        SplitGraph(workers, fragments(tmp_path, [[]]))


def test_only_a_strong_simulation_has_centres():
    with pytest.raises(fyke.QueryError, match="only strong_simulation"):
        plan_of(fyke.Definition(query="MATCH (a)"))


def test_the_sites_problems_are_gathered_but_a_time_at_any_site_clears_the_window(tmp_path):
    def codes(*parts):
        query = strong("MATCH (a)-[t]->(b) WHERE 1 / t.parts > 0", window="1h")
        return [problem.code for problem in matched(tmp_path, parts, query).problems]

    sound, timed = {"src": "a", "dst": "b"}, {"src": "c", "dst": "d", "ts": 1_700_000_000_000}
    assert codes([sound], [{"node": "n"}]) == ["window_without_times"]
    assert codes([sound], [timed]) == []
    assert codes([sound | {"props": {"parts": 0}}], [timed]) == ["failed_evaluations"]
