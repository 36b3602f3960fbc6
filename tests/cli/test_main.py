"""What all commands share: help, light imports, and failures in one line."""

import re
from importlib.metadata import version

import pytest

from fyke_server.cli import COMMANDS
from tests.cli.commands import PAYMENTS, failure, fyke
from tests.support.server import run_command

HEAVY = {"numba", "fastapi", "aiokafka"}
CLIENT_COMMANDS = [["load", PAYMENTS], ["query", "add", "q", "MATCH (a)"], ["watch", "q"]]


def imported_by(*arguments: object) -> set[str]:
    timings = run_command(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    modules = set(re.findall(r"^import time:.*\| +(\w+)", timings, re.MULTILINE))
    assert "click" in modules
    return modules


def test_the_version_is_the_distributions():
    assert run_command("--version").stdout == f"fyke {version('fyke')}\n"


def test_every_listed_command_has_help():
    listing = fyke("--help")
    for name in COMMANDS:
        assert f"\n  {name} " in listing
        assert fyke(name, "--help").startswith(f"Usage: fyke {name} ")


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["demo", "--help"]])
def test_help_loads_neither_the_engine_nor_the_service(arguments):
    assert not imported_by(*arguments) & HEAVY


@pytest.mark.parametrize("arguments", CLIENT_COMMANDS)
def test_a_client_loads_neither_the_engine_nor_the_service(arguments, dead_url):
    assert not imported_by(*arguments, "--url", dead_url) & HEAVY


def test_loading_a_table_does_not_load_the_engine(tmp_path, dead_url):
    (table := tmp_path / "edges.csv").write_text("src,dst\na,b\n")
    modules = imported_by("load", table, "--map", "src=src", "--map", "dst=dst", "--url", dead_url)
    assert "polars" in modules
    assert not modules & HEAVY


@pytest.mark.parametrize("arguments", CLIENT_COMMANDS)
def test_an_unreachable_server_is_named(arguments, dead_url):
    assert failure(*arguments, env={"FYKE_URL": dead_url}).startswith(f"cannot reach {dead_url} ")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lode"], "No such command 'lode'."),
        (["run", "--events", PAYMENTS], "Missing option '--query'. See `fyke run --help`."),
        (["query", "list", "--url", "ftp://127.0.0.1"], "expected an address such as"),
        (["demo", "--seconds", "0"], "'--seconds'"),
    ],
)
def test_a_usage_error_is_one_line(arguments, message):
    assert message in failure(*arguments)
