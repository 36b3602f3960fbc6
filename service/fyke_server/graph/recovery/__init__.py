"""Bring a data folder's state back: the newest sound snapshot, and then the rest of the log.

Nothing is written until all that is needed has been read and checked.
"""

import logging
import os
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from fyke import Engine, SnapshotError, warm_up
from fyke.rows import ChangeBlock
from fyke_server.concurrency import read_ahead
from fyke_server.config.settings import Settings
from fyke_server.errors import DamageError, ServeError
from fyke_server.graph.recovery.replay import Replay
from fyke_server.graph.recovery.trail import Trail
from fyke_server.graph.state import State
from fyke_server.storage import snapshots
from fyke_server.storage.backlog import Backlog
from fyke_server.storage.folder import LOG_NAME, sign
from fyke_server.storage.history import History
from fyke_server.storage.log import START, Log
from fyke_server.storage.snapshots import Contents
from fyke_server.storage.watermark import Watermark

logger = logging.getLogger(__name__)


class _Start(NamedTuple):
    contents: Contents
    changes: list[tuple[float, ChangeBlock]]
    flaws: dict[Path, str]  # The newer snapshots, and why each cannot be used.


def recover(engine: Engine, history: History, settings: Settings) -> State:
    """Fill a new engine and history from a folder that is locked. The caller closes the log."""
    state = load(engine, history, settings)
    try:
        resume(state)
    except BaseException:
        state.log.close()
        raise
    return state


def load(engine: Engine, history: History, settings: Settings) -> State:
    """The first half of `recover`. A start that is refused after it has changed nothing."""
    folder = settings.data
    try:
        start = _inspect(folder, engine)
    except DamageError as error:
        raise DamageError(
            f"{error}; no file was changed: restore a backup, or choose another folder with --data"
        ) from None
    if not folder.joinpath(LOG_NAME).exists():
        _check_writable(folder)
    log = Log(folder / LOG_NAME)
    try:
        if log.db.version == 1:  # It has no outbox, which a replay needs.
            log.db.upgrade()
        sign(folder)
        snapshots.discard_draft(folder)
        state = State(engine, log, history, settings)
        with Trail(folder) as trail:
            Replay(state, trail).run(start.contents, start.changes)
        for path, flaw in start.flaws.items():
            logger.warning("%s was damaged (%s); the state was rebuilt without it", path, flaw)
            with suppress(OSError):
                path.unlink()
    except BaseException:
        log.close()
        raise
    return state


def resume(state: State) -> None:
    """The second half: upgrade the log's format, and bring the sinks in line with the settings."""
    state.log.db.upgrade()
    state.sinks.reconcile(state.engine, state.queries)
    state.log.db.pay()


def _check_writable(folder: Path) -> None:
    try:
        (probe := folder / "probe").touch()
        probe.unlink()
    except OSError as error:
        raise ServeError(f"cannot use {folder} as the data folder: {error.strerror}") from None


def _inspect(folder: Path, engine: Engine) -> _Start:
    candidates, path = snapshots.listed(folder), folder / LOG_NAME
    if not path.exists():
        if candidates or Watermark(path).read() or Path(f"{path}-wal").exists():
            raise DamageError(f"the log {path} is missing")
        return _Start(Contents(START, []), [], {})
    with closing(Log(path, read_only=True)) as log:
        log.db.check()
        log.check_reach(max([log.watermark.read(), *candidates]))
        start = _newest_sound(list(candidates.values()), log, engine)
        for _ in log.read(start.contents.mark.position):
            pass
        if log.db.version > 1:
            Backlog(log.db).check()
    return start


def _newest_sound(paths: list[Path], log: Log, engine: Engine) -> _Start:
    flaws: dict[Path, str] = {}
    if paths:
        warm_up(logger.info, [], saving=True)
    for path in paths:
        try:
            with path.open("rb") as file:
                contents, changes, graph, _ = snapshots.read(file)
                if log.mark(contents.mark.position) != contents.mark:
                    raise SnapshotError("the log does not go on from it")
                with closing(read_ahead(graph, 1)) as parts:
                    engine.restore(parts, threads=os.cpu_count())
            return _Start(contents, changes, flaws)
        except SnapshotError as error:
            flaws[path] = str(error).removeprefix("the snapshot cannot be read: ")
        except PermissionError as error:
            raise ServeError(f"cannot read {path}: {error.strerror}") from None
        except OSError as error:
            flaws[path] = str(error.strerror)
    if log.mark(0) is None:
        causes = [f"{path} is damaged ({flaw})" for path, flaw in flaws.items()]
        raise DamageError(
            f"{', '.join(causes) or 'the snapshots are missing'}, "
            f"and {log.db.path} no longer reaches back to the start"
        )
    return _Start(Contents(START, []), [], flaws)
