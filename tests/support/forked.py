"""Servers and commands whose processes are forked from one that has already loaded the kernels.

Each is a real `fyke`, but starts in a fraction of the time, so tests can afford many starts.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from tests.support import server
from tests.support.server import START_SECONDS, Server, clean_environment

EAGER = "EAGER_SNAPSHOTS"  # With this variable a server saves them often, however large they grow.
RESUME_SECONDS = "RESUME_SECONDS"  # A variable for the wait before a suspended query is retried.

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.support.preloaded"])


def _main(arguments, environment, stdin, stdout, stderr):
    from fyke_server.cli import main
    from fyke_server.graph import resumption, snapshotter

    if environment.get(EAGER):
        snapshotter._BUSY_SHARE = snapshotter._QUIET_SHARE = 1000
    if seconds := environment.get(RESUME_SECONDS):
        resumption.FIRST_WAIT_SECONDS = float(seconds)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate((stdin, stdout, stderr)):
        os.dup2(os.open(path, os.O_RDWR | os.O_APPEND), descriptor)
    sys.stdin = os.fdopen(0, closefd=False)  # Multiprocessing has put /dev/null in its place.
    main(arguments, prog_name="fyke")


class _Process(_context.Process):
    """With the methods of a subprocess."""

    def poll(self):
        return self.exitcode

    def wait(self, seconds=None):
        self.join(seconds)
        return self.exitcode

    returncode = property(poll)


def _started(arguments, env, *streams):
    process = _Process(
        target=_main, args=(arguments, clean_environment(env), *streams), daemon=True
    )
    process.start()
    return process


class ForkedServer(Server):
    def launch(self):
        output = self._output.name
        self.process = _started(self.command()[1:], self.env, os.devnull, output, output)


def run_command(
    *arguments: object, stdin: str = "", env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """As `server.run_command`, in a fork."""
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("stdin", "stdout", "stderr")]
        for path, text in zip(streams, (stdin, "", ""), strict=True):
            path.write_text(text)
        process = _started([*map(str, arguments)], env, *streams)
        try:
            assert process.wait(START_SECONDS) is not None, f"fyke {arguments} did not end"
        finally:
            process.kill()
        printed = (path.read_text() for path in streams[1:])
        return subprocess.CompletedProcess(arguments, process.exitcode, *printed)


serving = partial(server.serving, kind=ForkedServer)
refusal = partial(server.refusal, run=run_command)
