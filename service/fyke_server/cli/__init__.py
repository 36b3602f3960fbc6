"""The `fyke` command. Each subcommand is a module that defines a command of the same name."""

from importlib import import_module
from typing import Any

import click

from fyke_server.cli.failures import one_line_failures

# Listed here so that `fyke --help` imports no subcommand, and each pays only for its own imports.
COMMANDS = {
    "demo": "Watch laundering rings come and go in a generated payment stream.",
    "serve": "Run the service.",
    "backup": "Copy a server's data folder, even while it runs.",
    "migrate": "Make a new cluster from a server's data folder.",
    "inspect": "Show a file's or a topic's first records, and propose a mapping.",
    "load": "Send files of events to a server.",
    "query": "Add, list, show, amend and drop a server's queries.",
    "watch": "Print a query's rows, then its changes as they happen.",
    "run": "Replay files or topics against queries, with no server.",
}
_SETTINGS = {"help_option_names": ["-h", "--help"], "show_default": True}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with one_line_failures():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with one_line_failures():
            return super().invoke(ctx)


@click.group("fyke", cls=_Commands, context_settings=_SETTINGS)
@click.version_option(package_name="fyke", message="fyke %(version)s")
def main() -> None:
    """Continuous queries for graphs that change.

    New here? Try `fyke demo`.
    """
