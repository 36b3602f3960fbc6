"""One query's projection, as Python drives it."""

from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from fyke.errors import QueryLimitError
from fyke.expressions.compiler import Compiler
from fyke.language.plan import Variable
from fyke.language.syntax import Expression
from fyke.native.machine import INT_MAX
from fyke.rows.blocks import ChangeBlock, TextBlock
from fyke.rows.netting import Column, Output, write_rows
from fyke.store import Vocabulary
from fyke.store.model import Store
from fyke.views.matches import Matches


class RowWriter:
    def __init__(
        self,
        columns: Mapping[str, Expression],
        match: Sequence[Variable],
        store: Store,
        vocabulary: Vocabulary,
        most_step_matches: int | None = None,
    ) -> None:
        self._store = store
        self._output = output = Output()
        output.most_step_matches = INT_MAX if most_step_matches is None else most_step_matches
        compiler, names = Compiler(output.program, vocabulary), b""
        for name, expression in columns.items():
            before = (b"," if names else b"") + msgspec.json.encode(name) + b":"
            code = compiler.compile([expression], match)
            output.columns.push(Column(len(names), len(before), code))
            names += before
        output.names.assign(names)

    def write(self, matches: Matches, *, last: bool) -> None:
        if not write_rows(self._output, self._store, matches, last):
            self._withdraw_step(self._output.seq)
            self._output.waiting.clear()
            raise QueryLimitError(
                f"step {self._output.seq} touches more than "
                f"{self._output.most_step_matches:,} matches"
            )

    def take_rows(self) -> TextBlock:
        """The rows of a listing that were written since the last call."""
        output = self._output
        block = TextBlock(output.text.to_bytes(), output.ends.array().copy())
        self.discard()
        return block

    def end_before(self, seq: int) -> None:
        """Finish the steps before this one, for a query that will get no further."""
        write_rows(self._output, self._store, Matches(), True)
        self._withdraw_step(seq)

    def _withdraw_step(self, seq: int) -> None:
        """Take back what has been written of this step, if anything has."""
        output = self._output
        if output.seq == seq:
            count = int(np.searchsorted(output.seqs.array(), seq))
            output.text.resize(output.ends[count - 1] if count else 0)
            output.ends.resize(count)
            output.seqs.resize(count)
            output.added, output.removed = output.added_before, output.removed_before

    def take_changes(self, query: str, suspended: str | None = None) -> ChangeBlock | None:
        """The changes written since the last call."""
        output = self._output
        if not output.ends and suspended is None:
            return None
        ends, seqs = output.ends.array().copy(), output.seqs.array().copy()
        block = ChangeBlock(output.text.to_bytes(), ends, query, seqs, suspended)
        self.discard()
        return block

    def discard(self) -> None:
        self._output.text.clear()
        self._output.ends.clear()
        self._output.seqs.clear()

    @property
    def totals(self) -> tuple[int, int]:
        """How many rows all its changes have added, and how many removed."""
        return self._output.added, self._output.removed

    def memory_bytes(self) -> int:
        return self._output.memory_bytes()
