"""`python -m fyke_server.cli` is the `fyke` command."""

from fyke_server.cli import main

main(prog_name="fyke")
