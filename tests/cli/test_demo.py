import re
import signal
import socket
from collections import Counter

import pytest

from tests.cli.commands import fyke, started


def test_rings_appear_and_are_retracted_and_the_summary_counts_them(tmp_path):
    # The user's own server settings must not reach the demo's server.
    env = {"TMPDIR": str(tmp_path), "FYKE_TOPIC": "payments", "FYKE_TOKEN": "secret"}
    printed = fyke("demo", "--seconds", "3", env=env)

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
