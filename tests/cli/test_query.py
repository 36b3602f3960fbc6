import json

import pytest

from tests.cli.commands import RINGS, attempt, failure, fyke
from tests.support.server import serving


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


def test_another_definition_needs_replace(server, env):
    fyke("query", "add", "rings", RINGS, env=env)
    assert "--replace" in failure("query", "add", "rings", "MATCH (a:Gone)", env=env)
    fyke("query", "add", "rings", "-", "--replace", stdin="MATCH (a:New)", env=env)
    server.send({"node": "n", "labels": ["New"]})
    assert server.rows("rings") == [{"a": "n"}]


def test_a_refused_query_is_reported_with_its_place(env, tmp_path):
    path = tmp_path / "typo.cypher"
    path.write_text("MATCH (a)-->(b)\nRETURN c")
    assert failure("query", "add", "typo", path, env=env).startswith(f"{path}: line 2, column 8: ")


@pytest.mark.parametrize("name", ["kept/results", "..", "kept?x", "kept#x"])
def test_an_odd_name_never_reaches_another_query(server, env, name):
    server.register("kept", "MATCH (a:Kept)")
    assert attempt("query", "drop", name, env=env).returncode == 1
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
