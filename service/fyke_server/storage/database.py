"""The SQLite file under the log and the outbox: its tables, their versions, and transactions.

One thread at a time may use a `Database`.
"""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from fyke import EventBatch
from fyke_server.errors import Code, DamageError, RequestError, ServeError
from fyke_server.storage.folder import put_in_place

_OLDEST_VERSION = 2
# The first script makes a file of the oldest version, and each other one leads to the next version.
_SCRIPTS = [
    f"""
    CREATE TABLE format (log INTEGER NOT NULL, events INTEGER NOT NULL);
    INSERT INTO format VALUES (0, {EventBatch.FORMAT_VERSION});
    CREATE TABLE entries (
        position INTEGER PRIMARY KEY, query TEXT, events BLOB, checksum INTEGER, time REAL,
        CHECK ((query IS NULL) != (events IS NULL))
    );
    CREATE INDEX query_entries ON entries (position) WHERE query IS NOT NULL;
    CREATE TABLE offsets (
        topic TEXT NOT NULL, partition INTEGER NOT NULL, next INTEGER NOT NULL,
        PRIMARY KEY (topic, partition)
    ) WITHOUT ROWID;
    CREATE TABLE rejected (
        id INTEGER PRIMARY KEY, topic TEXT NOT NULL, partition INTEGER NOT NULL,
        offset INTEGER NOT NULL, field TEXT, cause TEXT NOT NULL, value BLOB
    );
    CREATE TABLE receipts (
        id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, digest BLOB NOT NULL,
        accepted INTEGER NOT NULL, seq INTEGER NOT NULL
    );
    CREATE TABLE topics (name TEXT PRIMARY KEY, id BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE sender (id TEXT NOT NULL, through INTEGER NOT NULL);
    INSERT INTO sender VALUES (lower(hex(randomblob(8))), 0);
    CREATE TABLE sinks (
        name TEXT PRIMARY KEY, first_seen INTEGER NOT NULL, since INTEGER, failure TEXT,
        records INTEGER NOT NULL DEFAULT 0, bytes INTEGER NOT NULL DEFAULT 0,
        sent INTEGER NOT NULL DEFAULT 0
    ) WITHOUT ROWID;
    CREATE TABLE routes (
        sink TEXT NOT NULL, query TEXT NOT NULL, query_id TEXT NOT NULL, on_enter INTEGER NOT NULL,
        PRIMARY KEY (sink, query_id)
    ) WITHOUT ROWID;
    CREATE TABLE parcels (
        position INTEGER PRIMARY KEY AUTOINCREMENT, sink TEXT NOT NULL, id TEXT NOT NULL,
        key TEXT NOT NULL, records INTEGER NOT NULL, checksum INTEGER NOT NULL, lines BLOB NOT NULL
    );
    CREATE INDEX parcels_by_sink ON parcels (sink, position);
    """,
    """
    CREATE TABLE bookmarks (
        topic TEXT NOT NULL, partition INTEGER NOT NULL, content BLOB NOT NULL,
        PRIMARY KEY (topic, partition)
    );
    ALTER TABLE receipts ADD COLUMN too_old INTEGER NOT NULL DEFAULT 0;
    """,
    """
    ALTER TABLE routes ADD COLUMN state TEXT NOT NULL DEFAULT '[null,null]';
    CREATE INDEX routes_by_query ON routes (query);
    CREATE TABLE key_pages (
        query TEXT NOT NULL, sink TEXT NOT NULL, number INTEGER NOT NULL, content BLOB NOT NULL,
        PRIMARY KEY (query, sink, number)
    );
    CREATE TABLE checkpoints (sink TEXT PRIMARY KEY, content BLOB NOT NULL);
    """,
]
# The version of the tables and of the commands in them. Events have a version of their own.
FORMAT_VERSION = _OLDEST_VERSION + len(_SCRIPTS) - 1

_WAL_BYTES = 16 << 20  # What the write-ahead file shrinks to after a large transaction.
_WAL_HEADER_BYTES = 32


class Database:
    version: int

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        """Open the file, which is made unless it is `read_only`. It keeps its format."""
        self.path = path
        with self.reading():
            if not read_only and not path.exists():
                _create(path)
            self._use(_connect_read_only(path) if read_only else _connect(path))
            if not read_only:
                # Below FULL, a commit in WAL mode is not synced, and a power cut can undo it.
                self.execute("PRAGMA synchronous = FULL")
                self.execute("PRAGMA secure_delete = OFF")  # Or trimming would write it all again.
                self.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")

    @classmethod
    def in_memory(cls, image: bytes | bytearray = b"") -> Self:
        """An empty database, or a copy of the one whose `image` this is."""
        db = cls.__new__(cls)
        db.path = Path(":memory:")
        connection = sqlite3.connect(db.path, isolation_level=None, check_same_thread=False)
        if image:
            connection.deserialize(image)
        else:
            _upgrade(connection, 0)
        db._use(connection)
        db.upgrade()  # An earlier release may have made the image.
        return db

    def upgrade(self) -> None:
        """Bring the format up to date before anything new is written. An older fyke refuses it."""
        with self.reading():
            _upgrade(self._connection, self.version)
        self.version = FORMAT_VERSION

    def _use(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._deferred: list[Callable[[], None]] = []
        self.execute, self.executemany = connection.execute, connection.executemany
        self.version = self._checked_version()

    def image(self) -> bytes:
        return self._connection.serialize()

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit the deferred writes and the block's together, or raise and keep none."""
        try:
            self.execute("BEGIN IMMEDIATE")
            with self._connection:
                for write in self._deferred:
                    write()
                yield
        except sqlite3.OperationalError as error:
            raise RequestError(Code.STORAGE_FAILED, f"cannot write to the log: {error}") from error
        self._deferred.clear()

    def defer(self, write: Callable[[], None]) -> None:
        """Queue a write that can no longer be refused. No other is committed before it."""
        self._deferred.append(write)

    def flush(self) -> None:
        """Try to commit the deferred writes. If the disk refuses them, they stay deferred."""
        if self._deferred:
            with suppress(RequestError), self.transaction():
                pass

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, ValueError, TypeError, OSError) as error:
            raise DamageError(f"cannot read the log {self.path}: {error}") from error

    def check(self) -> None:
        """Raise unless the small tables are sound. Entries and batches have checksums."""
        with self.reading():
            tables = self.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            for (table,) in set(tables) - {("entries",), ("parcels",)}:
                (verdict,) = self.execute("SELECT * FROM pragma_quick_check(?)", [table]).fetchone()
                if verdict != "ok":
                    raise ValueError(f"its table {table!r} is damaged")

    def _checked_version(self) -> int:
        version, events = self.execute("SELECT log, events FROM format").fetchone()
        if not _OLDEST_VERSION <= version <= FORMAT_VERSION or events > EventBatch.FORMAT_VERSION:
            raise ServeError(
                f"{self.path} has format {version}.{events}, and this fyke reads up to "
                f"{FORMAT_VERSION}.{EventBatch.FORMAT_VERSION}; "
                "run the version that wrote it, or choose another folder with --data"
            )
        return int(version)


def _connect(path: Path, options: str = "mode=rwc") -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?{options}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


def _connect_read_only(path: Path) -> sqlite3.Connection:
    """A plain read-only connection would still make the -wal file, and rewrite the -shm file."""
    wal = Path(f"{path}-wal")
    # A kill can leave just the header, which holds no data, and which SQLite fails on if it may
    # not write to the -shm file.
    if not wal.exists() or wal.stat().st_size <= _WAL_HEADER_BYTES:
        return _connect(path, "immutable=1")
    return _connect(path, f"mode=ro&readonly_shm={int(Path(f'{path}-shm').exists())}")


def _create(path: Path) -> None:
    """The file gets its name only once it is whole, so an empty log is always damage."""
    draft = path.with_suffix(".partial")
    for leftover in draft.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    with closing(_connect(draft)) as connection:
        _upgrade(connection, 0)
        connection.execute("PRAGMA journal_mode = WAL")
    put_in_place(draft, path)


def _upgrade(connection: sqlite3.Connection, version: int) -> None:
    if scripts := "".join(_SCRIPTS[max(0, version - _OLDEST_VERSION + 1) :]):
        connection.executescript(
            f"BEGIN; {scripts} UPDATE format SET log = {FORMAT_VERSION}; COMMIT;"
        )
    # Older events are read as they are. The mark keeps an older fyke from misreading newer ones.
    connection.execute(
        "UPDATE format SET events = ?1 WHERE events < ?1", [EventBatch.FORMAT_VERSION]
    )


def copy_database(source: Path, target: Path) -> None:
    """Copy a file as of one moment, while a server may be writing to it."""
    with closing(_connect(source, "mode=ro")) as original, closing(_connect(target)) as copy:
        original.backup(copy)
