"""Read a file as plain text, gzipped or not and with any line ends."""

import codecs
import errno
import gzip
import io
import os
import re
import select
import signal
import stat
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Self

import webencodings

from fyke_server.ingest.errors import InputError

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
_BYTE_ORDER_MARK = "\ufeff"

# What a spreadsheet exports for a failed formula. As a comment, its row would vanish unseen.
FAILED_CELL = r"#(?:N/A|NAME\?|(?:DIV/0|NULL|NUM|REF|SPILL|VALUE)!)"
# SNAP marks comments with `#`, and KONECT with `%`. Only a lone `%` counts, as `%20` may be an id.
COMMENT = rf"(?!{FAILED_CELL})(?:#|%(?=[%\s]))[^\n]*+"
_FIRST_RECORD = re.compile(rf"(?:\s++|{COMMENT})*+([^\n]*+)(\n?)")

# How other kinds of file begin, with any advice of their own. Several would pass for text.
_OTHER_FORMATS = {
    "a workbook or a zip archive; save it as CSV, or unpack it": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "a tar archive; unpack it": rb"(?s).{257}ustar[\0 ]",
    "bzip2; unpack it": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz, zstd, 7z or RAR; unpack it": rb"\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "Parquet under another name; name it *.parquet": rb"PAR1\x15",
    "binary Avro": rb"Obj\x01",
    "Arrow, ORC or SQLite": rb"ARROW1\0|ORC[\x00-\x1f].*\0|SQLite format 3\0",
    "XML": rb"(\xef\xbb\xbf)?\s*<(\?xml|!|[\w:.-]+(\s+[\w:]+=|>\s*\n|><))",
    "GML, DOT or Pajek": rb"(Creator.*\s+)?graph\s*\[|(strict )?(di)?graph\b.*\{|\*[Vv]ertices\s",
}


class Piece(NamedTuple):
    """A stretch of a file's text, with the number of the line on which it starts."""

    file: str
    line: int
    text: str

    @property
    def lines(self) -> range:
        """The numbers of the lines that end in this piece."""
        return range(self.line, self.line + self.text.count("\n"))


class TextFile:
    """An open file, or standard input for `-`. Given `content`, it reads that under this name."""

    def __init__(self, path: str, content: bytes | None = None) -> None:
        piped = path == STANDARD_INPUT
        self.name = "<stdin>" if piped else path
        self._is_given, self._least = content is not None, 0
        source = _STANDARD_INPUT_DESCRIPTOR if piped else path
        raw = io.FileIO(source, closefd=not piped) if content is None else io.BytesIO(content)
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

    def gather(self) -> None:
        """Yield large blocks from now on, but hold none back while a pipe is idle."""
        self._least = BLOCK_SIZE

    def is_waiting(self) -> bool:
        """Whether this is a live pipe that has nothing more to give just now."""
        return not (self._is_given or select.select([self._stream], [], [], _PAUSE_SECONDS)[0])

    def read(self) -> str:
        return "".join(piece.text for piece in self.pieces())

    def pieces(
        self, size: int = PIECE_BYTES, encoding: str | None = None, advice: str = ""
    ) -> Iterator[Piece]:
        """Yield the text, with every line end as `\\n`. A piece may stop inside a line.

        `encoding` is for a file with no byte-order mark. `advice` ends the error if it is wrong.
        """
        codec = codecs.lookup(encoding or "utf-8")
        marked = webencodings.IncrementalDecoder(webencodings.Encoding(codec.name, codec), "strict")
        # The mark of UTF-32 begins like that of UTF-16.
        chosen = codec.incrementaldecoder() if codec.name.startswith("utf-32") else marked
        decoder, line = io.IncrementalNewlineDecoder(chosen, translate=True), 1
        for block in chain(self.blocks(size), [b""]):
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                name = (marked.encoding or codec).name
                if isinstance(error, UnicodeDecodeError):
                    before = error.object[: error.start].decode(name, "replace")
                    line += len(re.findall(r"\r\n?|\n", before))
                cause = f"this is not {name.upper()} text; save the file as UTF-8{advice}"
                raise InputError(self.name, line, cause) from None
            if line == 1 and "\0" in text[:4]:  # UTF-32, or UTF-16 with no byte-order mark.
                raise InputError(self.name, 1, f"it has zero bytes; save the file as UTF-8{advice}")
            yield Piece(self.name, line, text)
            line += text.count("\n")

    def blocks(self, size: int = PIECE_BYTES) -> Iterator[bytes]:
        # A request's body has had its size checked, and unpacking it would undo that check.
        is_packed = not self._is_given and self._stream.peek().startswith(_GZIP_MAGIC)
        stream = gzip.GzipFile(fileobj=self._stream) if is_packed else self._stream
        try:
            for name, pattern in _OTHER_FORMATS.items():
                if re.match(pattern, stream.peek(io.DEFAULT_BUFFER_SIZE)):
                    advice = "" if ";" in name else "; export it as CSV, JSON or Parquet"
                    raise InputError(self.name, None, f"this is {name}{advice}")
            # Unlike `read`, `read1` hands over what a live pipe has without waiting for more.
            read = stream.read if is_packed else stream.read1
            while block := bytearray(read(size)):
                while len(block) < self._least and not self.is_waiting() and (more := read(size)):
                    block += more
                yield bytes(block)
                if not self._stream.seekable():  # Once Polars is loaded, Ctrl-C ends no wait.
                    signal.siginterrupt(signal.SIGINT, True)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(self.name, None, f"the gzip data is damaged: {error}") from None


def first_record(text: str) -> tuple[str, bool]:
    """Return the first line that is neither blank nor a comment, and whether it has ended."""
    found = _FIRST_RECORD.match(text)
    assert found, "the pattern matches the empty string"
    return found[1].rstrip(), bool(found[2])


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


def _without_marks(lines: str) -> str:
    """Remove the byte-order marks that files joined with `cat` keep at the start of a line."""
    return lines.removeprefix(_BYTE_ORDER_MARK).replace("\n" + _BYTE_ORDER_MARK, "\n")


def check_readable(paths: Iterable[str]) -> None:
    """Raise the error that opening a path would, without opening it: a pipe opens only once."""
    for path in paths:
        if path == STANDARD_INPUT:
            continue
        if stat.S_ISDIR(Path(path).stat().st_mode):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        if not os.access(path, os.R_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
