"""`fyke demo`: a generated stream through a real server, and its matches on the terminal."""

import math
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress

import click

import fyke
from fyke_client import Client, Update
from fyke_server.cli.progress import Progress, warm_up
from fyke_server.demo.payments import RING_QUERY, TICKS_PER_SECOND, payment_stream
from fyke_server.demo.screen import Screen
from fyke_server.demo.server import temporary_server

_QUERY_NAME = "rings"
_UNWATCHED_SECONDS = 15


@click.command()
@click.option(
    "--seconds",
    type=click.FloatRange(min=0, min_open=True),
    metavar="N",
    help="How long the stream runs, once the server is ready. By default it runs until Ctrl-C on "
    f"a terminal, and otherwise for {_UNWATCHED_SECONDS} s.",
)
@click.option("--seed", default=1, help="Chooses the stream.")
def demo(seconds: float | None, seed: int) -> None:
    """Watch laundering rings come and go in a generated payment stream.

    Starts a real server on a free loopback port, registers a query over REST, sends payments over
    HTTP and reads the matches from a WebSocket. It prints the address of the console, which draws
    them. It needs no broker, and leaves no data behind.
    """
    # These would otherwise end this process at once, and leave the server running.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    warm_up([fyke.Definition.of(RING_QUERY)])
    if seconds is None:
        seconds = math.inf if sys.stdout.isatty() else _UNWATCHED_SECONDS
    with ExitStack() as stack:
        with Progress() as progress:
            progress.show("Starting the server")
            url = stack.enter_context(temporary_server())
            # Nothing would start this server again, so there is no use in waiting for it.
            client = stack.enter_context(Client(url, token="", retry_seconds=0))
            client.register(_QUERY_NAME, **RING_QUERY)
            rings = stack.enter_context(client.subscribe(_QUERY_NAME, reconnect_seconds=0))
        screen = Screen(client.url)
        screen.introduce()
        started = time.monotonic()
        events = 0
        # Ctrl-C is how an endless demo is meant to end.
        with suppress(*[KeyboardInterrupt] if seconds == math.inf else []):
            for accepted in _stream(client, rings.updates(), screen, seconds, seed):
                events += accepted
        screen.conclude(events, time.monotonic() - started)


def _stream(
    client: Client, updates: Iterator[Update], screen: Screen, seconds: float, seed: int
) -> Iterator[int]:
    """Send each tick on time and show what it changed. Yield how many events it had."""
    started = time.monotonic()
    for tick, events in enumerate(payment_stream(seed), 1):
        accepted, seq = client.send(events)
        yield accepted
        for update in updates:
            for change in update.changes:
                screen.show(change)
            if update.through >= seq:
                break
        due = tick / TICKS_PER_SECOND
        time.sleep(max(0, started + due - time.monotonic()))
        if due >= seconds:
            break
