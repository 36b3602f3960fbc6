"""Turn every expected failure into one line on standard error and an exit status.

A refused query adds the lines that show the place in its text.
Anything else is a bug, and keeps its traceback.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from fyke.errors import FykeError, QueryError

_BY_SIGNAL = 128  # Shells report a death by signal N as status 128 + N.


class Failure(click.ClickException):
    """Click prints this as `Error: message`, and exits with `status`."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(" ".join(line.strip() for line in message.splitlines()))
        self.exit_code = status  # type: ignore[misc]


class QueryFailure(click.ClickException):
    """Keeps the lines of its message apart, so that a caret stays under the place it marks."""


@contextmanager
def one_line_failures() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        hint = f" See `{error.ctx.command_path} --help`." if error.ctx else ""
        raise Failure(error.format_message() + hint, error.exit_code) from None
    except QueryError as error:
        raise QueryFailure(str(error)) from None
    except FykeError as error:
        raise Failure(str(error)) from None
    except KeyboardInterrupt as error:
        notes = getattr(error, "__notes__", [])
        raise Failure(" ".join(["interrupted.", *notes]), _BY_SIGNAL + signal.SIGINT) from None
    except UnicodeEncodeError as error:
        # Python turns the stray bytes of an argument into surrogates, which no request can carry.
        if error.encoding != "utf-8":
            raise
        raise Failure("an argument is not UTF-8 text", click.UsageError.exit_code) from None
    except BrokenPipeError:
        # Python flushes standard output as it exits, which would fail again, and noisily.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise Failure("the reader closed the output", _BY_SIGNAL + signal.SIGPIPE) from None
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise Failure(f"{place}{error.strerror or error}") from None
