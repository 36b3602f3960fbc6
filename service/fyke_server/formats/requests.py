"""Map the body of a request, as a file of the same content would be."""

import secrets

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.events import read_events
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.text import TextFile


def read_request(body: bytes, mapping: Mapping, most_bytes: int) -> Chunk | None:
    """None if its events would take more than `most_bytes`. Raises `InputError`."""
    mapping = mapping.model_copy(update={"skip_bad_rows": False})  # A request is all or none.
    origin = f"http@{secrets.token_hex(6)}:"
    lines: list[int] = []
    parts, size = [], 0
    with TextFile("the body", body) as file:
        for chunk in read_events(file, mapping=mapping, origin=origin):
            lines += chunk.lines
            parts.append(chunk.json_lines)
            if (size := size + len(chunk.json_lines)) > most_bytes:
                return None
    return Chunk(file.name, lines, b"".join(parts))
