"""One event loop in virtual time, which runs the tasks and threads of several simulated processes.

Time jumps to the next timer whenever nothing is ready, so waiting costs nothing. A thread is a
greenlet, which runs until it blocks and is resumed after a delay that the seed chooses. Nothing
here depends on the operating system's scheduler, so a seed fixes the order of everything.

A callback belongs to the process in whose context it was scheduled. The loop holds back those of a
process that is frozen or dead, so no handler runs after a kill, just as after `kill -9`.
"""

import asyncio
import heapq
import itertools
import sys
from collections import deque
from contextlib import ExitStack, suppress
from contextvars import ContextVar, copy_context

from greenlet import greenlet

current_process = ContextVar("current_process", default=None)

_THREAD_DELAYS = [0, 0, 0, 0.0001, 0.001, 0.02]  # In seconds, until a thread that is woken runs.


class ProcessDiedError(Exception):
    """The process ended before it answered, so the request may or may not have been applied."""


class Process:
    def __init__(self, loop, name):
        self.name, self._loop = name, loop
        self.is_frozen = False
        self.death = loop.create_future()
        self.resources = ExitStack()  # What the operating system frees when the process ends.
        self.held = []  # The callbacks that came due while it was not running.
        self._context = copy_context()
        self._context.run(current_process.set, self)
        loop.processes.append(self)

    @property
    def is_running(self):
        return not (self.is_frozen or self.death.done())

    def spawn(self, coroutine):
        return self._loop.create_task(coroutine, context=self._context.copy())

    async def run(self, coroutine):
        """Return what a coroutine gives in this process, or raise `ProcessDiedError`."""
        task = self.spawn(coroutine)
        # Its caller may have given up by the time that it fails.
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        await asyncio.wait([task, self.death], return_when=asyncio.FIRST_COMPLETED)
        if not task.done():
            raise ProcessDiedError(self.name)
        return task.result()

    def freeze(self):
        self.is_frozen = True

    def thaw(self):
        self.is_frozen = False
        self._loop.ready.extend(self.held)
        self.held.clear()

    def kill(self):
        if not self.death.done():
            self.death.set_result(None)
            self.resources.close()


class _Task(asyncio.Task):
    """A task group keeps its tasks in a set, whose order must not depend on their addresses."""

    def __init__(self, number, coroutine, **options):
        self.number = number
        super().__init__(coroutine, **options)

    def __hash__(self):
        return self.number


class Loop(asyncio.AbstractEventLoop):
    def __init__(self, rng):
        self.processes, self.ready = [], deque()
        self._rng, self._now, self._numbers = rng, 0.0, itertools.count()
        self._timers, self._tasks, self._threads, self._generators = [], [], [], []
        self._scheduler = greenlet.getcurrent()
        self._errors = []
        self._is_unwinding = False

    def run_until_complete(self, coroutine):
        """Run a coroutine. Raise the first error that no task or callback handles."""
        hooks = sys.get_asyncgen_hooks()
        sys.set_asyncgen_hooks(firstiter=self._generators.append)
        asyncio._set_running_loop(self)  # asyncio exports this for other loops, despite its name.
        try:
            main = self.create_task(coroutine)
            while not main.done():
                self._run_next()
                if self._errors:
                    raise self._errors[0]
            return main.result()
        finally:
            self._unwind()
            asyncio._set_running_loop(None)
            sys.set_asyncgen_hooks(*hooks)

    def _run_next(self):
        if not self.ready:
            when, _, entry = heapq.heappop(self._timers)
            self._now = max(self._now, when)
            self.ready.append(entry)
        handle, context, callback, arguments = entry = self.ready.popleft()
        if handle.cancelled():
            return
        process = context.get(current_process)
        if process is None or process.is_running or self._is_unwinding:
            context.run(callback, *arguments)
        else:
            process.held.append(entry)

    def _unwind(self):
        """End all tasks and threads, or the garbage collector would end them in a later run."""
        self._is_unwinding = True
        for process in self.processes:
            process.thaw()
        while self._tasks or self._threads or self._generators:
            for thread in self._threads.copy():
                with suppress(Exception):
                    thread.throw()
            for task in self._tasks:
                task.cancel()
            if not self._tasks and self._generators:
                self.create_task(_close(self._generators.pop()))
            while self.ready:
                with suppress(Exception):
                    self._run_next()
            self._threads = [thread for thread in self._threads if not thread.dead]
        for process in self.processes:
            process.kill()

    # What asyncio needs of a loop.

    def time(self):
        return self._now

    def call_soon(self, callback, *arguments, context=None):
        self.ready.append(entry := self._entry(callback, arguments, context))
        return entry[0]

    call_soon_threadsafe = call_soon

    def call_at(self, when, callback, *arguments, context=None):
        entry = self._entry(callback, arguments, context)
        heapq.heappush(self._timers, (when, next(self._numbers), entry))
        return entry[0]

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self._now + delay, callback, *arguments, context=context)

    def _entry(self, callback, arguments, context):
        context = copy_context() if context is None else context
        return asyncio.Handle(callback, arguments, self, context), context, callback, arguments

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **options):
        self._tasks.append(task := _Task(next(self._numbers), coroutine, loop=self, **options))
        task.add_done_callback(self._tasks.remove)
        return task

    def run_in_executor(self, executor, function, *arguments):
        def work():
            try:
                result = function(*arguments)
            except Exception as error:
                outcome.done() or outcome.set_exception(error)
            else:
                outcome.done() or outcome.set_result(result)

        outcome = self.create_future()
        self.start_thread(work)
        return outcome

    def call_exception_handler(self, context):
        self._errors.append(context.get("exception") or AssertionError(context["message"]))

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    # What threads need.

    def start_thread(self, function):
        thread = greenlet(function, self._scheduler)
        thread.gr_context = copy_context()
        self._threads.append(thread)
        self.call_later(self._rng.choice(_THREAD_DELAYS), thread.switch)

    def block(self, wakers, seconds=None):
        """Suspend this thread until the function that it adds to `wakers` is called, or a timeout.

        Return whether it was woken.
        """
        thread, context = greenlet.getcurrent(), copy_context()
        assert thread is not self._scheduler, "a blocking call has stalled the event loop"

        def wake():
            delay = self._rng.choice(_THREAD_DELAYS)
            timers.append(self.call_later(delay, thread.switch, True, context=context))

        timers = [] if seconds is None else [self.call_later(seconds, thread.switch, False)]
        wakers.append(wake)
        try:
            return self._scheduler.switch()
        finally:
            for timer in timers:
                timer.cancel()
            with suppress(ValueError):
                wakers.remove(wake)


class Condition:
    """`threading.Condition`, on which events and futures build. Greenlets need no lock."""

    def __init__(self, loop, lock=None):
        self._loop, self._wakers = loop, []

    def __enter__(self):
        pass

    def __exit__(self, *_):
        pass

    acquire = release = __enter__

    def wait(self, timeout=None):
        return self._loop.block(self._wakers, timeout)

    def notify_all(self):
        while self._wakers:
            self._wakers.pop(0)()

    notify = notify_all  # A waiter must allow for being woken in vain.


async def _close(generator):
    with suppress(Exception):
        await generator.aclose()
