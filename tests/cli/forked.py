"""Run a command in a process forked from one that has already loaded the kernels."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import tests.support.forked  # noqa: F401 (it says what the forks inherit)
from tests.support.server import START_SECONDS

_STREAMS = ("stdin", "stdout", "stderr")


def _main(arguments: list[str], env: Mapping[str, str], folder: str) -> None:
    from fyke_server.cli import main

    os.environ.clear()
    os.environ.update(env)
    for descriptor, name in enumerate(_STREAMS):
        os.dup2(os.open(Path(folder, name), os.O_RDWR), descriptor)
    sys.stdin = os.fdopen(0, closefd=False)  # Multiprocessing has put /dev/null in its place.
    main(arguments, prog_name="fyke")


def run_forked(
    arguments: list[str], stdin: str, env: Mapping[str, str]
) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as folder:
        for name in _STREAMS:
            Path(folder, name).write_text(stdin if name == "stdin" else "")
        context = multiprocessing.get_context("forkserver")
        process = context.Process(target=_main, args=(arguments, env, folder))
        process.start()
        try:
            process.join(START_SECONDS)
            assert process.exitcode is not None, f"fyke {arguments} did not end"
        finally:
            process.kill()
        printed = (Path(folder, name).read_text() for name in _STREAMS[1:])
        return subprocess.CompletedProcess(arguments, process.exitcode, *printed)
