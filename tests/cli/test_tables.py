"""Tables through the real commands."""

import os
import subprocess
from pathlib import Path

from tests.cli.commands import CHECKOUT, started
from tests.support.manual import DOCS, examples
from tests.support.server import FYKE, PATIENCE_SECONDS, clean_environment, eventually


def test_each_example_of_the_page_on_tables_prints_what_it_shows(server):
    path = os.pathsep.join([str(Path(FYKE).parent), os.environ["PATH"]])
    shown = list(examples("files.md", {}))
    assert shown
    assert (CHECKOUT / "examples" / "transfers.toml").read_text() in (DOCS / "files.md").read_text()
    for example in shown:
        printed = subprocess.run(
            example.command,
            shell=True,
            cwd=CHECKOUT,
            env=clean_environment({"PATH": path, "FYKE_URL": server.url}),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        ).stdout
        assert example.shows(printed), f"$ {example.command}{printed}"


def test_the_rows_of_a_live_pipe_are_sent_as_they_come(server):
    with started("load", "-", "--url", server.url) as load:
        for seq, text in enumerate(["src,dst,n\na,b,1\n", "b,c,2\n"], 1):
            load.write(text)
            eventually(lambda seq=seq: server.status()["seq"] == seq)
