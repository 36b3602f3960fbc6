"""`fyke serve`: the service's flags. Its code loads only when the command runs."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from fyke_server.cli.durations import Duration, Span, spans_by_type
from fyke_server.cli.options import THREADS_HELP
from fyke_server.cli.tokens import checked_token
from fyke_server.settings import Settings

F = TypeVar("F", bound=Callable[..., Any])

_DEFAULTS = Settings()
_SECONDS = click.FloatRange(min=0, min_open=True, max=86_400)


class _Matching(click.ParamType[str]):
    """Text of a given form. A variable separates several values with commas."""

    name = "text"
    envvar_list_splitter = ","

    def __init__(self, pattern: str, expected: str) -> None:
        self._pattern = pattern
        self._expected = expected

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if not re.fullmatch(self._pattern, value.strip()):
            self.fail(f"{value!r} is not {self._expected}.", param, ctx)
        return value.strip()


_ADDRESS = r"([\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?"
_BROKERS = _Matching(rf"{_ADDRESS}(,{_ADDRESS})*", "HOST:PORT, or several with commas between")
_HOST = _Matching(r"[\w.-]+", "a host name with no port")
_TOPIC = _Matching(r"[A-Za-z0-9._-]{1,249}", "a topic's name")
_ORIGIN = _Matching(rf"[a-z][a-z0-9+.-]*://{_ADDRESS}", "an origin such as https://app.example")


def _setting(flag: str, field: str | None = None, **options: Any) -> Callable[[F], F]:
    """An option with the default of its field in `Settings`, and a variable named after it."""
    name = flag.removeprefix("--").replace("-", "_")
    options.setdefault("default", getattr(_DEFAULTS, field or name))
    return click.option(
        flag,
        field or name,
        envvar=f"FYKE_{name.upper()}",
        show_default=True,
        show_envvar=True,
        **options,
    )


@click.command()
@_setting("--host", help="The address to listen on.")
@_setting("--port", type=click.IntRange(0, 65535), metavar="PORT", help="0 takes any free port.")
@_setting("--data", type=click.Path(path_type=Path), metavar="DIR", help="The folder for the log.")
@_setting("--kafka", type=_BROKERS, metavar="HOST:PORT", help="Read events from these brokers.")
@_setting("--topic", "topics", type=_TOPIC, multiple=True, help="A topic to read. Repeatable.")
@_setting(
    "--retain",
    "retention",
    type=Span(),
    multiple=True,
    default=(),
    callback=spans_by_type,
    help="Delete edges once they are this old, such as 30d or PAID=30d. Repeatable.",
)
@_setting(
    "--tick",
    "tick_ms",
    type=Duration(),
    help="While the stream is quiet, move the clock to the wall's this often, such as 1s.",
)
@_setting("--threads", type=click.IntRange(min=1), metavar="N", help=THREADS_HELP)
@_setting(
    "--allow-origin",
    "allowed_origins",
    type=_ORIGIN,
    multiple=True,
    metavar="URL",
    help="Admit web pages from this origin. Repeatable.",
)
@_setting(
    "--allow-host",
    "allowed_hosts",
    type=_HOST,
    multiple=True,
    metavar="NAME",
    help="Answer to this host name, besides localhost and any address. Repeatable.",
)
@_setting(
    "--token",
    callback=checked_token,
    help="Require this bearer token. Use the variable: other users can see a command line.",
)
@_setting(
    "--max-body-mib",
    type=click.IntRange(1, 256),  # Half of what the engine takes in one batch.
    metavar="N",
    help="The largest request of events.",
)
@_setting(
    "--history-mib",
    type=click.IntRange(min=1),
    metavar="N",
    help="Memory for recent changes, which subscribers read and resume from.",
)
@_setting(
    "--max-step-rows",
    type=click.IntRange(min=1),
    metavar="N",
    help="Suspend a query when one step changes more of its rows.",
)
@_setting(
    "--max-step-work",
    type=click.IntRange(min=1),
    metavar="N",
    help="Suspend a query when one step takes more units of its search.",
)
@_setting(
    "--max-path-marks",
    type=click.IntRange(min=1),
    metavar="N",
    help="Refuse or suspend a path query that needs more marks, of about 20 bytes each.",
)
@_setting(
    "--pin-seconds",
    type=_SECONDS,
    metavar="S",
    help="The time limit for building a query, or for reading a result.",
)
@_setting(
    "--send-seconds",
    type=_SECONDS,
    metavar="S",
    help="Disconnect a subscriber that takes no frame for this long.",
)
def serve(**fields: Any) -> None:
    """Run the service: events in over HTTP and Kafka, changes out over WebSockets.

    The graph and the queries are kept in the data folder, and come back after a restart.

    \b
      fyke serve
      fyke serve --kafka 127.0.0.1:9092 --topic payments --topic accounts
    """
    settings = Settings(**fields)
    if bool(settings.kafka) != bool(settings.topics):
        raise click.UsageError("--kafka and --topic go together: give both or neither.")

    from fyke_server import serve as service

    service.serve(settings)
