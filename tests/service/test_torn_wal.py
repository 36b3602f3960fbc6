"""A kill can leave the write-ahead file cut anywhere in its first transaction."""

import shutil
from contextlib import closing

import pytest

from fyke_server.storage.entries import Partition
from fyke_server.storage.log import Log

HEADER, FRAME = 32, 24 + 4096
KEPT, LATER = {Partition("t", 0): 1}, {Partition("t", 0): 2}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("size", [0, 16, HEADER, HEADER + 24, HEADER + FRAME - 1, HEADER + FRAME])
def test_a_log_opens_with_its_last_whole_transaction(tmp_path, size):
    live, killed = tmp_path / "live", tmp_path / "killed"
    live.mkdir()
    with closing(Log(live / "log.sqlite")) as log:
        log.save_offsets(KEPT)
    with closing(Log(live / "log.sqlite")) as log:
        log.save_offsets(LATER)
        shutil.copytree(live, killed)
    wal = killed / "log.sqlite-wal"
    assert wal.stat().st_size == HEADER + FRAME
    wal.write_bytes(wal.read_bytes()[:size])
    before, expected = contents(killed), LATER if size == HEADER + FRAME else KEPT

    with closing(Log(killed / "log.sqlite", read_only=True)) as log:
        assert log.offsets() == expected
    assert contents(killed) == before
    with closing(Log(killed / "log.sqlite")) as log:
        assert log.offsets() == expected
