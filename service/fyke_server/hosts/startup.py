"""From the settings to a state that is ready: recovered, and with the configured queries."""

import logging
from collections.abc import Mapping

import fyke
from fyke import Definition, limits
from fyke.language import plan_query
from fyke.spans import Spans
from fyke_server.config.settings import MIB, Settings
from fyke_server.errors import RequestError, ServeError
from fyke_server.graph import recovery
from fyke_server.graph.state import State, window_fault
from fyke_server.storage.history import History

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
            raise _refusal(settings, name, error) from None
    check_windows(settings, queries, settings.retention or {})


def check_windows(
    settings: Settings, queries: Mapping[str, Definition], retention: Mapping[str, str]
) -> None:
    """Refuse a configured query that would want edges that the retention deletes."""
    for name, definition in queries.items():
        if fault := window_fault(definition, Spans.parse(retention)):
            kept = ", which an earlier start set; give a longer --retain"
            raise _refusal(settings, name, fault + (kept if settings.retention is None else ""))


def load_kernels(queries: Mapping[str, Definition]) -> None:
    """Other matchers are compiled when a query first wants them."""
    fyke.warm_up(logger.info, [Definition(query="MATCH ()-->()"), *queries.values()])


def new_engine(settings: Settings) -> fyke.Engine:
    return fyke.Engine(
        max_step_rows=settings.max_step_rows,
        max_step_work=settings.max_step_work,
        max_step_seconds=settings.max_step_seconds,
        max_query_bytes=settings.max_query_mib * MIB,
        max_path_marks=settings.max_path_marks,
        threads=settings.threads,
    )


def loaded(settings: Settings) -> State:
    """A graph as its folder has it, which `configure` makes ready. The caller closes its log."""
    return recovery.load(new_engine(settings), History(settings.history_mib * MIB), settings)


def configure(
    state: State, queries: Mapping[str, Definition], retention: Mapping[str, str]
) -> None:
    """Register the configured queries, and set a retention that has been checked."""
    recovery.resume(state)
    # A new definition may need a longer retention, and a shorter one a new definition.
    earlier = Spans.parse(state.engine.retention)
    later = {name: own for name, own in queries.items() if window_fault(own, earlier)}
    for name in [name for name in queries if name not in later]:
        _register(state, name, queries[name])
    if later:  # Until they are replaced, their old definitions need the old retention.
        state.retain(earlier.longer_with(Spans.parse(retention)).texts())
    for name, definition in later.items():
        _register(state, name, definition)
    state.retain(retention)


def _register(state: State, name: str, definition: Definition) -> None:
    """Raises `ServeError`. A query that the log already has is never refused."""
    is_known = name in state.queries and state.queries[name].definition.same_as(definition)
    suspension = state.queries[name].suspension if is_known else None
    # One with no last step was given up in a replay, and building it again could end this start.
    if is_known and (suspension is None or suspension.through is None):
        return
    try:
        state.install(name, definition, state.engine.prepare(definition))
        query_id = state.queries[name].query_id
        fields = {"event": "query_registered", "query": name, "query_id": query_id}
        logger.info("registered the query %r", name, extra=fields)
    except (fyke.QueryError, RequestError) as error:
        if not is_known:
            raise _refusal(state.settings, name, error) from None
        logger.warning("the query %r stays suspended: %s", name, error)


def _refusal(settings: Settings, name: str, error: object) -> ServeError:
    return ServeError(f"{settings.config}: queries.{name}: {str(error).splitlines()[0]}")
