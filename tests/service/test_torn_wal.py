"""A kill can leave the write-ahead file cut anywhere in its first transaction."""

import shutil
from contextlib import closing

import pytest

from fyke import EventBatch
from fyke_server.storage.ledger import Delivery, Partition, Receipt
from fyke_server.storage.log import SqliteLog

HEADER, FRAME = 32, 24 + 4096
KEPT, LATER = {Partition("t", 0): 1}, {Partition("t", 0): 2}


def save(log, offsets):
    log.ledger.save(Delivery(EventBatch.from_objects([]), offsets=offsets), Receipt(0, 0))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("size", [0, 16, HEADER, HEADER + 24, HEADER + FRAME - 1, HEADER + FRAME])
def test_a_log_opens_with_its_last_whole_transaction(tmp_path, size):
    live, killed = tmp_path / "live", tmp_path / "killed"
    live.mkdir()
    with closing(SqliteLog(live / "log.sqlite")) as log:
        save(log, KEPT)
    with closing(SqliteLog(live / "log.sqlite")) as log:
        save(log, LATER)
        shutil.copytree(live, killed)
    wal = killed / "log.sqlite-wal"
    assert wal.stat().st_size == HEADER + FRAME
    wal.write_bytes(wal.read_bytes()[:size])
    before, expected = contents(killed), LATER if size == HEADER + FRAME else KEPT

    with closing(SqliteLog(killed / "log.sqlite", read_only=True)) as log:
        assert log.ledger.offsets() == expected
    assert contents(killed) == before
    with closing(SqliteLog(killed / "log.sqlite")) as log:
        assert log.ledger.offsets() == expected
