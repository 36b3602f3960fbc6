"""Columns of byte strings, and the 64-bit keys that stand for nodes between workers.

Two nodes with one key are taken for one when borders and balls are worked out. That only makes
balls larger: the engine matches on the events themselves, so no result depends on a key.
"""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

Ints = NDArray[np.integer[Any]]


def cut(data: bytes, starts: Ints, lengths: Ints) -> pl.Series:
    """These spans of some bytes."""
    if len(starts) == 0:
        return pl.Series(dtype=pl.Binary)
    spans = pl.DataFrame({"start": starts.astype(np.int64), "length": lengths.astype(np.int64)})
    return spans.select(pl.lit(data).bin.slice(pl.col("start"), pl.col("length"))).to_series()


def keys_of(ids: pl.Series) -> pl.Series:
    return ids.hash()


def sample_keys() -> list[int]:
    """Polars hashes alike only within one build, so workers compare these before they start."""
    ids = pl.Series([b"short", b"an id that is longer than most", bytes(300)])
    return [
        *keys_of(ids),
        *pl.DataFrame({"a": ids, "b": ids}).select(pl.struct("a", "b").hash())["a"],
    ]
