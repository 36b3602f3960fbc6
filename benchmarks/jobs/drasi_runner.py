"""Run queries in Drasi. This script needs drasi-lib, and nothing of fyke.

It reads {"queries", "changes", "limit_seconds"} from the file that it is given, and writes
{"seconds", "finished", "results"} in its place.
"""

import asyncio
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

from drasi import Drasi

POLL_SECONDS, QUIET_POLLS = 0.02, 15


async def until_quiet() -> float:
    """When the work ended. Drasi has no call that waits for its queues, so watch the processor."""
    quiet, ended = 0, time.perf_counter()
    while quiet < QUIET_POLLS:
        used = time.process_time()
        await asyncio.sleep(POLL_SECONDS)
        quiet += 1
        if time.process_time() - used > POLL_SECONDS / 10:
            quiet, ended = 0, time.perf_counter()
    return ended


async def run(task: dict, answer: Callable[[str], object]) -> None:
    results = []
    engine = await Drasi.create("jobs")
    await engine.start()
    await engine.add_python_source("stream")
    for name, query in task["queries"].items():
        await engine.add_query(name, query, ["stream"])
        await engine.wait_for_query(name)
    await engine.add_python_reaction("alerts", list(task["queries"]), results.append)
    await until_quiet()

    async def feed() -> float:
        for change in task["changes"]:
            await engine.push_change("stream", change)
        return await until_quiet()

    began = time.perf_counter()
    try:
        seconds, finished = await asyncio.wait_for(feed(), task["limit_seconds"]) - began, True
    except TimeoutError:
        seconds, finished = task["limit_seconds"], False
    answer(json.dumps({"seconds": seconds, "finished": finished, "results": results}))
    os._exit(0)  # Closing would wait for a query that has run out of time.


if __name__ == "__main__":
    path = Path(sys.argv[1])
    asyncio.run(run(json.loads(path.read_text()), path.write_text))
