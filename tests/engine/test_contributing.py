"""The walk-throughs of CONTRIBUTING.md work, on a copy of the engine that has just their edits."""

import re
import shlex
import shutil
import sys

import pytest

from tests.support.manual import DOCS, Example, examples

CHECKOUT = DOCS.parent
PAGE = CHECKOUT / "CONTRIBUTING.md"
EDIT = re.compile(r"^```diff\n\+\+\+ (\S+)\n(.*?)^```", re.M | re.S)

# A pattern with a count is an independent way to the same rows, and so to the same changes.
COMPARISON = """
import random
from fyke import Engine

engine, draw = Engine(), random.Random(1)
call = "CALL out_degree({types: ['T']})"
names = {"counted": ("MATCH (node)-[:T]->() RETURN node, count(*) AS degree", "auto")}
names |= {"repaired": (call, "auto"), "recomputed": (call, "recompute")}

def event(ts):
    src, dst = draw.choices("abcdef", k=2)
    edge = {"src": src, "dst": dst, "type": draw.choice("TTU"), "ts": ts}
    return draw.choice([edge, edge, edge, edge | {"op": "delete"}, {"op": "delete", "node": src}])

engine.apply(map(event, range(30)))
for name, (text, index) in names.items():
    engine.register(name, text, index=index, window="20ms")
changes = {name: [] for name in names}
for ts in range(30, 500):
    for change in engine.apply({"op": "batch", "events": [event(ts), event(ts)]}):
        changes[change.query].append((change.seq, change.diff, *change.row.values()))
counted, repaired, recomputed = map(sorted, changes.values())
print(len(counted) > 500, repaired == counted, recomputed == counted)
"""


def apply_edit(file, lines):
    """Add the lines marked "+" beside the unmarked ones, which the file must have exactly once."""
    old = "".join(line[1:] for line in lines if line[0] == " ")
    new = "".join(line[1:] for line in lines)
    if old:
        assert file.read_text().count(old) == 1, f"{file.name} has changed round {old}"
        file.write_text(file.read_text().replace(old, new))
    else:
        file.parent.mkdir(exist_ok=True)
        file.write_text(new)


@pytest.fixture
def edited_engine(tmp_path, monkeypatch):
    shutil.copytree(CHECKOUT / "engine", tmp_path / "engine")
    for path, body in EDIT.findall(PAGE.read_text()):
        apply_edit(tmp_path / path, body.splitlines(keepends=True))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "engine"))


def test_each_example_prints_what_the_page_shows(edited_engine):
    function, matcher = examples("../CONTRIBUTING.md", {})
    function.check()
    matcher.check()


def test_the_new_matcher_agrees_with_a_count_on_a_random_stream(edited_engine):
    Example(shlex.join([sys.executable, "-c", COMPARISON]), "True True True").check()
