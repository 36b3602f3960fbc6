"""Copy a data folder, while its server may be running, to a folder that a server can start from.

The snapshots are opened first, and the log is then copied as of one moment. It reaches past each of
them, but may by then have been trimmed, so the copy is checked, and made again if need be.

The copy keeps its format, so the version that wrote the folder opens it. It gets no commit marker,
which tells the first server that starts on it that steps may have been lost.
"""

import logging
import shutil
import sqlite3
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import BinaryIO

from fyke.errors import SnapshotError
from fyke_server.errors import DamageError, ServeError
from fyke_server.names import graph_folder, stored_graphs
from fyke_server.storage import snapshots
from fyke_server.storage.database import copy_database
from fyke_server.storage.folder import LOG_NAME, MEMBER_NAME, make_folder, put_in_place, sync
from fyke_server.storage.log import CommitMarker, SqliteLog

logger = logging.getLogger(__name__)

_ATTEMPTS = 3  # One fails only if two snapshots are finished while it runs.


def back_up(folder: Path, target: Path) -> int:
    """Make `target`, whole or not at all, and return its size in bytes."""
    if (folder / MEMBER_NAME).is_dir():
        raise ServeError(f"{folder} is a member's, whose data is in Kafka and at its --snapshots")
    if not (folder / LOG_NAME).is_file():
        raise ServeError(f"{folder} has no {LOG_NAME}; name the server's data folder with --data")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise ServeError(f"{target} already exists; name a new or an empty folder")
    target = target.resolve()
    if target.is_relative_to(folder.resolve()) or target == Path.cwd():
        raise ServeError(f"{target} is the current folder or inside the data; name another")
    target.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(_ATTEMPTS):
        with tempfile.TemporaryDirectory(".partial", f"{target.name}-", target.parent) as scratch:
            draft = Path(scratch, "data")
            draft.mkdir(mode=0o700)
            try:
                # The default graph goes first. Its sources' offsets must not be past another's.
                is_whole = _copy(folder, draft)
                for graph in stored_graphs(folder)[1:]:
                    if (graph_folder(folder, graph) / LOG_NAME).exists():
                        make_folder(copy := graph_folder(draft, graph))
                        is_whole = is_whole and _copy(graph_folder(folder, graph), copy)
            except DamageError as error:
                raise DamageError(str(error).replace(str(draft), str(folder))) from None
            if is_whole:
                for path in draft.rglob("*"):
                    sync(path)
                put_in_place(draft, target)
                return sum(path.stat().st_size for path in target.rglob("*") if path.is_file())
    raise DamageError(f"{folder} has no sound snapshot that its log goes on from")


def _copy(folder: Path, draft: Path) -> bool:
    with ExitStack() as stack:
        files: dict[str, BinaryIO] = {}
        reached, store = CommitMarker(folder / LOG_NAME).read(), snapshots.FolderSnapshots(folder)
        for path in map(store.path, found := store.positions()):
            with suppress(FileNotFoundError):
                files[path.name] = stack.enter_context(path.open("rb"))
        try:
            copy_database(folder / LOG_NAME, draft / LOG_NAME)
        except sqlite3.Error as error:
            raise ServeError(f"cannot copy {folder / LOG_NAME}: {error}") from None
        log = stack.enter_context(closing(SqliteLog(draft / LOG_NAME)))
        log.check_reach(max([reached, *found]))
        starts = [_copy_snapshot(file, draft / name, log) for name, file in files.items()]
        after = max(starts, default=0)
        if log.mark(after) is None:
            return False
        log.db.check()
        for _ in log.read(after):
            pass
        # With one id, servers on the copy and on the original would fence each other's Kafka sinks.
        log.db.execute("UPDATE sender SET id = lower(hex(randomblob(8)))")
        return True


def _copy_snapshot(file: BinaryIO, target: Path, log: SqliteLog) -> int:
    """Return its position, or zero if it is of no use."""
    try:
        snapshot = snapshots.read(file)
        if log.mark(position := snapshot.mark[0]) != snapshot.mark:
            return 0
        for _ in snapshot.graph:
            pass
    except (SnapshotError, ValueError) as error:
        logger.warning("%s is damaged (%s), so it is left out", file.name, error)
        return 0
    file.seek(0)
    with target.open("wb") as copy:
        shutil.copyfileobj(file, copy)
    return position
