"""`fyke backup`: copy a data folder, while its server may be running."""

from pathlib import Path

import click

from fyke_server.config.settings import MIB, Settings


@click.command()
@click.argument("target", type=click.Path(path_type=Path))
@click.option(
    "--data",
    type=click.Path(path_type=Path),
    metavar="DIR",
    default=Settings.data,
    envvar="FYKE_DATA",
    show_envvar=True,
    help="The server's data folder.",
)
def backup(target: Path, data: Path) -> None:
    """Copy a data folder to the new folder TARGET, and check the copy.

    It holds all that the server had acknowledged when this began. To restore, serve from it.

    \b
      fyke backup /backups/monday
      fyke serve --data /backups/monday
    """
    from fyke_server.storage.backup import back_up

    size = back_up(data, target)
    click.echo(f"Copied {data} to {target} ({size / MIB:,.1f} MiB).")
