import json

import pytest

from fyke.errors import EventError
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files.events import read_events
from fyke_server.ingest.files.reading import Chunk
from fyke_server.ingest.text import TextFile

EVENTS = [
    {"src": 2**70, "dst": 'quote " and }], in text', "props": {"tags": ["a", "b"], "ok": True}},
    {"op": "batch", "events": [{"node": "a\\"}, {"node": "line\nend"}]},
]


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(EVENTS),
        json.dumps(EVENTS, indent=2),
        "\n".join(json.dumps(event) for event in EVENTS),
        "\n".join(json.dumps(event, indent=2) for event in EVENTS),
        "[]\n" + "\n".join(json.dumps([event]) for event in EVENTS),
    ],
    ids=["array", "indented array", "lines", "indented objects", "arrays"],
)
def test_every_layout_gives_the_same_events(read, content):
    assert [event for _, event in read(content)] == EVENTS


def test_an_event_in_an_array_is_traced_to_the_line_it_starts_on(read):
    assert [line for line, _ in read('[\n {\n "node": 1\n }, {"node": 2},\n\n {}]')] == [2, 4, 6]


def test_an_array_on_one_line_is_not_held_whole(tmp_path):
    path = tmp_path / "large.json"
    path.write_text(json.dumps([{"src": number, "dst": 0} for number in range(50_000)]))
    with TextFile(str(path)) as file:
        next(read_events(file))
        assert file.fraction_read() < 0.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"node": 1},\n{"node":\n oops}\n]', "input:3: invalid JSON"),
        ('[{"node": 1},\n{"node": "cut sh', "input:2: invalid JSON: Unterminated string"),
        ('[{"node": 1}\n{"node": 2}]', "input:2: expected ',' or ']'"),
        ('[{"node": 1},\n]', "input:2: expected an event, not"),
        ('[{"node": 1},\n7]', "input:2: expected an event, not '7"),
        ('[{"node": 1},\n{"node": 2}', "input:2: the file ends inside an array"),
        ('[{"props":' + "[" * 2000, "input:1: the event is nested too deeply"),
    ],
    ids=["bad value", "cut short", "no comma", "last comma", "number", "unclosed", "deep"],
)
def test_a_broken_array_is_refused_at_its_line(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_engines_refusal_is_restated_at_the_files_line():
    chunk = Chunk("day.json", [10, 14, 18], b"{}\n{}\n{}\n")
    error = EventError("is required", position=2, line=2, field="src")
    assert str(chunk.locate(error)) == "day.json:14: field 'src': is required"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b'{"props": {"a": "NaN", "b": -Infinity}}', "it has no Infinity; write null"),
        (b'{"props": {"a": "\\" NaN", "b": oops}}', "invalid character"),
    ],
)
def test_a_number_that_json_lacks_is_named(text, cause):
    error = EventError("invalid JSON: invalid character", line=2)
    refusal = Chunk("day.json", [7, 8], b"{}\n" + text + b"\n").locate(error)
    assert str(refusal).startswith(f"day.json:8: invalid JSON: {cause}")
