"""A benchmark checks its answer before it reports a time."""

import click


def check(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise click.ClickException(f"wrong answer: {what} is {found}, not {expected}")
