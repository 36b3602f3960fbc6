"""Tables through the real commands."""

from tests.cli.commands import CHECKOUT, started
from tests.support.manual import DOCS
from tests.support.server import eventually


def test_the_page_on_tables_shows_the_example_mapping():
    assert (CHECKOUT / "examples" / "transfers.toml").read_text() in (DOCS / "files.md").read_text()


def test_the_rows_of_a_live_pipe_are_sent_as_they_come(server):
    with started("load", "-", "--url", server.url) as load:
        for seq, text in enumerate(["src,dst,n\na,b,1\n", "b,c,2\n"], 1):
            load.write(text)
            eventually(lambda seq=seq: server.status()["seq"] == seq)
