"""Progress on standard error: a live line on a terminal, and now and then a plain one elsewhere."""

import time
from collections.abc import Iterable
from typing import Self

from rich import progress as live
from rich.console import Console

import fyke

# Short work prints nothing to a log, and long work does not flood it.
_LOG_EVERY_SECONDS = 5.0


class Progress:
    """Shows one task at a time. `animate=False` leaves the terminal to other output."""

    def __init__(self, *, animate: bool = True) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self._animated = animate and self._console.is_interactive
        self._live = live.Progress(
            live.SpinnerColumn(),
            live.TextColumn("{task.description}", markup=False),
            live.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._live.add_task("", total=None)
        self._logged_at = time.monotonic()

    def __enter__(self) -> Self:
        if self._animated:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._animated:
            self._live.stop()

    def show(self, text: str) -> None:
        """Say what is happening now. The next call replaces it."""
        self._live.update(self._task, description=text)
        if not self._animated and time.monotonic() - self._logged_at >= _LOG_EVERY_SECONDS:
            self.say(text)

    def say(self, text: str) -> None:
        """Print a line that stays."""
        self._console.print(text)
        self._logged_at = time.monotonic()


def warm_up(definitions: Iterable["fyke.Definition"]) -> None:
    """Load the kernels for these queries, and explain the wait if they must be compiled."""
    with Progress() as progress:
        explained = False

        def report(stage: str) -> None:
            nonlocal explained
            if not explained:
                progress.say("Compiling fyke's kernels for this machine. Later runs skip this.")
                progress.show("Compiling")
                explained = True
            progress.say(f"  {stage}")

        progress.show("Loading the engine")
        fyke.warm_up(report, definitions)
