"""On the PYTHONPATH of a process and its children, this makes queries poison by their text.

One that has `poison` crashes when the graph has a node with the label `Poison`. One that has
`greedy` then works for a while, and kills the member along with its dry run, as a container's
lack of memory does. One that has `unbuildable` crashes as it is built.
"""

import os
import resource
import signal
import sys
import time

from fyke.runtime.query import Query

_advance, _init = Query.advance, Query.__init__
_IS_DRY_RUN = "-c" in sys.orig_argv


def _crash():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.kill(os.getpid(), signal.SIGSEGV)


def advance(self, *arguments, **more):
    text = self.definition.query
    if "Poison" in self.graph.statistics().labels:
        if "poison" in text:
            _crash()
        if "greedy" in text:
            if _IS_DRY_RUN:
                time.sleep(3)
                os.kill(os.getppid(), signal.SIGKILL)
            os.kill(os.getpid(), signal.SIGKILL)
    return _advance(self, *arguments, **more)


def init(self, *arguments, **more):
    _init(self, *arguments, **more)
    if "unbuildable" in self.definition.query:
        _crash()


Query.advance, Query.__init__ = advance, init
