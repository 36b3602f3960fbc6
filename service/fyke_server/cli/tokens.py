"""The check that `--token` gets, on the server and on its clients."""

import click


def checked_token(_context: click.Context, _option: click.Parameter, text: str | None) -> str:
    token = (text or "").strip()
    if not (token.isascii() and token.isprintable()):
        raise click.BadParameter("a token is printable ASCII.")
    return token
