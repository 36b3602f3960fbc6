"""Signs that a table will be read as the mapping says, but not as its user means."""

import polars as pl

from fyke_server.formats.amounts import INTEGER, NULL_WORDS, is_amount
from fyke_server.formats.errors import excerpt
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


def doubt_of_ids(name: str, cells: pl.Series) -> str | None:
    sample = cells.head(SAMPLE_CELLS)
    if not len(found := sample.filter(sample.str.contains(_RESPELLED))):
        return None
    digits = "".join(filter(str.isdigit, found.str.replace("[.,]0$", "")[0]))
    cause = f"ids are text, so {excerpt(found[0])} is not the node {excerpt(digits)}"
    return f"column {name!r}: {cause}; export the column as text or as integers"


def doubt_of_text(name: str, cells: pl.Series) -> str | None:
    """Of a column that is read as text. Digits of one length are a code, such as a postcode."""
    sample = cells.filter(~cells.is_in(NULL_WORDS)).head(SAMPLE_CELLS)
    is_whole = sample.str.contains(INTEGER) & (sample.str.len_bytes().n_unique() > 1)
    if 2 * len(found := sample.filter(is_whole | is_amount(sample))) <= len(sample):
        return None
    advice = f"give --cast {name}=float to compare it with numbers, or --cast {name}=string"
    return f"column {name!r} is text, though it holds numbers such as {excerpt(found[0])}; {advice}"
