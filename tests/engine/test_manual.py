import pytest

from tests.support.manual import examples


@pytest.mark.parametrize(
    "page",
    [
        "events.md",
        "language.md",
        "planner.md",
        "python.md",
        "reachability.md",
        "search.md",
        "semantics.md",
        "time.md",
    ],
)
def test_each_example_prints_what_the_page_shows(page):
    shown = list(examples(page, {}))
    assert shown
    for example in shown:
        printed = example.run()
        assert example.shown.strip() == printed.strip()
