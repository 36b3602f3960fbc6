"""Write results promptly, and keep users' text from acting on a terminal or a spreadsheet."""

import re
import select
import sys
from collections.abc import Iterable

import msgspec

_ENCODER = msgspec.json.Encoder()

# Beyond ASCII's controls: DEL, the 8-bit controls, line separators, and what reorders a line.
_FURTHER = r"\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069"
_CONTROL = re.compile(rf"[\x00-\x1f{_FURTHER}]")
_LEFT_BY_JSON = re.compile(f"[{_FURTHER}]")
# Where lists are written with semicolons, a spreadsheet starts a cell after each, quoted or not.
_FORMULA = re.compile(r'(?:^|(?<=[;\n]))(?=(?:[^\S\n]|")*+[=+\-@\uff1d\uff0b\uff0d\uff20])')


def write(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def check_reader() -> None:
    """Fail as a write would if the reader has gone, for a command that may have nothing to say."""
    poll = select.poll()
    poll.register(sys.stdout, select.POLLERR)
    if any(events & select.POLLERR for _, events in poll.poll(0)):
        raise BrokenPipeError


def write_json_lines(values: Iterable[object]) -> None:
    write(_ENCODER.encode_lines(values))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def visible(text: str, *, keep_lines: bool = False) -> str:
    """Spell out each control character, as Python would."""

    def spell(found: re.Match[str]) -> str:
        return "\n" if keep_lines and found[0] == "\n" else ascii(found[0])[1:-1]

    return _CONTROL.sub(spell, text)


def visible_json(text: str) -> str:
    """Escape the control characters that a JSON encoder may leave in a string."""
    return _LEFT_BY_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def inert(text: str) -> str:
    """Make text safe for a CSV cell, with an apostrophe before what would start a formula."""
    return _FORMULA.sub("'", visible(text, keep_lines=True))
