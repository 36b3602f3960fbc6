"""What both kinds of host do at a start: check the configured queries, and declare them."""

import logging
import uuid
from collections.abc import Mapping

import fyke
from fyke import limits
from fyke.language import plan_query
from fyke.spans import Spans
from fyke_server.config.settings import Settings
from fyke_server.definition import Definition
from fyke_server.errors import ServeError
from fyke_server.graph.catalog import Query
from fyke_server.graph.commands import Register, Retain
from fyke_server.graph.retention import window_fault

logger = logging.getLogger(__name__)


def set_language_limits(settings: Settings) -> None:
    """These hold for the whole process, which has one server."""
    limits.MAX_QUERY_CHARACTERS = settings.max_query_characters
    limits.MAX_EXPRESSION_DEPTH = settings.max_query_depth
    limits.MAX_PATH_STATES = settings.max_path_states


def check_queries(settings: Settings, queries: Mapping[str, Definition]) -> None:
    """Refuse a bad query now, and not after a large graph has loaded, or has lost edges."""
    for name, definition in queries.items():
        try:
            plan_query(definition)
        except fyke.QueryError as error:
            raise refusal(settings, name, error) from None
    check_windows(settings, queries, settings.retention or {})


def check_windows(
    settings: Settings, queries: Mapping[str, Definition], retention: Mapping[str, str]
) -> None:
    """Refuse a configured query that would want edges that the retention deletes."""
    for name, definition in queries.items():
        if fault := window_fault(definition, Spans.parse(retention)):
            kept = ", which an earlier start set; give a longer --retain"
            raise refusal(settings, name, fault + (kept if settings.retention is None else ""))


def load_kernels(queries: Mapping[str, Definition]) -> None:
    """Other matchers are compiled when a query first wants them."""
    fyke.warm_up(logger.info, [Definition(query="MATCH ()-->()"), *queries.values()])


def declarations(queries: Mapping[str, Definition], retain: Retain) -> list[Register | Retain]:
    """The commands that set the configured queries and a retention. Most change nothing."""
    registrations = [
        Register(name, uuid.uuid4().hex, definition.model_dump(), is_configured=True)
        for name, definition in queries.items()
    ]
    # A new window may need a longer retention first, and a shorter retention a new window first.
    has_window = any(definition.window for definition in queries.values())
    lengthening = [Retain(retain.retention, only_lengthens=True)] if has_window else []
    return [*lengthening, *registrations, retain]


def refusal(settings: Settings, name: str, error: object) -> ServeError:
    return ServeError(f"{settings.config}: queries.{name}: {str(error).splitlines()[0]}")


def log_discarded_patch(name: str, old: Query | None, new: Query) -> None:
    """Warn if the configuration has just replaced a query that had been patched."""
    if old and old.query_id != new.query_id and not old.definition.same_as(old.original):
        logger.warning("the query %r loses its patch, since the configuration replaces it", name)
