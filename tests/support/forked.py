"""A server whose processes are forked from one that has already loaded the kernels.

Each is a real `fyke serve`, but starts in a fraction of the time, so tests can afford many starts.
"""

import multiprocessing
import os
from functools import partial

from tests.support import server
from tests.support.server import Server, clean_environment

EAGER = "EAGER_SNAPSHOTS"  # With this variable it saves them often, however large they grow.

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.support.preloaded"])


def _serve(arguments, environment, output):
    from fyke_server import housekeeping
    from fyke_server.cli import main

    if environment.get(EAGER):
        housekeeping._BUSY_SHARE = housekeeping._QUIET_SHARE = 1000
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(output, os.O_WRONLY | os.O_APPEND), 2)
    main(arguments)


class _Process(_context.Process):
    """With the methods of a subprocess."""

    def poll(self):
        return self.exitcode

    def wait(self, seconds=None):
        self.join(seconds)
        return self.exitcode

    returncode = property(poll)


class ForkedServer(Server):
    def launch(self):
        arguments = self.command()[1:], clean_environment(self.env), self._output.name
        self.process = _Process(target=_serve, args=arguments, daemon=True)
        self.process.start()


serving = partial(server.serving, kind=ForkedServer)
