"""The queries that `fyke run` is given: read, named and checked."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fyke.errors import QueryError
from fyke_server.cli.failures import QueryFailure
from fyke_server.definition import Definition
from fyke_server.ingest.files.queries import QuerySource, read_query


def read_queries(
    queries: Sequence[str],
    semantics: str | None,
    params: dict[str, Any],
    window: dict[str, str],
    index: str | None,
) -> dict[str, QuerySource]:
    """Each is named after its file, or else its place: `q1`, `q2`."""
    from fyke.language import plan_query  # Other commands need not wait for the parser.

    named: dict[str, QuerySource] = {}
    for place, query in enumerate(queries, 1):
        source = read_query(query, semantics, params, window, index=index)
        name = source.stem or f"q{place}"
        while name in named:
            name += f"-{place}"
        named[name] = source
    check_queries(named, plan_query)
    return named


def check_queries(named: Mapping[str, QuerySource], check: Callable[[Definition], object]) -> None:
    """Refuse a bad query now, not after a large graph has loaded."""
    for name, source in named.items():
        try:
            check(source.definition)
        except QueryError as error:
            raise QueryFailure(f"{source.file or f'query {name}'}: {error}") from None
