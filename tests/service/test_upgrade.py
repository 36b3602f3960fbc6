"""A data folder that the released version wrote."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from fyke import EventBatch
from fyke_server.names import graph_folder
from fyke_server.storage import database
from fyke_server.storage.backup import back_up
from tests.service.released import check_answers, check_it_goes_on
from tests.support.forked import refusal, serving
from tests.support.machines import snapshot_files

STORED = Path(__file__).with_name("stored") / "559339c"
RELEASED_FORMATS = {(2, 2)}


@pytest.fixture
def data(tmp_path):
    return shutil.copytree(STORED / "data", tmp_path / "data")


def formats(data):
    """The versions of each graph's log and events. A fyke refuses any that is past its own."""
    found = set()
    for graph in ("default", "acme"):
        with closing(sqlite3.connect(graph_folder(data, graph) / "log.sqlite")) as log:
            found |= set(log.execute("SELECT log, events FROM format"))
    return found


@pytest.mark.parametrize("has_snapshot", [True, False])
def test_it_opens_with_the_results_the_clock_and_the_retention_that_it_had(data, has_snapshot):
    (snapshot,) = snapshot_files(data)
    if not has_snapshot:
        snapshot.unlink()
    with serving(data) as server:
        check_answers(server, STORED)
        assert "damaged" not in server.output
        check_it_goes_on(server)
    assert formats(data) == {(database.FORMAT_VERSION, EventBatch.FORMAT_VERSION)}
    assert formats(data) != RELEASED_FORMATS


def test_a_refused_start_and_a_backup_leave_the_way_back_open(data, tmp_path):
    assert "would delete 1 live edge," in refusal("--port", 0, "--data", data, "--retain", "3d")
    back_up(data, tmp_path / "backup")
    assert formats(data) == formats(tmp_path / "backup") == RELEASED_FORMATS
