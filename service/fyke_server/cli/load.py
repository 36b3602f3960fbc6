"""`fyke load`: send files of events to a server."""

from collections import Counter
from typing import Any

import click
import httpx

from fyke.errors import EventError, FykeError
from fyke_client import Client, RefusedError, ServerError, UnreachableError
from fyke_server.cli.client import with_client
from fyke_server.cli.failures import Failure
from fyke_server.cli.inputs import check_inputs, read_files
from fyke_server.cli.mapping_flags import with_mappings
from fyke_server.cli.output import counted
from fyke_server.cli.problems import lasting_problems, print_problems, print_server_problems
from fyke_server.cli.progress import Progress
from fyke_server.errors import Code
from fyke_server.ingest.files.reading import Chunk
from fyke_server.ingest.mapping.schema import Mappings

_LATEST_SEQ = 10**18 - 1  # As the server takes it: later than any step.
_REMARKS = {
    "known": "Already there, and not added again",
    "differing": "Different from a stored edge only in their properties",
    "repeated": "Added beside an equal edge, which only an id or a table's row would prevent",
    "too_old": "Past the retention, and not kept",
}


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "--retry-seconds",
    metavar="N",
    type=click.IntRange(min=0),
    default=30,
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
      fyke load payments.csv --map src=payer --map dst=payee --type PAID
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
    loader.print_server_problems()
    at_seq = "" if loader.seq is None else f"; the server is at seq {loader.seq}"
    click.echo(f"Loaded {counted(loader.applied, 'event')}{at_seq}.")
    for name, text in _REMARKS.items():
        if count := loader.counts[name]:
            click.echo(f"{text}: {count:,}.")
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
        self._unconfirmed: Chunk | None = None
        self._has_deletions = False
        self._missed_before: int | None = None
        self.counts: Counter[str] = Counter()
        # The server's `seq` before the load, and before the file that is being sent.
        self._before_load: int | None = None
        self._before_file: int | None = None

    def send(self, chunk: Chunk) -> None:
        if not self._has_deletions and b'"delete"' in chunk.json_lines:
            self._has_deletions = True
            self._missed_before = self._missed_so_far()
        if self._confirmed and self._confirmed.file != chunk.file:
            self._before_file = None
        # A graph that was empty before the file has nothing to compare it with.
        compare = _LATEST_SEQ if self._before_file is None else self._before_file or None
        self._unconfirmed = chunk
        try:
            receipt = self._client.send(chunk.json_lines, compare=compare)
        except UnreachableError:
            self._unconfirmed = None
            raise
        except RefusedError as error:
            # Any other failure of the server, or of a proxy, may have come after the write.
            if httpx.codes.is_client_error(error.status) or error.code == Code.NOT_READY:
                self._unconfirmed = None
            if error.code == Code.INVALID_EVENT:
                cause, field, line = (error.problem.get(key) for key in ("cause", "field", "line"))
                raise chunk.locate(EventError(str(cause), field=field, line=line)) from None
            raise
        self.applied, self.seq = self.applied + receipt.accepted, receipt.seq
        self._confirmed, self._unconfirmed = chunk, None
        self.counts.update(receipt.overlap or {}, too_old=receipt.too_old)
        if self._before_file is None:
            self._before_file = receipt.seq - receipt.accepted
        if self._before_load is None:
            self._before_load = self._before_file

    def print_server_problems(self) -> None:
        if self._before_load is not None and (status := self._status()):
            print_server_problems(status["problems"], self._before_load)

    def missed_deletions(self) -> int:
        """Count the deletions that found nothing during the load, other writers' included."""
        if self._missed_before is None or (after := self._missed_so_far()) is None:
            return 0
        return max(0, after - self._missed_before)

    def _missed_so_far(self) -> int | None:
        status = self._status()
        return None if status is None else int(status.get("absent_deletes", 0))

    def _status(self) -> dict[str, Any] | None:
        """Get the status. Only warnings need it, so a failure is not retried, and is no error."""
        patience, self._client.retry_seconds = self._client.retry_seconds, 0
        try:
            return self._client.status()
        except RefusedError as error:
            return {} if error.code == Code.UNKNOWN_GRAPH else None  # This load will make it.
        except ServerError:
            return None
        finally:
            self._client.retry_seconds = patience

    def account(self) -> str:
        """Say which lines the server has, for a load that has stopped early."""
        done, pending = self._confirmed, self._unconfirmed
        unsure = ""
        if pending:
            lines = f"{pending.lines[0]}-{pending.lines[-1]}"
            unsure = f"Lines {lines} of {pending.file} may or may not have been applied."
            if pending.reordered:
                unsure = (
                    f"The next {len(pending.lines):,} by time may or may not have been applied."
                )
        if not done:
            return unsure or "Nothing was applied."
        sure = f"Applied {counted(self.applied, 'event')}, up to {done.file}:{done.lines[-1]}"
        sure += " in order of time" if done.reordered else ""
        return f"{sure}. {unsure}" if unsure else f"{sure}, and nothing after."
