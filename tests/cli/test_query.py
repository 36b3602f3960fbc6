import json

import pytest

from tests.cli.commands import RINGS, failure, fyke, query_failure
from tests.support.forked import run_command, serving
from tests.support.scripted import answering


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("data")) as server:
        yield server


@pytest.fixture
def env(server):
    return {"FYKE_URL": server.url}


def test_a_query_is_added_listed_shown_and_dropped(server, env):
    text = "MATCH (a)-[e]->(b)\nWHERE e.size > $least RETURN a"
    fyke("query", "add", "big", text, "--param", "least=10", "--semantics", "isomorphism", env=env)
    server.send(*({"src": size, "dst": "z", "props": {"size": size}} for size in (5, 50)))
    assert server.rows("big") == [{"a": "50"}]

    listed = [line.split(maxsplit=2) for line in fyke("query", "list", env=env).splitlines()]
    assert ["big", "running", text.replace("\n", " ")] in listed
    shown = json.loads(fyke("query", "show", "big", env=env))
    assert shown["query_id"] == server.call("GET", "/v1/queries/big")["query_id"]

    fyke("query", "drop", "big", env=env)
    assert "big" in failure("query", "show", "big", env=env)


def test_explain_prints_the_plan_of_a_standing_query_or_of_a_text(server, env, tmp_path):
    text = "MATCH (a)-[:EXPLAINED]->(b) RETURN b, count(*) AS n"
    fyke("query", "add", "counts", text, env=env)
    server.send({"src": "u", "dst": "v", "type": "EXPLAINED"})
    assert "1. group by b: count  [1 row, " in fyke("query", "explain", "counts", env=env)
    assert "1. group by b: count\n" in fyke("query", "explain", text, env=env)
    assert (
        json.loads(fyke("query", "explain", "counts", "--json", env=env))["stages"][0]["rows"] == 1
    )
    assert "nothing" in failure("query", "explain", "nothing", env=env)
    (path := tmp_path / "typo.cypher").write_text("MATCH (a) RETURN c")
    assert query_failure("query", "explain", path, env=env).startswith(f"{path}: line 1, column 18")


def test_another_definition_needs_replace(server, env):
    fyke("query", "add", "rings", RINGS, env=env)
    assert "--replace" in failure("query", "add", "rings", "MATCH (a:Gone)", env=env)
    fyke("query", "add", "rings", "-", "--replace", stdin="MATCH (a:New)", env=env)
    server.send({"node": "n", "labels": ["New"]})
    assert server.rows("rings") == [{"a": "n"}]


def test_a_refused_query_is_reported_with_its_place(env, tmp_path):
    path = tmp_path / "typo.cypher"
    path.write_text("MATCH (a)-->(b)\nRETURN c")
    message = query_failure("query", "add", "typo", path, env=env)
    assert message.startswith(f"{path}: line 2, column 8: ")


def test_a_window_a_key_and_new_parameters_reach_the_server(server, env):
    text = "MATCH (a)-[e:SET]->(b) WHERE e.size > $least"
    options = ["--window", "1h", "--window", "SET=2h", "--key", "b", "--key", "a"]
    fyke("query", "add", "set", text, "--param", "least=10", *options, env=env)
    seq = server.send({"src": "x", "dst": "y", "type": "SET", "props": {"size": 7}})
    assert f"at seq {seq + 1}." in fyke("query", "set", "set", "--param", "least=5", env=env)
    shown = json.loads(fyke("query", "show", "set", env=env))
    assert shown["definition"]["window"] == {"*": "1h", "SET": "2h"}
    assert (shown["definition"]["key"], shown["definition"]["params"]) == (["b", "a"], {"least": 5})
    assert (shown["added"], shown["late_edges"], shown["failed_evaluations"]) == (1, 0, 0)
    assert "no parameter 'most'" in failure("query", "set", "set", "--param", "most=5", env=env)
    assert "--param" in failure("query", "set", "set", env=env)


def test_warnings_go_to_standard_error():
    with answering((201, {}, {"warnings": ["one", "two"]})) as (url, _):
        result = run_command("query", "add", "q", "MATCH (a)", "--url", url)
    assert (result.returncode, result.stdout) == (0, "The query q is live.\n")
    assert result.stderr == "Warning: one\nWarning: two\n"


def test_the_lines_of_a_refusal_stay_apart():
    detail = "line 1, column 8: no\n  MATCH (a)\n         ^"
    refusal = {"code": "invalid_query", "detail": detail, "line": 1}
    with answering((422, {}, refusal)) as (url, _):
        result = run_command("query", "add", "q", "MATCH (a)", "--url", url)
    assert result.stderr == f"Error: {detail}\n"


@pytest.mark.parametrize("name", ["kept/results", "..", "kept?x", "kept#x"])
def test_an_odd_name_never_reaches_another_query(server, env, name):
    server.register("kept", "MATCH (a:Kept)")
    assert run_command("query", "drop", name, env=env).returncode == 1
    assert server.rows("kept") == []


@pytest.mark.parametrize(
    "arguments",
    [
        ["add", "q", "MATCH (a {name: 'caf\udce9'})"],
        ["add", "q", "MATCH (a {name: $name})", "--param", "name=caf\udce9"],
        ["show", "caf\udce9"],
    ],
)
def test_an_argument_in_latin_1_gets_one_line(env, arguments):
    assert failure("query", *arguments, env=env) == "an argument is not UTF-8 text"


def test_a_sink_is_named_to_the_server(env):
    assert "no sink 'cases'" in failure(
        "query", "add", "q", "MATCH (a)", "--sink", "cases", env=env
    )
