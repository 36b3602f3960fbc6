"""The `console` examples of the pages on commands print what those show."""

import os
import shlex
import subprocess
from pathlib import Path

import pytest

from tests.cli.commands import CHECKOUT
from tests.support.forked import serving
from tests.support.manual import examples
from tests.support.server import FYKE, PATIENCE_SECONDS, clean_environment


def environment_for(server):
    path = os.pathsep.join([str(Path(FYKE).parent), os.environ["PATH"]])
    return clean_environment({"PATH": path, "FYKE_URL": server.url})


@pytest.mark.parametrize("page", ["cli.md", "files.md", "mappings.md", "change-data-capture.md"])
def test_each_example_prints_what_the_manual_shows(server, page):
    shown = list(examples(page, {}))
    assert shown
    for example in shown:
        # Some examples fail on purpose, and the page shows their standard error.
        printed = subprocess.run(
            example.command,
            shell=True,
            cwd=CHECKOUT,
            env=environment_for(server),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        ).stdout
        assert example.shows(printed), f"$ {example.command}{printed}"


@pytest.mark.parametrize(
    ("page", "file"),
    [("files", "transfers"), ("mappings", "logins"), ("change-data-capture", "orders")],
)
def test_a_page_shows_the_mapping_that_its_example_runs(page, file):
    mapping = (CHECKOUT / "examples" / f"{file}.toml").read_text()
    assert f"```toml\n{mapping}```" in (CHECKOUT / "docs" / f"{page}.md").read_text()


def test_the_readmes_steps_load_register_watch_and_delete(tmp_path):
    load, register, watch, delete = examples("../README.md", {})
    with serving(tmp_path) as server:
        env = environment_for(server)
        options = {"cwd": CHECKOUT, "env": env, "stdout": subprocess.PIPE, "text": True}

        def run(step):
            assert step.shows(
                subprocess.run(step.command, shell=True, check=True, **options).stdout
            )

        run(load)
        run(register)
        with subprocess.Popen([FYKE, *shlex.split(watch.command)[1:]], **options) as watcher:
            try:
                assert watch.shows(watcher.stdout.readline())
                run(delete)
                assert '"diff":-1' in watcher.stdout.readline()
            finally:
                watcher.kill()
