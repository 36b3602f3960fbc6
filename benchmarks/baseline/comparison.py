"""Run measures under two interpreters in turn, check that they agree, and print the ratios."""

import pickle
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import click

from benchmarks.checks import check

SIDES = ("this checkout", "the baseline")
# Once a case has been timed for this long, it gets no further round.
ENOUGH_SECONDS = 5


class Run(NamedTuple):
    figures: dict[str, float]  # Less is better.
    answer: object  # None if the run was stopped. Its figures are then lower bounds.


class Outcome(NamedTuple):
    """A case's best figures on each side."""

    ours: dict[str, float]
    theirs: dict[str, float]


# A measure prepares and yields None, and then runs and yields its `Run`. It must pickle.
Steps = Iterator[Run | None]
Measure = Callable[[], Steps]
Workers = list[subprocess.Popen]


@contextmanager
def started(baseline: Path) -> Iterator[Workers]:
    """A worker for each of `SIDES`."""
    with ExitStack() as stack:
        yield [
            stack.enter_context(
                subprocess.Popen(
                    [python, "-m", "benchmarks.baseline.worker"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    cwd=Path(__file__).parents[2],
                )
            )
            for python in (sys.executable, baseline)
        ]


def _ask(workers: Workers, request: Measure | None) -> list:
    try:
        for worker in workers:
            pickle.dump(request, worker.stdin)
            worker.stdin.flush()
        return [pickle.load(worker.stdout) for worker in workers]
    except (EOFError, BrokenPipeError):
        raise click.ClickException("a measure failed: see the error above") from None


def compare(workers: Workers, name: str, measure: Measure, rounds: int) -> Outcome | None:
    """The workers prepare together, but only one runs at a time, and they take turns to lead.

    There is no outcome if both were stopped.
    """
    runs: list[list[Run]] = [[], []]
    seconds = 0.0
    for number in range(rounds):
        _ask(workers, measure)
        began = time.perf_counter()
        for side in (number % 2, 1 - number % 2):
            runs[side] += _ask([workers[side]], None)
        ours, theirs = (side[-1].answer for side in runs)
        if ours is not None and theirs is not None:
            check(name, ours, theirs)
        if (seconds := seconds + time.perf_counter() - began) > ENOUGH_SECONDS:
            break
    stopped = [all(run.answer is None for run in side) for side in runs]
    if all(stopped):
        click.echo(f"| {name} | Not measured: both were stopped | | | |")
        return None
    if any(stopped):
        name += f" (not checked: {SIDES[stopped.index(True)]} was stopped)"
    best = Outcome(*map(_best, runs))
    for figure, value in best.ours.items():
        other = best.theirs[figure]
        click.echo(f"| {name} | {figure} | {value:,.1f} | {other:,.1f} | {value / other:.2f} |")
    return best


def _best(runs: list[Run]) -> dict[str, float]:
    return {figure: min(run.figures[figure] for run in runs) for figure in runs[0].figures}


def show_header(part: str) -> None:
    click.echo(f"\n## {part}\n\n| Case | Figure | This checkout | Baseline | Ratio |")
    click.echo("| --- | --- | ---: | ---: | ---: |")


def show_summary(cases: dict[str, Outcome | None]) -> None:
    click.echo()
    outcomes = {name: outcome for name, outcome in cases.items() if outcome}
    for name in cases.keys() - outcomes:
        click.echo(f"- Not measured: {name}. It needs a higher --limit or a lower --scale.")
    for figure in next((outcome.ours for outcome in outcomes.values()), ()):
        ratios = {name: ours[figure] / theirs[figure] for name, (ours, theirs) in outcomes.items()}
        mean, worst = statistics.geometric_mean(ratios.values()), max(ratios, key=ratios.get)
        click.echo(f"- {figure}: geometric mean {mean:.2f}, worst {ratios[worst]:.2f} ({worst})")
