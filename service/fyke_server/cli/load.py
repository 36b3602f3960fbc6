"""`fyke load`: send files of events to a server."""

import click
import httpx

from fyke.errors import EventError, FykeError
from fyke_client import Client, RefusedError, ServerError, UnreachableError
from fyke_server.cli.client import with_client
from fyke_server.cli.failures import Failure
from fyke_server.cli.inputs import check_inputs, read_files
from fyke_server.cli.mapping_flags import with_mappings
from fyke_server.cli.output import counted
from fyke_server.cli.problems import lasting_problems, print_problems
from fyke_server.cli.progress import Progress
from fyke_server.errors import Code
from fyke_server.formats import Chunk
from fyke_server.formats.mapping import Mappings


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "--retry-seconds",
    metavar="N",
    type=click.IntRange(min=0),
    default=30,
    show_default=True,
    help="How long to keep trying a chunk if the server goes away. It is applied only once.",
)
@with_client
@with_mappings
def load(client: Client, files: tuple[str, ...], retry_seconds: int, mappings: Mappings) -> None:
    """Send the events in each FILE to a server, in order.

    A file is JSON Lines, a JSON array, .graph or a table such as CSV, and may be gzipped. '-' is
    standard input. Files go in chunks, each applied whole or not at all. If loading stops, it says
    up to which line the events were applied.

    \b
      fyke load payments.csv --map src=payer --map dst=payee --type PAID --parallel
    """
    check_inputs(files)
    client.retry_seconds = retry_seconds
    loader, problems = _Loader(client), lasting_problems()
    try:
        with Progress() as progress:
            for chunk in read_files(files, mappings, progress, "Loading", problems):
                loader.send(chunk)
    except FykeError as error:
        raise Failure(f"{str(error).rstrip('.')}. {loader.account()}") from None
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(loader.account())
        raise
    finally:
        print_problems(problems.current())
    at_seq = "" if loader.seq is None else f"; the server is at seq {loader.seq}"
    click.echo(f"Loaded {counted(loader.applied, 'event')}{at_seq}.")
    if missed := loader.missed_deletions():
        click.echo(
            f"Warning: {counted(missed, 'deletion')} on the server during this load found nothing. "
            "An edge is deleted by its type and id, or by its type and ends if it has no id.",
            err=True,
        )


class _Loader:
    """Sends chunks, and knows at every moment how much the server has."""

    def __init__(self, client: Client) -> None:
        self.applied = 0
        self.seq: int | None = None
        self._client = client
        self._confirmed: Chunk | None = None
        self._in_doubt: Chunk | None = None
        self._has_deletions = False
        self._missed_before: int | None = None

    def send(self, chunk: Chunk) -> None:
        if not self._has_deletions and b'"delete"' in chunk.json_lines:
            self._has_deletions = True
            self._missed_before = self._missed_so_far()
        self._in_doubt = chunk
        try:
            accepted, self.seq = self._client.send(chunk.json_lines)
        except UnreachableError:
            self._in_doubt = None
            raise
        except RefusedError as error:
            # Any other failure of the server, or of a proxy, may have come after the write.
            if httpx.codes.is_client_error(error.status) or error.code == Code.NOT_READY:
                self._in_doubt = None
            if error.code == Code.INVALID_EVENT:
                cause, field, line = (error.problem.get(key) for key in ("cause", "field", "line"))
                raise chunk.locate(EventError(str(cause), field=field, line=line)) from None
            raise
        self.applied += accepted
        self._confirmed, self._in_doubt = chunk, None

    def missed_deletions(self) -> int:
        """The server keeps one count, so this includes those of other writers meanwhile."""
        if self._missed_before is None or (after := self._missed_so_far()) is None:
            return 0
        return max(0, after - self._missed_before)

    def _missed_so_far(self) -> int | None:
        """Only a warning rests on this, so it is neither retried nor allowed to stop the load."""
        patience, self._client.retry_seconds = self._client.retry_seconds, 0
        try:
            return int(self._client.status()["absent_deletes"])
        except RefusedError as error:
            return 0 if error.code == Code.UNKNOWN_GRAPH else None  # This load will make it.
        except ServerError:
            return None
        finally:
            self._client.retry_seconds = patience

    def account(self) -> str:
        done, doubt = self._confirmed, self._in_doubt
        unsure = ""
        if doubt:
            lines = f"{doubt.lines[0]}-{doubt.lines[-1]}"
            unsure = f"Lines {lines} of {doubt.file} may or may not have been applied."
            if doubt.reordered:
                unsure = f"The next {len(doubt.lines):,} by time may or may not have been applied."
        if not done:
            return unsure or "Nothing was applied."
        sure = f"Applied {counted(self.applied, 'event')}, up to {done.file}:{done.lines[-1]}"
        sure += " in order of time" if done.reordered else ""
        return f"{sure}. {unsure}" if unsure else f"{sure}, and nothing after."
