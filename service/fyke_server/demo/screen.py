"""What the demo prints. It reads the same in a pipe, without the colours."""

import shlex
import shutil
import sys
import textwrap
from pathlib import Path

from rich.console import Console

from fyke_client import Change
from fyke_server.demo.payments import LARGE_AMOUNT, PAYMENTS_PER_TICK, RING_QUERY, TICKS_PER_SECOND

_COLUMNS = 80
_LINES_PER_HEADING = 20  # On a terminal, so that the console's address stays in sight.
_LINE = "{:>6}  {:<11}  {:<51}  {:>6}"


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit without a word.


class Screen:
    """Prints each change, and keeps the counts for the summary."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._console = _Console(markup=False, highlight=False, soft_wrap=True)
        self._appeared = 0
        self._retracted = 0
        self._lines = 0

    def introduce(self) -> None:
        say = self._console.print
        rate = PAYMENTS_PER_TICK * TICKS_PER_SECOND
        story = (
            "It finds money that leaves a company and comes back through two people, in payments"
            f" of {LARGE_AMOUNT:,} or more. {rate:,} made-up payments a second now go in over HTTP,"
            " and each line below comes out of a WebSocket. A ring is retracted when one of its"
            " payments is reversed."
        )
        say(f"A fyke server is running at {self._url}, with this query:\n")
        say(textwrap.indent(RING_QUERY["query"], "  ") + "\n", style="cyan")
        say(textwrap.fill(story, _COLUMNS))
        self._head()

    def _head(self) -> None:
        say = self._console.print
        say(f"\nSee each ring drawn in the console: {self._url}/  (Ctrl-C stops)\n", style="bold")
        say(_LINE.format("seq", "change", "path", "amount"), style="dim")

    def show(self, change: Change) -> None:
        row, diff = change.row, change.diff
        if diff > 0:
            self._appeared += diff
            label, style = "+ ring", "red"
        else:
            self._retracted -= diff
            label, style = "- retracted", "green"
        path = " > ".join(row[column] for column in ("company", "first", "second", "company"))
        line = _LINE.format(change.seq, label, path, f"{row['amount']:,}")
        self._console.print(line, style=style)
        self._lines += 1
        if self._console.is_terminal and self._lines % _LINES_PER_HEADING == 0:
            self._head()

    def conclude(self, events: int, seconds: float) -> None:
        say = self._console.print
        say(
            f"\n{events:,} events in {seconds:.1f} s. Rings: {self._appeared:,} appeared,"
            f" {self._retracted:,} retracted, {self._appeared - self._retracted:,} standing.",
            style="bold",
        )
        say("\nNext, start a server of your own, and open http://127.0.0.1:8000/:\n")
        say(f"  {_program()} serve", style="cyan")


def _program() -> str:
    """How to type `fyke` here. In a virtual environment that is not active, that is a path."""
    invoked = Path(sys.argv[0])
    found = shutil.which("fyke")
    if invoked.name != "fyke" or (found and invoked.samefile(found)):
        return "fyke"
    return shlex.quote(sys.argv[0])
