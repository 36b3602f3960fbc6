"""Read a query that is given as text or as a file: text, a JSON definition or a pattern."""

import json
import os.path
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fyke.errors import QueryError
from fyke.spans import EVERY_TYPE
from fyke_server.definition import Definition
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files import graph
from fyke_server.ingest.text import STANDARD_INPUT, TextFile, first_record

# Tells text from the name of a missing file, so that each gets its own error.
_LOOKS_LIKE_TEXT = re.compile(r"\s*(?:\{|(?:MATCH|CALL|RETURN|WITH)(?:\s|$))", re.IGNORECASE)
_LOOKS_LIKE_FILE = re.compile(r"[^(]+|.*\.(?:cypher|cql|json|graph|txt|gz)")


@dataclass(frozen=True, slots=True)
class QuerySource:
    """A definition, and the file that it came from, if any."""

    definition: Definition
    file: str | None

    @property
    def stem(self) -> str | None:
        """The file's name without its folder and extensions."""
        return Path(self.file.removesuffix(".gz")).stem if self.file else None


def read_query(
    argument: str,
    semantics: str | None = None,
    params: Mapping[str, Any] | None = None,
    window: Mapping[str, str] | None = None,
    key: Sequence[str] = (),
    index: str | None = None,
) -> QuerySource:
    """Read a query's text or file. The other arguments, if given, override its definition."""
    if _is_file(argument):
        with TextFile(argument) as source:
            file, place = (None if argument == STANDARD_INPUT else argument), source.name
            fields = _fields(place, source.suffix, source.read())
    else:
        file, place = None, "<query>"
        fields = _fields(place, "", argument)
    try:
        definition = Definition.of(fields)
        overrides = {
            "semantics": semantics or definition.semantics,
            "params": {**definition.params, **(params or {})},
            "window": _shortest(window) if window else definition.window,
            "key": list(key) or definition.key,
            "index": index or definition.index,
        }
        return QuerySource(Definition.of(fields | overrides), file)
    except QueryError as error:
        raise InputError(place, None, error.cause) from None


def _shortest(window: Mapping[str, str]) -> str | dict[str, str]:
    """Write one duration for all edge types as plain text, as a definition would have it."""
    return window[EVERY_TYPE] if list(window) == [EVERY_TYPE] else dict(window)


def _is_file(argument: str) -> bool:
    # Unlike Path.exists, this answers False for a query too long to be a file's name.
    if os.path.exists(argument):  # noqa: PTH110
        return True
    return not _LOOKS_LIKE_TEXT.match(argument) and bool(_LOOKS_LIKE_FILE.fullmatch(argument))


def _fields(place: str, suffix: str, text: str) -> dict[str, Any]:
    record, _ = first_record(text)
    if record.startswith("{"):
        try:
            fields: dict[str, Any] = json.loads(text)
        except json.JSONDecodeError as error:
            raise InputError(place, error.lineno, f"invalid JSON: {error.msg}") from None
        return fields
    if suffix == ".graph" or graph.START.match(record):
        return {"query": graph.pattern_as_query(place, text), "semantics": "isomorphism"}
    return {"query": text.rstrip()}
