"""Mappings from flags and from TOML."""

import subprocess
import sys

import pytest

from fyke_server.ingest.errors import InputError
from fyke_server.ingest.mapping.schema import Mapping, Mappings, read_mapping
from tests.cli.commands import invoked
from tests.support.manual import DOCS
from tools.schemas import SCHEMAS, schema_text


def test_each_file_gets_the_tables_that_match_it(tmp_path, monkeypatch):
    monkeypatch.setenv("KIND", "PAID")
    path = tmp_path / "m.toml"
    text = """version = 1
        type = "${KIND}"
        map = { src = "a", dst = "b" }
        [files."old/t*.csv"]
        map = { dst = "c" }"""
    path.write_text(text, "utf-16", newline="\r\n")
    mappings = Mappings(read_mapping(str(path)))
    assert mappings.for_file("x/old/tx.csv") == Mapping(type="PAID", map={"src": "a", "dst": "c"})
    assert mappings.for_file("gold/tx.csv") == Mapping(type="PAID", map={"src": "a", "dst": "b"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('type = "T"', "version: the file must begin"),
        ('version = 1\n[files.a]\ntyp = "T"', "files.a.typ: there is no such key"),
        ('version = 1\nmap = { from = "a" }', "map.from: .*'src'"),
        ('version = 1\ntype = "${FYKE_UNSET}"', "type: the variable FYKE_UNSET is not set"),
        ("version = 1\ntype =", ".*line 2"),
        ("```toml\nversion = 1\n```", ".*line 1.*Markdown fence"),
    ],
)
def test_an_error_names_the_key(tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text + "\n")
    with pytest.raises(InputError, match=f"m.toml: {message}"):
        read_mapping(str(tmp_path / "m.toml"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--map src", "expected FIELD=COLUMN"),
        ("--map from=a", "--map: 'from' should be 'src'"),
        ("--map src=a --map src=b", "src is given twice"),
        ("--encoding rot13", "--encoding: 'rot13' is no text encoding"),
        ("--delimiter ab", "--delimiter: it must be"),
    ],
)
def test_a_wrong_flag_is_a_usage_error(flags, message):
    result = invoked("load", "absent.csv", *flags.split())
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize("name", SCHEMAS)
def test_the_published_schema_is_the_models(name):
    assert (DOCS / name).read_text() == schema_text(name), "run: python -m tools.schemas"


def test_the_commands_start_without_polars():
    code = "import sys, fyke_server.cli.load, fyke_server.cli.run; print('polars' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"
