"""The flags of `fyke serve`, by subject. Each has its default in `Settings`, and a variable."""

import math
import re
from pathlib import Path
from typing import Any, get_args

import click

from fyke.spans import text_of
from fyke_server.cli.mapping_flags import SERVER_OPTIONS
from fyke_server.cli.option_values import Duration, RetentionSpan, checked_token, given_retention
from fyke_server.config.settings import LogFormat, Settings
from fyke_server.names import GRAPH_PATTERN, TOPIC_PATTERN

THREADS_HELP = "Match on this many threads. The changes are the same for any number."

_DEFAULTS = Settings()
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_SECRET = " Use the variable: other users can see a command line."


class _Matching(click.ParamType[str]):
    """Text of a given form. A variable separates several values with commas."""

    name = "text"
    envvar_list_splitter = ","

    def __init__(self, pattern: str, expected: str) -> None:
        self._pattern = pattern
        self._expected = expected

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if not re.fullmatch(self._pattern, value.strip()):
            shown = "it" if "@" in value else repr(value)  # It may hold a password.
            self.fail(f"{shown} is not {self._expected}.", param, ctx)
        return value.strip()


class _Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):  # No bound keeps that out.
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


_ADDRESS = r"([\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?"
BROKERS = _Matching(rf"{_ADDRESS}(,{_ADDRESS})*", "HOST:PORT, or several with commas between")
_HOST = _Matching(r"[\w.-]+", "a host name with no port")
TOPIC = _Matching(TOPIC_PATTERN, "a topic's name")
_CLUSTER = _Matching(GRAPH_PATTERN, "a name of up to 64 letters, digits, _ and -")
_MEMBER = _Matching(rf"https?://{_ADDRESS}", "an address such as http://10.0.0.5:8000")
_ORIGIN = _Matching(rf"[a-z][a-z0-9+.-]*://{_ADDRESS}", "an origin such as https://app.example")
_RETENTION: dict[str, Any] = {
    "type": RetentionSpan(),
    "multiple": True,
    "default": (),
    "callback": given_retention,
}


def _flag(flag: str, text: str, field: str | None = None, **options: Any) -> click.Option:
    name = flag.removeprefix("--").replace("-", "_")
    if "default" not in options:
        options["default"] = getattr(_DEFAULTS, field or name)
    variable = f"FYKE_{name.upper()}"
    return click.Option(
        [flag, field or name], help=text, envvar=variable, show_envvar=True, **options
    )


def _limit(flag: str, text: str, least: int = 1, most: int = 1 << 40) -> click.Option:
    return _flag(flag, text, type=click.IntRange(least, most), metavar="N")


def _seconds(flag: str, text: str) -> click.Option:
    return _flag(flag, text, type=_Number(min=0, min_open=True, max=86_400), metavar="S")


DATA = _flag("--data", "The data folder.", type=click.Path(path_type=Path), metavar="DIR")
GENERAL = [
    _flag("--host", "The address to listen on."),
    _flag("--port", "0 takes any free port.", type=click.IntRange(0, 65535), metavar="PORT"),
    DATA,
    _flag("--config", "A TOML file of sources, mappings, sinks and queries.", type=_FILE),
    _flag(
        "--retain",
        "Delete edges once they are this old, such as 30d or PAID=30d. Repeatable. It lasts "
        "until a start gives another, or none.",
        "retention",
        **_RETENTION,
    ),
    _flag(
        "--confirm-retain",
        "Repeat a new --retain here, to let it delete edges that the graphs hold.",
        "confirmed_retention",
        **_RETENTION,
    ),
    _flag(
        "--tick",
        "While the stream is quiet, move the clock to the wall's this often, such as 1s.",
        "tick_ms",
        type=Duration(),
    ),
    _flag("--threads", THREADS_HELP, type=click.IntRange(min=1), metavar="N"),
    _flag(
        "--log-format",
        "Log lines of text, or a JSON object a line.",
        type=click.Choice(get_args(LogFormat), case_sensitive=False),
    ),
]

BROKER = [
    _flag("--kafka", "The brokers.", type=BROKERS, metavar="HOST:PORT"),
    _flag("--kafka-tls", "Connect with TLS. Any of the next three implies it.", is_flag=True),
    _flag("--kafka-ca", "Trust these authorities, and not the system's.", type=_FILE),
    _flag("--kafka-cert", "The client's certificate.", type=_FILE),
    _flag("--kafka-key", "Its key, unless the certificate's file has it.", type=_FILE),
    _flag(
        "--kafka-sasl",
        "Log in with this mechanism.",
        type=click.Choice(["plain", "scram-sha-256", "scram-sha-512"], case_sensitive=False),
    ),
    _flag("--kafka-user", "The user to log in as."),
    _flag("--kafka-password", "That user's password." + _SECRET),
]

TOPICS = [
    _flag("--topic", "A topic to read. Repeatable.", "topics", type=TOPIC, multiple=True),
    _flag(
        "--graph-field",
        "Send each record of a --topic to the graph that this field names, or that $key does.",
        default=None,
        metavar="FIELD",
    ),
    _flag(
        "--lateness",
        "Hold each --topic's records back this long, such as 5m, and apply them in time order.",
        default=None,
        type=Duration(),
    ),
    _flag("--changes-topic", "Write every query's changes here, exactly once.", type=TOPIC),
    _flag("--dead-letter-topic", "Write the records that are no events here.", type=TOPIC),
    _flag(
        "--allow-gap",
        "Read on in this topic where unread records are gone. Repeatable.",
        "allowed_gaps",
        type=TOPIC,
        multiple=True,
        metavar="TOPIC",
    ),
]

CLUSTER_NAME = _flag("--cluster", "The cluster, on --kafka.", type=_CLUSTER, metavar="NAME")
SHARDS = _limit("--shards", "How many the cluster has. It is fixed at the first start.", most=4096)
GRAPH_SHARDS = _limit(
    "--graph-shards", "How many shards a new named graph spreads over.", most=4096
)
SNAPSHOTS = _flag(
    "--snapshots",
    "A folder or an fsspec URL that all members share. Without it, logs are never trimmed.",
    metavar="URL",
)
CLUSTER = [
    CLUSTER_NAME,
    SHARDS,
    SNAPSHOTS,
    _flag("--advertise", "Where other members reach this one.", type=_MEMBER, metavar="URL"),
    GRAPH_SHARDS,
    _seconds(
        "--session-seconds",
        "Give a member's shards to others when it has been silent for this long.",
    ),
]

ACCESS = [
    _flag("--token", "Require this bearer token." + _SECRET, callback=checked_token),
    _flag("--read-token", "A second token, which may only read." + _SECRET, callback=checked_token),
    _flag("--allow-anonymous", "Listen beyond loopback even with no token.", is_flag=True),
    _flag(
        "--allow-origin",
        "Admit web pages from this origin. Repeatable.",
        "allowed_origins",
        type=_ORIGIN,
        multiple=True,
        metavar="URL",
    ),
    _flag(
        "--allow-host",
        "Answer to this host name, besides localhost and any address. Repeatable.",
        "allowed_hosts",
        type=_HOST,
        multiple=True,
        metavar="NAME",
    ),
]

STORAGE = [
    _flag(
        "--snapshot-mib",
        "Save a snapshot when the log has grown by this much, and by half of the last snapshot.",
        type=_Number(min=0.001, max=1 << 30),
        metavar="N",
    ),
    _limit("--history-mib", "The most recent changes that subscribers can resume from."),
    _flag(
        "--history-age",
        "How long those are kept.",
        "history_ms",
        type=Duration(),
        default=text_of(_DEFAULTS.history_ms),
    ),
    _limit("--sink-backlog-mib", "Fail a sink when more than this is waiting for it."),
]

LIMITS = [
    # Half of what the engine takes in one batch.
    _limit("--max-body-mib", "The largest request of events.", most=256),
    _limit("--max-batch-events", "The most events in a request or a Kafka record."),
    _limit("--max-record-kib", "The largest Kafka record.", most=64 << 10),
    _limit("--max-id-bytes", "The longest id, type, label or property name.", least=32),
    _limit("--max-property-kib", "The largest property."),
    _limit("--max-queue-mib", "Answer 429 when more than this of requests waits to be applied."),
    _limit("--max-held-mib", "Of the records that a source holds back for its lateness."),
    _limit("--max-graph-mib", "Take only deletions while the graph has more memory in use."),
    _limit("--max-graphs", "The most graphs."),
    _limit("--max-queries", "The most registered queries of a graph."),
    _limit("--max-temporary-queries", "The most queries of sockets and of single requests."),
    _limit(
        "--max-reader-mib",
        "The memory of all those, and of answers and subscribers. By default twice "
        "--max-query-mib, and at least 256.",
    ),
    _limit("--max-subscribers", "The most open WebSockets and event streams."),
    _limit("--max-cursors", "The most results that are being read in pages."),
    _limit("--max-query-characters", "The longest text of a query."),
    # Expressions are compiled recursively, within Python's own limit.
    _limit("--max-query-depth", "The deepest nesting in a query.", least=4, most=100),
    _limit("--max-path-states", "The largest automaton of a query's paths.", least=4, most=512),
]

PATH_MARKS = _limit(
    "--max-path-marks",
    "Refuse or suspend a path query that needs more marks, of about 20 bytes each.",
)
BUDGETS = [
    _limit("--max-step-rows", "Suspend a query when one step changes more of its rows."),
    _limit("--max-step-work", "Suspend a query when one step takes more units of its search."),
    _seconds("--max-step-seconds", "Suspend a query when one step takes it more processor time."),
    _limit("--max-query-mib", "Refuse or suspend a query that needs more memory."),
    PATH_MARKS,
    _seconds("--pin-seconds", "The time limit for building a query, or for reading a result."),
    _seconds(
        "--cursor-seconds", "How long a result's cursor waits for the request for its next page."
    ),
    _seconds(
        "--send-seconds",
        "Disconnect a client that stalls for this long, in sending or in receiving.",
    ),
    _seconds(
        "--stuck-seconds", "Fail /readyz while one piece of work has held up a graph for longer."
    ),
]


SERVE = GENERAL + BROKER + TOPICS + SERVER_OPTIONS + CLUSTER + ACCESS + STORAGE + LIMITS + BUDGETS
MIGRATE = [DATA, CLUSTER_NAME, SNAPSHOTS, SHARDS, GRAPH_SHARDS, *BROKER, *BUDGETS]
