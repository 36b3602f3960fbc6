import json

import pytest

from fyke_server.formats import TextFile, events, read_events
from fyke_server.formats.mapping import Mapping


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
def table(tmp_path, monkeypatch, said):
    """Like `read`, with a mapping's keys. With `tiny`, each line is a block of its own."""
    monkeypatch.chdir(tmp_path)

    def table(content: str | bytes, name="t.csv", tiny=False, **keys) -> list[tuple[int, dict]]:
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        if tiny:
            monkeypatch.setattr("fyke_server.formats.text.BLOCK_SIZE", 1)
            monkeypatch.setattr(events, "_TOP_CHARS", 1)
        with TextFile(name) as file:
            chunks = list(read_events(file, 4 if tiny else 1 << 20, Mapping(**keys), said.append))
        return [
            (line, json.loads(event))
            for chunk in chunks
            for line, event in zip(chunk.lines, chunk.json_lines.splitlines(), strict=True)
            if event
        ]

    return table
