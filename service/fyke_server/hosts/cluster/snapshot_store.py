"""Keep a cluster's snapshots in a folder or an object store, and trim the logs behind them.

The store is reached through fsspec. In a folder that is named after the cluster's id, it has:

- `GRAPH.d/snapshot-OFFSET-RESUME`: a snapshot. The file gets this name only once it is whole.
- `shelf-RANDOM`: a file whose name is a token. Members that see the same token share the store.
"""

import asyncio
import io
import logging
import re
import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

import fsspec
from fsspec.implementations.local import LocalFileSystem

from fyke import SnapshotError
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.errors import ServeError
from fyke_server.graph.snapshotter import Snapshotter
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.peers import Peers
from fyke_server.hosts.cluster.registry import Registry, StoreChosen
from fyke_server.storage import snapshots
from fyke_server.storage.folder import put_in_place
from fyke_server.storage.protocols import Snapshot

logger = logging.getLogger(__name__)

_POLL_SECONDS = 1
_NAME = re.compile(r"(snapshot|partial)-([0-9]{16})-([0-9]{16})(?:-\w+)?")
_TOKEN_PREFIX = "shelf-"  # The registry stores the tokens, so this cannot change.


class Saved(NamedTuple):
    """Names a snapshot by the `end` and the `resume` of the last log message that it covers."""

    offset: int
    resume: int

    def name(self, kind: str = "snapshot") -> str:
        return f"{kind}-{self.offset:016}-{self.resume:016}"


class ClusterSnapshots:
    """All graphs' snapshots. A call may wait for a network, and any failure is an `OSError`."""

    def __init__(self, url: str, cluster_id: str) -> None:
        try:
            with _as_os_error():
                self.files, root = fsspec.core.url_to_fs(url, use_listings_cache=False)
                self._root = f"{root.rstrip('/')}/{cluster_id}"
                self.files.makedirs(self._root, exist_ok=True)
                # Two members may each write a token, and then both see both.
                if not self.tokens():
                    self.files.pipe_file(
                        f"{self._root}/{_TOKEN_PREFIX}{secrets.token_hex(8)}", b"-"
                    )
        except OSError as error:
            raise ServeError(f"cannot use the place that --snapshots names: {error}") from None

    def tokens(self) -> list[str]:
        names = self._names(self._root)
        return sorted(name for name in names if name.startswith(_TOKEN_PREFIX) and "." not in name)

    def folder_of(self, graph: str) -> str:
        return f"{self._root}/{graph}.d"

    def listed(self, graph: str) -> list[Saved]:
        """Return a graph's whole snapshots, the newest first."""
        whole = (name for name in self._matches(graph) if name[1] != "partial")
        return sorted((Saved(int(name[2]), int(name[3])) for name in whole), reverse=True)

    def discard_before(self, graph: str, offset: int) -> None:
        for name in self._matches(graph):
            if int(name[2]) < offset:
                with _as_os_error(), suppress(FileNotFoundError):
                    self.files.rm_file(f"{self.folder_of(graph)}/{name[0]}")

    def _matches(self, graph: str) -> Iterator[re.Match[str]]:
        return filter(None, map(_NAME.fullmatch, self._names(self.folder_of(graph))))

    def _names(self, folder: str) -> list[str]:
        with _as_os_error(), suppress(FileNotFoundError):
            return [path.rpartition("/")[2] for path in self.files.ls(folder, detail=False)]
        return []


class GraphSnapshots:
    """The `SnapshotStore` of one graph. Its snapshots omit recent changes, which shards commit."""

    def __init__(self, store: ClusterSnapshots, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._files, self._folder = store.files, store.folder_of(settings.graph)

    def positions(self) -> list[int]:
        return [saved.offset for saved in self._store.listed(self._settings.graph)]

    def size(self, position: int) -> int:
        with _as_os_error():
            return int(self._files.size(f"{self._folder}/{self._saved(position).name()}"))

    @contextmanager
    def open(self, position: int) -> Iterator[Snapshot]:
        with _as_os_error():
            saved = self._saved(position)
            file = self._files.open(f"{self._folder}/{saved.name()}", "rb")
        with closing(_Download(file)) as download:
            if (snapshot := snapshots.read(cast(BinaryIO, download))).mark != saved:
                raise SnapshotError("it is not what its name says")
            yield snapshot

    def put(self, snapshot: Snapshot) -> None:
        """Write to the member's own folder first, so that a slow upload does not pin the graph."""
        saved, local = Saved(*snapshot.mark), self._settings.data
        draft = f"{self._folder}/{saved.name('partial')}-{secrets.token_hex(4)}"
        path = f"{self._folder}/{saved.name()}"
        local.mkdir(mode=0o700, parents=True, exist_ok=True)
        with snapshots.drafted(local, snapshot._replace(changes=())) as source, _as_os_error():
            self._files.makedirs(self._folder, exist_ok=True)
            self._files.put_file(str(source), draft)
            if isinstance(self._files, LocalFileSystem):
                put_in_place(Path(draft), Path(path))
            else:
                self._files.mv(draft, path)

    def _saved(self, position: int) -> Saved:
        for saved in self._store.listed(self._settings.graph):
            if saved.offset == position:
                return saved
        raise FileNotFoundError(f"the snapshot at offset {position} has just been replaced")


@dataclass
class Trimmer:
    """Deletes the snapshots and the log records that no shard can need again.

    A shard's next owner needs a snapshot that is not past the shard's progress, and the log from
    there on. Two such snapshots are kept, in case one is damaged. A log is trimmed only if all
    members use one store. The registry then names it, and a member with another cannot join.
    """

    broker: Broker
    registry: Registry
    peers: Peers
    store: ClusterSnapshots
    is_shared: bool  # Whether --snapshots names the store. If not, it is this member's alone.

    async def run(self, graph: str, snapshotter: Snapshotter) -> None:
        """Trim after each new snapshot, and try again until all shards have passed it."""
        done_for, last_cause = 0, None
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if (written := snapshotter.status().snapshots) != done_for:
                try:
                    cause, is_done = await self._trim(graph)
                except (BrokerError, OSError) as error:
                    cause, is_done = str(error), False
                if cause and cause != last_cause:
                    logger.warning("the log of the graph %r is not trimmed: %s", graph, cause)
                done_for, last_cause = written if is_done else done_for, cause

    async def _trim(self, graph: str) -> tuple[str | None, bool]:
        """Return any cause that an operator could mend, and whether all that can go has gone."""
        registry, store, reports = self.registry, self.store, await self.peers.reports()
        progress = {
            shard.status.shard: shard.committed.get(graph, 0)
            for report in filter(None, reports.values())
            for shard in report.shards
        }
        slowest = min(progress.get(shard, 0) for shard in registry.graphs[graph].shards)
        listed = await asyncio.to_thread(store.listed, graph)
        usable = [saved for saved in listed if saved.offset <= slowest]
        is_done = len(usable) == len(listed)
        if len(usable) < 2:
            return None, is_done
        oldest, log = usable[1], self.broker.topics.log(graph)  # The oldest snapshot to keep.
        if not self.is_shared:
            await asyncio.to_thread(store.discard_before, graph, oldest.offset)
            return None, is_done
        token = registry.store_token or min(await asyncio.to_thread(store.tokens), default=None)
        if token is None:
            return "the file `shelf-…` is gone from --snapshots; restart the members", True
        outsiders = [url for url, r in reports.items() if r and token not in r.store_tokens]
        if not outsiders and None not in reports.values():
            if registry.store_token is None:
                await registry.claim(StoreChosen(token))
            if registry.store_token == token:
                await self.broker.admin.delete_before(log, oldest.resume)
        await asyncio.to_thread(store.discard_before, graph, oldest.offset)
        cause = f"{outsiders[0]} does not have the same --snapshots" if outsiders else None
        return cause, is_done and None not in reports.values()


class _Download:
    """A file in the store. A failed download raises `OSError`, and is not taken for damage."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def read(self, count: int) -> bytes:
        with _as_os_error():
            content = self._file.read(count)
        if len(content) < count:  # A snapshot's reader asks for no more than the file has.
            raise OSError("a snapshot's download was cut short")
        return content

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _as_os_error():
            return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def close(self) -> None:
        with _as_os_error():
            self._file.close()


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        raise OSError(f"{type(error).__name__}: {error}") from error
