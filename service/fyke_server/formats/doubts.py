"""Signs that a table will be read as the rules say, but not as its user means."""

from collections.abc import Iterator, Sequence

import polars as pl

from fyke_server.formats.errors import excerpt
from fyke_server.formats.mapping import Role
from fyke_server.formats.roles import Plan
from fyke_server.formats.values import SAMPLE_CELLS

# As milliseconds, each of these falls in the first weeks of 1970.
_OTHER_TIMES = {
    range(10**8, 4 * 10**9): "for seconds, give --time-unit s",  # 1973 to 2096.
    range(19_000_101, 21_001_232): "for dates, give --time-format %Y%m%d",
    range(29_221, 73_051): "if they are a spreadsheet's days, save them as dates",  # 1980 to 2099.
}
# An integer as a spreadsheet or pandas may write it. Three points would be an IP address.
_RESPELLED = r"^([0-9]+[.,]0|[1-9][0-9]{0,2}((\.[0-9]{3}){1,2}|([,'\s][0-9]{3})+))$"
_DIGITS = r"[0-9][0-9.,'\s]*"
_AMOUNT = rf"^[(+-]*(\p{{Sc}}\s?-?{_DIGITS}|{_DIGITS}[\p{{Sc}}%]|{_DIGITS}\s[A-Z]{{3}})\)?$"
_ID_ROLES: tuple[Role, ...] = ("node", "src", "dst")


def doubt_of_time(time: int) -> str | None:
    """`time` is the first of a column that was given no unit."""
    advice = next((text for span, text in _OTHER_TIMES.items() if time in span), None)
    return advice and f"the times fall in 1970; {advice}"


def doubts_of_cells(plan: Plan, columns: Sequence[pl.Series]) -> Iterator[str]:
    for column in (plan.roles[role] for role in _ID_ROLES if role in plan.roles):
        cells = columns[column].head(SAMPLE_CELLS)
        if len(found := cells.filter(cells.str.contains(_RESPELLED))):
            digits = "".join(filter(str.isdigit, found.str.replace("[.,]0$", "")[0]))
            cause = f"ids are text, so {excerpt(found[0])} is not the node {excerpt(digits)}"
            yield f"column {plan.names[column]!r}: {cause}"
            break
    for own in (own for own in plan.properties if own.kind is None):
        cells = columns[own.column].drop_nulls().head(SAMPLE_CELLS)
        if 2 * len(found := cells.filter(cells.str.contains(_AMOUNT))) > len(cells):
            yield (
                f"column {own.name!r} is text, as {excerpt(found[0])} has a unit; remove the units"
                f" to compare it with numbers, or give --cast {own.name}=string"
            )
