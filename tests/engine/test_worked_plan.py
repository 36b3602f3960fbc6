"""The plan that docs/search.md works through is the planner's, and its trace the interpreter's."""

import re
from types import SimpleNamespace

import pytest

from fyke import limits
from fyke.matchers.subgraph.planned.runner import PlannedRunner
from fyke.views.matches import COUNT
from tests.engine.plan_text import PlanText, leaders
from tests.support.manual import DOCS

PAGE = (DOCS / "search.md").read_text()


def table(first_heading):
    """The rows of one of the page's tables, each as its cells by heading."""
    lines = re.search(rf"^\| {first_heading} \|.*?\n\n", PAGE, re.M | re.S)[0].strip().splitlines()
    cells = [[cell.strip() for cell in line.replace("`", "").split("|")[1:-1]] for line in lines]
    return [dict(zip(cells[0], row, strict=True)) for row in cells[2:]]


def state_of(runner):
    """What the counting plan's vertices, slots and registers hold now, by the page's names."""
    search, store, plan = runner.search, runner.store, PlanText(runner, "a", "b", is_counting=True)

    def ids(nodes):
        return ", ".join(sorted(store.node_ids.bytes_of(node).decode() for node in nodes))

    state = {node.name: ids([search.match[at]]) for at, node in enumerate(runner._plan.nodes[:3])}
    state |= {name: str(search.tallies[number]) for number, name in plan.registers.items()}
    for number, name in plan.slots.items():
        slot = search.slots[number]
        words = store.adjacency.columns.words if slot.is_borrowed else search.words
        state[name] = ids(words.array()[slot.first : slot.first + slot.size].tolist())
    return state


@pytest.fixture
def example(monkeypatch):
    """Run the page's first example, pausing at every option, and note each state that counted."""
    seen, advance = SimpleNamespace(states=[], names={}, tried=0), PlannedRunner.advance

    def watched(runner, stop, matches):
        seen.runner, before, tried = runner, matches.positive, runner.search.partial_matches
        is_done = advance(runner, stop, matches)
        if matches.wanted == COUNT:
            seen.tried += runner.search.partial_matches - tried
        if counted := matches.positive - before:
            seen.states.append(state_of(runner) | {"Count": str(counted // runner.search.copies)})
        return is_done

    monkeypatch.setattr(limits, "WORK_PER_SLICE", 1)
    monkeypatch.setattr(PlannedRunner, "advance", watched)
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], seen.names)
    return seen


def test_the_orbits_are_the_planners(example):
    seeds = example.runner.walk.seeds.of_edges
    orbits = {", ".join(ends): seeds[at].copies for ends, at in leaders(example.runner).items()}
    rows = table("A changed edge of type")
    assert {row["Is searched from"]: int(row["Seeds in the orbit"]) for row in rows} == orbits


def test_the_levels_are_the_planners(example):
    plans = [PlanText(example.runner, "a", "b", is_counting=counts) for counts in (True, False)]
    assert re.findall(r"```text\n(level 1.*?)```", PAGE, re.S) == [plan.text for plan in plans]


def test_the_trace_is_the_interpreters(example):
    paid = {row["Node"]: row["Has paid"].split(", ") for row in table("Node")}
    assert paid == example.names["paid"]
    rows = table("`c`")
    assert [{name: state[name] for name in rows[0]} for state in example.states] == rows
    assert example.tried == 1 + len(rows)  # The seed, and no option that the table leaves out.
    first_level = dict(re.findall(r"`(s\d)` is \{(.*?)\}", PAGE))
    assert first_level == {name: example.states[0][name] for name in ("s1", "s2", "s3")}
