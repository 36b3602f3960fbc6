"""The server's log on standard error: text for people, or JSON Lines for a collector."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

from fyke.errors import FykeError
from fyke_server.config.settings import LogFormat
from fyke_server.names import DEFAULT_GRAPH

logger = logging.getLogger(__name__)

# The `extra` fields that are written. Others are left out, because libraries attach whole requests
# to their records, headers included.
_FIELDS = (
    *("event", "graph", "query", "query_id", "seq", "seconds"),
    *("reason", "sink", "shards", "client", "url", "code", "count"),
)

_graph = ContextVar("graph", default=DEFAULT_GRAPH)


@contextmanager
def working_for(graph: str) -> Iterator[None]:
    """Tag with the graph's name what is logged by the block, and by tasks and threads it starts."""
    token = _graph.set(graph)
    try:
        yield
    finally:
        _graph.reset(token)


def _with_graph(record: logging.LogRecord) -> bool:
    graph = vars(record).get("graph") or _graph.get()
    is_named = graph != DEFAULT_GRAPH
    vars(record).update({"graph": graph, "tag": f"[{graph}] "} if is_named else {"tag": ""})
    return True


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat("T", "milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage().strip(),
        }
        if record.name.startswith("fyke"):
            given = vars(record)
            line |= {name: given[name] for name in _FIELDS if given.get(name) is not None}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, separators=(",", ":"))


@contextmanager
def logging_as(log_format: LogFormat) -> Iterator[None]:
    """Set up logging. In the JSON format, also log an error that ends the block, and exit."""
    handler, is_json = logging.StreamHandler(), log_format == "json"
    text = logging.Formatter("%(asctime)s %(levelname)s %(tag)s%(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(JsonFormatter() if is_json else text)
    handler.addFilter(_with_graph)
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(is_json)
    logging.getLogger("fyke_server").setLevel(logging.INFO)
    try:
        yield
    except Exception as error:
        if not is_json:
            raise
        is_bug = not isinstance(error, FykeError | OSError)
        logger.critical("%s", error, exc_info=error if is_bug else None, extra={"event": "failed"})
        raise SystemExit(1) from None
