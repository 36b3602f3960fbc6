"""A real `fyke serve` process that lasts as long as a `with` block, and leaves nothing behind."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from fyke.errors import FykeError

_START_SECONDS = 600  # Long enough to compile every kernel on a slow machine.
_STOP_SECONDS = 10
_POLL_SECONDS = 0.05


class ServerStartError(FykeError):
    """The server exited, or never became ready."""


@contextmanager
def temporary_server(*flags: str) -> Iterator[str]:
    """Serve an empty graph on a free loopback port, and yield its URL once it is ready."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    with TemporaryDirectory(prefix="fyke-") as folder:
        log = Path(folder, "server.log")
        command = [sys.executable, "-P", "-m", "fyke_server.cli", "serve", *flags]
        command += ["--host", "127.0.0.1", "--port", str(port), "--data", f"{folder}/data"]
        with log.open("wb") as output:
            process = subprocess.Popen(
                command, env=_environment(), stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        try:
            _wait_until_ready(process, url, log)
            yield url
        finally:
            _stop(process)


def _environment() -> dict[str, str]:
    """Leave out the settings of the user's own server, such as its broker and its token."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("FYKE_") or name == "FYKE_CACHE_DIR"
    }


def _wait_until_ready(process: subprocess.Popen[bytes], url: str, log: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False) as http:
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):  # The server is not listening yet.
                if http.get(f"{url}/readyz").is_success:
                    return
            time.sleep(_POLL_SECONDS)
    last_words = log.read_text(errors="replace").strip().rpartition("\n")[2]
    raise ServerStartError(f"the server did not start: {last_words.removeprefix('Error: ')}")


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
