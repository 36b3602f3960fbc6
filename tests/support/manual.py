"""Run the examples on a page of the manual against a server.

A `console` block has commands, each after "$ ", and what they print. A `python` block is a program,
and a `text` block right after it is what that prints. "..." stands for any text.
"""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from tests.support.server import PATIENCE_SECONDS, Server, clean_environment

DOCS = Path(__file__).parents[2] / "docs"

_BLOCK = re.compile(r"^```(console|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
_COMMAND = re.compile(r"^\$ (.*\n(?: .*\n)*)((?:[^$].*\n)*)", re.M)  # Indented lines continue it.


class Example(NamedTuple):
    command: str
    shown: str

    def run(self) -> str:
        return subprocess.run(
            self.command,
            shell=True,
            env=clean_environment({"no_proxy": "*"}),
            stdout=subprocess.PIPE,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=True,
        ).stdout

    def shows(self, printed: str) -> bool:
        pattern = ".*".join(map(re.escape, self.shown.strip().split("...")))
        return re.fullmatch(pattern, printed.strip()) is not None

    def check(self) -> None:
        printed = self.run()
        assert self.shows(printed), f"{self.command}\n{printed}"


def examples(page: str, addresses: Mapping[str, str]) -> Iterator[Example]:
    """The page's examples in order, with the test's addresses in place of the usual ones."""
    text = (DOCS / page).read_text()
    for usual, actual in addresses.items():
        text = text.replace(usual, actual)
    for kind, body, shown in _BLOCK.findall(text):
        if kind == "python":
            yield Example(shlex.join([sys.executable, "-c", body]), shown)
        else:
            yield from (Example(*found) for found in _COMMAND.findall(body))


def check_page(page: str, server: Server) -> None:
    """Run each example of a page whose commands ask `localhost:8000`."""
    shown = list(examples(page, {"localhost:8000": f"127.0.0.1:{server.port}"}))
    assert shown, f"{page} has no examples"
    for example in shown:
        example.check()
