"""Run the real `fyke` command: to its end in a fork, or in a new process to talk to."""

import json
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from click.testing import CliRunner, Result

from fyke_server.cli import main
from tests.support.forked import run_command
from tests.support.server import FYKE, PATIENCE_SECONDS, START_SECONDS, clean_environment

CHECKOUT = Path(__file__).parents[2]
RINGS = CHECKOUT / "examples" / "rings.cypher"
PAYMENTS = CHECKOUT / "examples" / "payments.jsonl"


def fyke(*arguments: object, **options: Any) -> str:
    """Run a command that must succeed, and return its output."""
    result = run_command(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def failure(*arguments: object, **options: Any) -> str:
    """Run a command that must fail with one line, and return that line."""
    result = run_command(*arguments, **options)
    assert result.returncode != 0
    assert result.stderr.startswith("Error: "), result.stderr
    assert result.stderr.count("\n") == 1, result.stderr
    return result.stderr.removeprefix("Error: ").rstrip()


def query_failure(*arguments: object, **options: Any) -> str:
    """Run a command that must refuse a query, and return the first line of what it says."""
    result = run_command(*arguments, **options)
    assert result.returncode == 1
    assert result.stderr.startswith("Error: "), result.stderr
    return result.stderr.removeprefix("Error: ").splitlines()[0]


def invoked(*arguments: str, **options: Any) -> Result:
    """Run a command inside this process, which is enough for one that has no signals or pipes."""
    return CliRunner().invoke(main, arguments, catch_exceptions=False, **options)


def json_lines(text: str) -> list[Any]:
    return [json.loads(line) for line in text.splitlines()]


class Lines:
    """A pipe's lines, read with a deadline so that a failing test cannot hang."""

    def __init__(self, pipe: IO[str]) -> None:
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        threading.Thread(target=self._drain, args=[pipe], daemon=True).start()

    def _drain(self, pipe: IO[str]) -> None:
        for line in pipe:
            self._lines.put(line)
        self._lines.put("")

    def next(self) -> str:
        """The next line, or "" at the end."""
        return self._lines.get(timeout=PATIENCE_SECONDS)

    def rest(self) -> str:
        return "".join(iter(self.next, ""))


class Running:
    """A command that a test talks to while it runs."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.process = process
        self.stdout = Lines(process.stdout)
        self.stderr = Lines(process.stderr)

    def write(self, text: str) -> None:
        self.process.stdin.write(text)
        self.process.stdin.flush()

    def status(self) -> int:
        return self.process.wait(PATIENCE_SECONDS)


@contextmanager
def started(*arguments: object, env: Mapping[str, str] | None = None) -> Iterator[Running]:
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [FYKE, *map(str, arguments)]
    with subprocess.Popen(command, env=clean_environment(env), text=True, **pipes) as process:
        try:
            yield Running(process)
        finally:
            process.terminate()
            process.wait(PATIENCE_SECONDS)


def script(path: str, *arguments: object) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, CHECKOUT / path, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=START_SECONDS, check=False
    )
