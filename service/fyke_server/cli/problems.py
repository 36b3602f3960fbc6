"""Print problems on standard error, and fail a run whose result they make suspect."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from fyke.problems import Problem, Problems
from fyke_server.cli.failures import Failure
from fyke_server.cli.output import visible

_SUSPECT_RESULT_STATUS = 3


def lasting_problems() -> Problems:
    """Return a list in which problems never expire, for a command to print at its end."""
    return Problems(quiet_seconds=math.inf)


def print_problems(problems: Iterable[Problem]) -> None:
    for problem in problems:
        _print("Problem", problem.code, f"{problem.count:,}", problem.message)


def print_listed_problems(problems: Iterable[Mapping[str, Any]]) -> None:
    """Print problems in the form in which a server lists them."""
    for problem in problems:
        _print("Problem", problem["code"], f"{problem['count']:,}", problem["message"])


def print_server_problems(problems: Iterable[Mapping[str, Any]], after: int) -> None:
    """Print those of a server's problems that have appeared or recurred after this `seq`."""
    for problem in problems:
        if (problem["last_seq"] or 0) > after:
            count = f"{problem['count']:,} in all"
            _print("Problem on the server", problem["code"], count, problem["message"])


def conclude_run(problems: Sequence[Problem], *, are_allowed: bool) -> None:
    """Print the problems, and fail if any means that the result is probably wrong."""
    print_problems(problems)
    codes = dict.fromkeys(problem.code for problem in problems if problem.code.spoils_results)
    if codes and not are_allowed:
        raise Failure(
            f"the result is probably wrong ({', '.join(codes)}); --allow-problems accepts it",
            _SUSPECT_RESULT_STATUS,
        )


def _print(title: str, code: str, count: str, message: str) -> None:
    click.echo(visible(f"{title} ({code}, {count}): {message}"), err=True)
