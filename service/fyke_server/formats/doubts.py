"""Signs that a table will be read as the mapping says, but not as its user means."""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from fyke_server.formats.amounts import INTEGER, NULL_WORDS, is_amount
from fyke_server.formats.errors import excerpt
from fyke_server.formats.mapped.fields import TableFields
from fyke_server.formats.mapped.recipes import Recipe
from fyke_server.formats.values import SAMPLE_CELLS

# As milliseconds, each of these falls in the 1970s. The store itself notices seconds.
_OTHER_TIMES = {
    range(19_000_101, 21_001_232): "for dates, give --time-format %Y%m%d",
    range(1900_01_01_0000, 2100_12_32_0000): "for dates, give --time-format %Y%m%d%H%M",
    range(29_221, 73_051): "if they are a spreadsheet's days, save them as dates",  # 1980 to 2099.
    range(10**8, 5 * 10**8): "for seconds, give --time-unit s",  # Earlier than the store looks.
}
# An integer as a spreadsheet or pandas may write it. Three points would be an IP address.
_RESPELLED = r"^([0-9]+[.,]0|[1-9][0-9]{0,2}((\.[0-9]{3}){1,2}|([,'\s][0-9]{3})+))$"


def doubt_of_times(times: pl.Series) -> str | None:
    """Of the first times of a column that was given no unit. Whole seconds are in no doubt."""
    for span, advice in _OTHER_TIMES.items():
        if times.is_between(span.start, span.stop).all() and (times % 1000 != 0).any():
            return f"the ts {times[0]} falls in the 1970s; {advice}, or else give --time-unit ms"
    return None


def doubts_of_columns(recipes: Sequence[Recipe], fields: TableFields) -> Iterator[str]:
    """`fields` are the table's first rows, once they have been read."""
    for name in {name for own in recipes for name in own.role_fields("node", "src", "dst")}:
        sample = fields.text(name).head(SAMPLE_CELLS)
        for cell in sample.filter(sample.str.contains(_RESPELLED)).head(1):
            digits = re.sub(r"[.,]0$|\D", "", cell)
            yield f"column {name!r}: ids are text, so {cell!r} is not the node {digits!r}"
    for name in (own.name for own in fields.readers.values() if own.kind == "string"):
        cells = fields.text(name)
        sample = cells.filter(~cells.is_in(NULL_WORDS)).head(
            0 if fields.kind(name) else SAMPLE_CELLS
        )
        # Digits of one length are a code, such as a postcode.
        is_whole = sample.str.contains(INTEGER) & (sample.str.len_bytes().n_unique() > 1)
        if 2 * len(found := sample.filter(is_whole | is_amount(sample))) > len(sample):
            advice = f"give --cast {name}=float to compare it with numbers, or --cast {name}=string"
            yield f"column {name!r} is text, though it holds {excerpt(found[0])}; {advice}"
