"""`fyke backup`: copy a data folder, while its server may be running."""

from pathlib import Path

import click

from fyke_server.cli.serve_flags import DATA
from fyke_server.config.settings import MIB


@click.command(params=[DATA])
@click.argument("target", type=click.Path(path_type=Path))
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
