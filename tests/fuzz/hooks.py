"""What schemathesis loads, so that more of its requests get past the first checks."""

import json
import zlib

import schemathesis

from tests.fuzz.targets import query_seeds

_QUERIES = [seed[1:].decode() for seed in query_seeds()]


@schemathesis.serializer("application/x-ndjson")
def _lines(_context, value):
    return (value if isinstance(value, str) else json.dumps(value)).encode(errors="replace")


@schemathesis.hook
def map_body(_context, body):
    """Put a real query in the place of most random texts."""
    if isinstance(body, dict) and isinstance(text := body.get("query"), str):
        choice = zlib.crc32(text.encode(errors="replace"))
        if choice % 4 != 1:
            return body | {"query": _QUERIES[choice % len(_QUERIES)]}
    return body
