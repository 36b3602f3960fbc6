import json

import pytest

from fyke_server.formats import TextFile, read_events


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
