"""Snapshot files: the queries, their recent changes and the graph, as of one entry of the log.

Layout: a signature and a version, and then frames. A frame is a letter, a length, a checksum and
that many bytes. Each checksum is a CRC-32 that goes on from the one before, so frames cannot be
lost or swapped unseen. `Q` holds the `Contents` as JSON, each `C` some changes as MessagePack, each
`G` a part of the engine's own snapshot, and an empty `Z` ends the file. A cluster's snapshots have
no changes, and an `L` with the tables that a single server keeps beside its log, as a SQLite file.
"""

import os
import re
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec
import numpy as np

from fyke.errors import SnapshotError
from fyke.rows import ChangeBlock
from fyke_server.config.settings import MIB
from fyke_server.errors import ServeError
from fyke_server.storage.entries import Registered, Suspended
from fyke_server.storage.folder import put_in_place
from fyke_server.storage.history import Feed, Kept
from fyke_server.storage.log import Mark

FORMAT_VERSION = 1

_SIGNATURE = b"fyke snapshot\n"
_OPENING = struct.Struct(f"<{len(_SIGNATURE)}sHH")  # The version is there twice, as its own check.
_FRAME = struct.Struct("<cII")
_CONTENTS, _CHANGES, _GRAPH, _LEDGER, _END = b"Q", b"C", b"G", b"L", b"Z"
_NAME = re.compile(r"snapshot-([0-9]{16})")
_DRAFT_NAME = "snapshot.partial"
_NUMBERS = np.dtype("<i8")
_CHANGES_BYTES = MIB  # In a frame. It is encoded with the GIL held.
# A commit of the log can wait for all of the disk's unwritten data, so there is never much.
_UNSYNCED_BYTES = 4 * MIB


class SavedQuery(msgspec.Struct):
    registered: Registered  # With the parameters that it has now.
    suspension: Suspended | None
    floor: int  # Its saved changes are all those after this step.
    counts: dict[str, int]


class Contents(msgspec.Struct):
    mark: Mark
    queries: list[SavedQuery]


class SavedBlock(msgspec.Struct, array_like=True):
    query: str
    time: float
    text: bytes
    ends: bytes
    seqs: bytes

    @classmethod
    def of(cls, query: str, time: float, block: ChangeBlock) -> "SavedBlock":
        ends, seqs = (np.asarray(own, _NUMBERS).tobytes() for own in (block.ends, block.seqs))
        return cls(query, time, block.text, ends, seqs)

    def block(self) -> ChangeBlock:
        ends, seqs = np.frombuffer(self.ends, _NUMBERS), np.frombuffer(self.seqs, _NUMBERS)
        if not 0 < len(ends) == len(seqs) or ends[-1] != len(self.text):
            raise ValueError("some changes do not fit their text")
        return ChangeBlock(self.text, ends, self.query, seqs)


class Opened(NamedTuple):
    """A snapshot whose graph is yet to be read. That raises if the rest of it is damaged."""

    contents: Contents
    changes: list[tuple[float, ChangeBlock]]
    graph: Iterator[bytes]
    ledger: list[bytes]


def listed(folder: Path) -> dict[int, Path]:
    """A folder's snapshots by their positions in the log, newest first."""
    names = (_NAME.fullmatch(path.name) for path in folder.iterdir())
    return dict(sorted(((int(name[1]), folder / name[0]) for name in names if name), reverse=True))


def change_frames(history: Iterable[Kept], names: Mapping[Feed, str]) -> Iterator[bytes]:
    """The changes of the feeds that have these names."""
    saved: list[SavedBlock] = []
    size = 0
    for feed, block, time in history:
        if feed in names:
            saved.append(SavedBlock.of(names[feed], time, block))
            size += len(block.text)
        if size >= _CHANGES_BYTES:
            yield msgspec.msgpack.encode(saved)
            saved, size = [], 0
    yield msgspec.msgpack.encode(saved)


def write(
    folder: Path,
    contents: Contents,
    changes: Iterable[bytes],
    graph: Iterable[bytes],
    ledger: bytes = b"",
) -> Path:
    """Write a snapshot whole, or raise and leave nothing."""
    draft, path = folder / _DRAFT_NAME, folder / f"snapshot-{contents.mark.position:016}"
    frames = chain(
        [(_CONTENTS, msgspec.json.encode(contents))],
        ((_GRAPH, part) for part in graph),  # First, since it is read under a pin.
        ((_CHANGES, part) for part in changes),
        [(_LEDGER, ledger)] if ledger else [],
        [(_END, b"")],
    )
    try:
        with draft.open("wb") as file:
            synced = 0
            for piece in encode(frames):
                file.write(piece)
                if file.tell() - synced >= _UNSYNCED_BYTES:
                    os.fsync(file.fileno())
                    synced = file.tell()
        put_in_place(draft, path)
    except Exception:
        draft.unlink(missing_ok=True)
        raise
    return path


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
    if version != FORMAT_VERSION:
        raise ServeError(
            f"a snapshot has format {version}, and this fyke reads {FORMAT_VERSION}; "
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


def read(file: BinaryIO) -> Opened:
    """Raises as `decode` does. The changes and the ledger are there once the graph is read."""
    frames, changes = decode(file), list[tuple[float, ChangeBlock]]()
    ledger: list[bytes] = []

    def graph() -> Iterator[bytes]:
        for letter, content in frames:
            if letter == _GRAPH:
                yield content
            elif letter == _LEDGER:
                ledger.append(content)
            elif letter == _CHANGES:
                saved = msgspec.msgpack.decode(content, type=list[SavedBlock])
                changes.extend((each.time, each.block()) for each in saved)

    try:
        contents = msgspec.json.decode(next(frames)[1], type=Contents)
        return Opened(contents, changes, graph(), ledger)
    except (ValueError, RecursionError) as error:
        raise SnapshotError(str(error)) from None


def discard_draft(folder: Path) -> None:
    (folder / _DRAFT_NAME).unlink(missing_ok=True)
