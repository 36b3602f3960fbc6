"""Read a file as plain text, however it was saved: gzip, any encoding, any line ends."""

import codecs
import errno
import gzip
import io
import json
import os
import re
import select
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from fyke_server.formats.errors import InputError

T = TypeVar("T")

STANDARD_INPUT = "-"

# Some thousands of events: enough to hide the cost of a call or a request, and small enough that
# the tersest edge list stays under 2 MiB as JSON.
PIECE_BYTES = 256 << 10

BLOCK_SIZE = 2 << 20  # Mapping a block of rows costs some milliseconds whatever its size.
# Far beyond any real event. Without a bound, a file with no line ends would be held whole.
MAX_EVENT_CHARS = 64 << 20

# A program that writes a file into a pipe rarely pauses for longer.
_PAUSE_SECONDS = 0.02

_STANDARD_INPUT_DESCRIPTOR = 0
_GZIP_MAGIC = b"\x1f\x8b"
_ZIP_MAGIC = b"PK\x03\x04"
_BYTE_ORDER_MARK = "\ufeff"
_LINE_END = re.compile(r"\r\n?|\n")


class Piece(NamedTuple):
    """Some of a file's text, and the line that it starts on."""

    file: str
    line: int
    text: str

    @property
    def lines(self) -> range:
        """The numbers of the lines that end in this piece."""
        return range(self.line, self.line + self.text.count("\n"))


class TextFile:
    """An open file, or standard input for `-`. With `content`, the path is only a name for that."""

    def __init__(self, path: str, content: bytes | None = None) -> None:
        piped = path == STANDARD_INPUT
        self.name = "<stdin>" if piped else path
        self._is_given = content is not None
        raw: io.FileIO | io.BytesIO
        if content is not None:
            raw = io.BytesIO(content)
        else:
            raw = io.FileIO(_STANDARD_INPUT_DESCRIPTOR, closefd=False) if piped else io.FileIO(path)
        self._stream = io.BufferedReader(raw)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()

    @property
    def suffix(self) -> str:
        """The extension that tells the format: `.graph` for `Data.GRAPH.gz`."""
        return Path(self.name.lower().removesuffix(".gz")).suffix

    def fraction_read(self) -> float | None:
        """How far reading has got, from 0 to 1, or None for a pipe."""
        size = os.fstat(self._stream.fileno()).st_size
        return self._stream.tell() / size if size and self._stream.seekable() else None

    def is_waiting(self) -> bool:
        """Whether this is a live pipe that has nothing more to give just now."""
        return not (self._is_given or select.select([self._stream], [], [], _PAUSE_SECONDS)[0])

    def read(self) -> str:
        return "".join(piece.text for piece in self.pieces())

    def pieces(
        self, size: int = PIECE_BYTES, encoding: str | None = None, advice: str = ""
    ) -> Iterator[Piece]:
        """Yield the text, with every line end as `\\n`. A piece may stop inside a line.

        `encoding` is for a file that does not show its own. `advice` ends the error if it is wrong.
        """
        blocks = self._blocks(size)
        block = next(blocks, b"")
        if block.startswith(_ZIP_MAGIC):
            cause = "this is a workbook or a zip archive; save it as CSV, or unpack it"
            raise InputError(self.name, None, cause)
        # JSON's rule suits any text that starts in ASCII: a byte-order mark, else where zeros fall.
        shown = json.detect_encoding(block)
        encoding = encoding if encoding and shown == "utf-8" else shown
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
        line = 1
        while True:
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                name = encoding if error.encoding == "charmap" else error.encoding
                before = error.object[: error.start].decode(name, "replace")
                line += len(_LINE_END.findall(before))
                cause = f"this is not {name.upper()} text; save the file as UTF-8{advice}"
                raise InputError(self.name, line, cause) from None
            except UnicodeError as error:
                raise InputError(self.name, line, f"this is not {encoding}: {error}") from None
            yield Piece(self.name, line, text)
            if not block:
                return
            line += text.count("\n")
            block = next(blocks, b"")

    def _blocks(self, size: int) -> Iterator[bytes]:
        # Given content has had its size checked, which unpacking would undo.
        if self._is_given or not self._stream.peek().startswith(_GZIP_MAGIC):
            # Unlike `read`, `read1` hands over what a live pipe has without waiting for more.
            yield from iter(lambda: self._stream.read1(size), b"")
            return
        try:
            with gzip.GzipFile(fileobj=self._stream) as unpacked:
                yield from iter(lambda: unpacked.read(size), b"")
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(self.name, None, f"the gzip data is damaged: {error}") from None


def whole_lines(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Regroup pieces so that each holds one or more whole lines, the last `\\n` included."""
    unfinished = ""
    for piece in pieces:
        finished, line_end, rest = piece.text.rpartition("\n")
        if line_end:
            yield piece._replace(text=_without_marks(unfinished + finished + line_end))
            unfinished = ""
        unfinished += rest
        last = piece._replace(line=piece.lines.stop)
        if len(unfinished) > MAX_EVENT_CHARS:
            raise InputError(last.file, last.line, f"the line is over {MAX_EVENT_CHARS >> 20} MiB")
    if unfinished:
        yield last._replace(text=_without_marks(unfinished + "\n"))


def gathered(
    parts: Iterable[T], size_of: Callable[[T], int], pause: Callable[[], bool]
) -> Iterator[list[T]]:
    """Group the parts of a file into blocks, but hold none back during a `pause` in the input."""
    held: list[T] = []
    size = 0
    for part in parts:
        held.append(part)
        size += size_of(part)
        if size >= BLOCK_SIZE or pause():
            yield held
            held, size = [], 0
    if held:
        yield held


def joined(pieces: Sequence[Piece]) -> Piece:
    return pieces[0]._replace(text="".join(piece.text for piece in pieces))


def _without_marks(lines: str) -> str:
    """Files joined with `cat` keep their byte-order marks, each at the start of a line."""
    return lines.removeprefix(_BYTE_ORDER_MARK).replace("\n" + _BYTE_ORDER_MARK, "\n")


def check_readable(paths: Iterable[str]) -> None:
    """Raise now what opening would raise after long work. A named pipe must not be opened twice."""
    for path in paths:
        if path == STANDARD_INPUT:
            continue
        if stat.S_ISDIR(Path(path).stat().st_mode):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        if not os.access(path, os.R_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
