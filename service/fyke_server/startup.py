"""From the settings to a state that is ready: recovered, and with the configured queries."""

import logging
from collections.abc import Mapping

import fyke
from fyke import Definition, limits
from fyke.language import plan_query
from fyke.spans import Spans
from fyke_server.errors import RequestError, ServeError
from fyke_server.graphs import DEFAULT_GRAPH
from fyke_server.recovery import recover
from fyke_server.settings import MIB, Settings
from fyke_server.state import State, window_fault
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
        if fault := window_fault(definition, Spans.parse(settings.retention)):
            raise _refusal(settings, name, fault)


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


def recovered(settings: Settings) -> State:
    """The caller closes its log."""
    return recover(new_engine(settings), History(settings.history_mib * MIB), settings)


def configure(state: State, queries: Mapping[str, Definition]) -> None:
    """Register the configured queries and set the retention, in a state that is recovered."""
    # A new definition may need a longer retention, and a shorter one a new definition.
    retention = Spans.parse(state.engine.retention)
    later = {name: own for name, own in queries.items() if window_fault(own, retention)}
    for name in [name for name in queries if name not in later]:
        _register(state, name, queries[name])
    check_retention(state)
    state.retain(state.settings.retention)
    for name, definition in later.items():
        _register(state, name, definition)


def check_retention(state: State) -> None:
    try:
        state.engine.check_retention(state.settings.retention)
    except fyke.RetentionError as error:
        graph = state.settings.graph
        where = "" if graph == DEFAULT_GRAPH else f"in the graph {graph!r}, "
        raise ServeError(
            f"{where}{error}; give a longer --retain, or start without it and drop that query"
        ) from None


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
