"""Map the body of a request. Unlike a file's, its rows are never taken for those of another."""

import secrets

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.coverage import Coverage
from fyke_server.formats.events import read_events
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.text import TextFile

_NAME = "the body"


def read_request(
    body: bytes, mapping: Mapping, most_bytes: int, coverage: Coverage | None
) -> Chunk | None:
    """None if its events would take more than `most_bytes`. Raises `InputError`."""
    mapping = mapping.model_copy(update={"skip_bad_rows": False})  # A request is all or none.
    origin = f"http@{secrets.token_hex(6)}:"
    lines, text = list[int](), bytearray()
    with TextFile(_NAME, body) as file:
        for chunk in read_events(file, mapping=mapping, origin=origin, coverage=coverage):
            lines += chunk.lines
            text += chunk.json_lines
            if len(text) > most_bytes:
                return None
    return Chunk(_NAME, lines, bytes(text))
