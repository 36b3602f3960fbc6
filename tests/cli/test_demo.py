import os
import pty
import re
import signal
import socket
import subprocess
from collections import Counter
from contextlib import suppress

import httpx
import pytest

from tests.cli.commands import Lines, started
from tests.support.server import FYKE, PATIENCE_SECONDS, clean_environment, run_command


def test_rings_appear_and_are_retracted_and_the_summary_counts_them(tmp_path):
    # The user's own server settings must not reach the demo's server.
    env = {"TMPDIR": str(tmp_path), "FYKE_TOPIC": "payments", "FYKE_TOKEN": "secret"}
    result = run_command("demo", "--seconds", "3", env=env)
    assert result.returncode == 0, result.stderr
    printed = result.stdout

    standing = Counter()
    signs = Counter()
    for sign, ring in re.findall(r"^ *\d+  ([+-]) \w+ +(.+)$", printed, re.MULTILINE):
        standing[ring] += 1 if sign == "+" else -1
        signs[sign] += 1
        assert standing[ring] in (0, 1)
    assert signs["+"] > signs["-"] > 0
    assert f"{signs['+']} appeared, {signs['-']} retracted, {standing.total()} standing" in printed
    assert printed.endswith("fyke serve\n")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_demo_leaves_no_server_and_no_data(tmp_path, ending):
    with started("demo", "--seconds", "600", env={"TMPDIR": str(tmp_path)}) as demo:
        port = int(re.search(r"127\.0\.0\.1:(\d+)", demo.stdout.next())[1])
        demo.process.send_signal(ending)
        assert demo.status() == 130
        assert demo.stderr.rest().endswith("Error: interrupted.\n")
    socket.create_server(("127.0.0.1", port)).close()  # Fails while the server holds the port.
    assert list(tmp_path.iterdir()) == []


def _until_closed(screen):
    with suppress(OSError), os.fdopen(screen) as lines:  # A terminal ends in an error.
        yield from lines


def test_on_a_terminal_it_names_its_console_and_runs_until_it_is_stopped():
    screen, terminal = pty.openpty()
    with subprocess.Popen([FYKE, "demo"], stdout=terminal, env=clean_environment()) as demo:
        os.close(terminal)
        lines = Lines(_until_closed(screen))

        def printed(pattern):
            return next(filter(None, (re.search(pattern, line) for line in iter(lines.next, ""))))

        try:
            url = printed(r"in the console: (\S+)")[1]
            assert "<title>fyke</title>" in httpx.get(url, trust_env=False).text
            printed(r"\+ ring")
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE_SECONDS) == 0
        assert printed(r"Rings: \d+ appeared")
