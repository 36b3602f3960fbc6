"""Snapshot files: the queries, their recent changes and the graph, as of one entry of the log.

Layout: a signature and a version, and then frames. A frame is a letter, a length, a checksum and
that many bytes. Each checksum is a CRC-32 that goes on from the one before, so frames cannot be
lost or swapped unseen. `Q` holds the mark and the queries as JSON, each `C` some changes as
MessagePack, each `G` a part of the engine's own snapshot, and an empty `Z` ends the file. A
cluster's snapshots have no changes, and an `L` with the ledger, as a SQLite file.
"""

import os
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from fyke.errors import SnapshotError
from fyke.rows import ChangeBlock
from fyke_server.config.settings import MIB
from fyke_server.errors import ServeError
from fyke_server.storage.folder import put_in_place
from fyke_server.storage.protocols import Mark, Snapshot

FORMAT_VERSION = 2  # Version 1 has fewer fields for a query, and is read as it is.

_SIGNATURE = b"fyke snapshot\n"
_OPENING = struct.Struct(f"<{len(_SIGNATURE)}sHH")  # The version is there twice, as its own check.
_FRAME = struct.Struct("<cII")
_CONTENTS, _CHANGES, _GRAPH, _LEDGER, _END = b"Q", b"C", b"G", b"L", b"Z"
_NAME = re.compile(r"snapshot-([0-9]{16})")
_DRAFT_NAME = "snapshot.partial"
_NUMBERS = np.dtype("<i8")
_CHANGES_BYTES = MIB  # In a frame. It is encoded with the GIL held.
# A commit of the log may have to wait for all of the disk's unwritten data, so we keep that small.
_UNSYNCED_BYTES = 4 * MIB


class _Contents(msgspec.Struct):
    mark: Mark
    queries: msgspec.Raw


class SavedBlock(msgspec.Struct, array_like=True):
    query: str
    time: float
    text: bytes
    ends: bytes
    seqs: bytes

    @classmethod
    def of(cls, query: str, time: float, block: ChangeBlock) -> "SavedBlock":
        ends, seqs = (np.asarray(array, _NUMBERS).tobytes() for array in (block.ends, block.seqs))
        return cls(query, time, block.text, ends, seqs)

    def block(self) -> ChangeBlock:
        ends, seqs = np.frombuffer(self.ends, _NUMBERS), np.frombuffer(self.seqs, _NUMBERS)
        if not 0 < len(ends) == len(seqs) or ends[-1] != len(self.text):
            raise ValueError("some changes do not fit their text")
        return ChangeBlock(self.text, ends, self.query, seqs)


class FolderSnapshots:
    """A single server's snapshots, which are files beside its log. It keeps the newest two."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, position: int) -> Path:
        return self._folder / f"snapshot-{position:016}"

    def positions(self) -> list[int]:
        names = (_NAME.fullmatch(path.name) for path in self._folder.iterdir())
        return sorted((int(name[1]) for name in names if name), reverse=True)

    def size(self, position: int) -> int:
        return self.path(position).stat().st_size

    @contextmanager
    def open(self, position: int) -> Iterator[Snapshot]:
        try:
            with self.path(position).open("rb") as file:
                yield read(file)
        except PermissionError as error:
            raise ServeError(f"cannot read {self.path(position)}: {error.strerror}") from None
        except OSError as error:
            raise SnapshotError(str(error.strerror)) from None

    def put(self, snapshot: Snapshot) -> None:
        with drafted(self._folder, snapshot) as draft:
            put_in_place(draft, self.path(snapshot.mark[0]))
        for position in self.positions()[2:]:
            self.path(position).unlink()

    def discard_draft(self) -> None:
        (self._folder / _DRAFT_NAME).unlink(missing_ok=True)


@contextmanager
def drafted(folder: Path, snapshot: Snapshot) -> Iterator[Path]:
    """Write a snapshot to a file, which is deleted at the block's end unless it has been moved."""
    contents = _Contents(snapshot.mark, msgspec.Raw(snapshot.queries))
    frames = chain(
        [(_CONTENTS, msgspec.json.encode(contents))],
        ((_GRAPH, part) for part in snapshot.graph),  # First, since it is read under a pin.
        ((_CHANGES, part) for part in _change_frames(snapshot.changes)),
        [(_LEDGER, bytes(snapshot.ledger))] if snapshot.ledger else [],
        [(_END, b"")],
    )
    draft = folder / _DRAFT_NAME
    try:
        with draft.open("wb") as file:
            synced = 0
            for piece in encode(frames):
                file.write(piece)
                if file.tell() - synced >= _UNSYNCED_BYTES:
                    os.fsync(file.fileno())
                    synced = file.tell()
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _change_frames(changes: Iterable[tuple[float, ChangeBlock]]) -> Iterator[bytes]:
    saved: list[SavedBlock] = []
    size = 0
    for time, block in changes:
        saved.append(SavedBlock.of(block.query, time, block))
        size += len(block.text)
        if size >= _CHANGES_BYTES:
            yield msgspec.msgpack.encode(saved)
            saved, size = [], 0
    yield msgspec.msgpack.encode(saved)


def encode(frames: Iterable[tuple[bytes, bytes]]) -> Iterator[bytes]:
    yield _OPENING.pack(_SIGNATURE, FORMAT_VERSION, FORMAT_VERSION)
    checksum = 0
    for letter, content in frames:
        checksum = zlib.crc32(content, zlib.crc32(letter, checksum))
        yield _FRAME.pack(letter, len(content), checksum)
        yield content


def decode(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """A file's frames. Raises `SnapshotError` for damage, and `ServeError` for a later format."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)

    def take(count: int) -> bytes:
        if count > size - file.tell():
            raise SnapshotError("it is cut short")
        return file.read(count)

    signature, version, again = _OPENING.unpack(take(_OPENING.size))
    if signature != _SIGNATURE or version != again:
        raise SnapshotError("it does not begin as a snapshot does")
    if version > FORMAT_VERSION:
        raise ServeError(
            f"a snapshot has format {version}, and this fyke reads up to {FORMAT_VERSION}; "
            "run the version that wrote it, or choose another folder with --data"
        )
    letter, checksum = b"", 0
    while letter != _END:
        at = file.tell()
        letter, length, expected = _FRAME.unpack(take(_FRAME.size))
        content = take(length)
        checksum = zlib.crc32(content, zlib.crc32(letter, checksum))
        if checksum != expected:
            raise SnapshotError(f"the frame at byte {at:,} does not match its checksum")
        yield letter, content


def read(file: BinaryIO) -> Snapshot:
    """Raises as `decode` does, now or while the graph is read."""
    frames, changes = decode(file), list[tuple[float, ChangeBlock]]()
    ledger = bytearray()

    def graph() -> Iterator[bytes]:
        for letter, content in frames:
            if letter == _GRAPH:
                yield content
            elif letter == _LEDGER:
                ledger.extend(content)
            elif letter == _CHANGES:
                saved = msgspec.msgpack.decode(content, type=list[SavedBlock])
                changes.extend((block.time, block.block()) for block in saved)

    try:
        contents = msgspec.json.decode(next(frames)[1], type=_Contents)
        return Snapshot(contents.mark, bytes(contents.queries), graph(), changes, ledger)
    except (ValueError, RecursionError) as error:
        raise SnapshotError(str(error)) from None
