import json

import pytest

from fyke.problems import Problems
from fyke_server.ingest.files.events import read_events
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.text import TextFile


@pytest.fixture(params=[4, 7, 1 << 20], ids="{}-byte pieces".format)
def read(request, tmp_path):
    """Save content and read it back as `(line, event)` pairs, cut into pieces of several sizes."""

    def read(content: str | bytes, name: str = "input") -> list[tuple[int, dict]]:
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with TextFile(str(path)) as file:
            return [
                (line, json.loads(event))
                for chunk in read_events(file, request.param)
                for line, event in zip(chunk.lines, chunk.json_lines.splitlines(), strict=True)
                if event.strip()
            ]

    return read


@pytest.fixture
def said():
    """What the reader has told the user."""
    return []


@pytest.fixture
def problems():
    return Problems()


@pytest.fixture
def table(tmp_path, monkeypatch, said, problems):
    """Like `read`, with a mapping's keys. With `tiny`, each line is a block of its own.

    Generated ids are left out, unless `ids` asks for them.
    """
    monkeypatch.chdir(tmp_path)

    def table(content, name="t.csv", tiny=False, ids=False, **keys) -> list[tuple[int, dict]]:
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        if tiny:
            monkeypatch.setattr("fyke_server.ingest.text.BLOCK_SIZE", 1)
            monkeypatch.setattr("fyke_server.ingest.files.table._TOP_CHARS", 1)
        size, mapping = 4 if tiny else 1 << 20, Mapping(**keys)
        with TextFile(name) as file:
            chunks = list(read_events(file, size, mapping, said.append, "", Coverage(problems)))
        return [
            (line, json.loads(event, object_hook=None if ids else _without_generated_id))
            for chunk in chunks
            for line, event in zip(chunk.lines, chunk.json_lines.splitlines(), strict=True)
            if event
        ]

    return table


def _without_generated_id(event):
    return {key: value for key, value in event.items() if key != "generated_id"}
