"""A state machine with no server around it."""

import asyncio
import uuid
from contextlib import asynccontextmanager

from fyke_server.config.settings import Settings
from fyke_server.definition import Definition
from fyke_server.graph.commands import Register, Retain
from fyke_server.graph.recovery import Recovery
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.service import Service
from fyke_server.graph.snapshotter import Snapshotter
from fyke_server.hosts.standalone.server import LocalProposer
from fyke_server.storage.snapshots import FolderSnapshots


def recovered(folder, **settings):
    """The caller closes its log."""
    recovery = Recovery(Settings(data=folder, **settings))
    recovery.finish()
    return recovery.machine


def register(state, name, query, **fields):
    definition = Definition(query=query, **fields).model_dump()
    return state.submit(Register(name, uuid.uuid4().hex, definition)).description


def retain(state, retention):
    state.submit(Retain(retention))


def snapshot_files(folder):
    """The newest first."""
    store = FolderSnapshots(folder)
    return [*map(store.path, store.positions())]


@asynccontextmanager
async def local_service(folder):
    """A service whose sequencer runs on a thread."""
    state, sequencer = recovered(folder), Sequencer()
    snapshotter = Snapshotter(FolderSnapshots(folder), sequencer, state.settings)
    running = asyncio.create_task(asyncio.to_thread(sequencer.run, state))
    try:
        yield Service(state, sequencer, LocalProposer(sequencer), snapshotter)
    finally:
        sequencer.stop()
        await running
        state.log.close()
