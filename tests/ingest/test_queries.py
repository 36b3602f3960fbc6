import json

import pytest

from fyke_server.definition import Definition
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files.queries import read_query

TEXT = "MATCH (a)-->(b)\nRETURN a"


@pytest.fixture
def saved(tmp_path):
    def saved(content: str, name: str = "query", encoding: str = "utf-8") -> str:
        (tmp_path / name).write_bytes(content.encode(encoding))
        return str(tmp_path / name)

    return saved


@pytest.mark.parametrize("text", [TEXT, "match(a)", "MATCH " + "(a), " * 2000 + "(b)", "MATCH", ""])
def test_an_argument_that_reads_as_a_query_is_its_text(text):
    source = read_query(text)
    assert (source.definition, source.file) == (Definition(query=text), None)


@pytest.mark.parametrize("name", ["rings", "match.cypher", "my queries/rings (2).cypher"])
def test_an_argument_that_reads_as_a_name_is_a_missing_file(name):
    with pytest.raises(FileNotFoundError):
        read_query(name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_text_file_is_read_however_it_was_saved(saved, encoding):
    source = read_query(saved(TEXT.replace("\n", "\r\n") + "\r\n", "rings.cypher", encoding))
    assert (source.definition.query, source.stem) == (TEXT, "rings")


def test_flags_take_precedence_over_a_json_definition(saved):
    path = saved(
        json.dumps({"query": TEXT, "semantics": "isomorphism", "params": {"a": 1, "b": 2}})
    )
    assert read_query(path).definition.semantics == "isomorphism"
    definition = read_query(path, "homomorphism", {"b": 3}).definition
    assert (definition.semantics, definition.params) == ("homomorphism", {"a": 1, "b": 3})


def test_an_index_takes_precedence_only_when_it_is_given(saved):
    path = saved(json.dumps({"query": TEXT, "index": "dcs"}))
    assert read_query(path).definition.index == "dcs"
    assert read_query(path, index="auto").definition.index == "auto"


def test_a_pattern_becomes_undirected_text_under_isomorphism(saved):
    path = saved("v 0 3\nv x-y 3\ne x-y 0 4\ne 0 x-y 4")
    assert read_query(path).definition == Definition(
        query="MATCH (v0:`3`), (`vx-y`:`3`), (v0)-[:`4`]-(`vx-y`)", semantics="isomorphism"
    )
    assert read_query(path, "homomorphism").definition.semantics == "homomorphism"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("q.graph", "v 0 0\ne 0 1 0", ":2: vertex 1 has no 'v' line"),
        ("q.graph", "v 0 0\nv 0 1", ":2: vertex 0 already has the label 0"),
        ("q.graph", "v 0 0\n-v 0 0", ":2: a pattern cannot delete"),
        ("q.graph", "", ": the pattern has no vertices"),
        ("q.json", '{\n"query": }', ":2: invalid JSON"),
        ("q.json", '{"query": "MATCH (a)", "colour": 1}', ": the field 'colour' is not supported"),
    ],
)
def test_a_bad_file_is_refused_by_name(saved, name, content, message):
    with pytest.raises(InputError, match=name + message):
        read_query(saved(content, name))
