"""One query's projection, as Python drives it."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec
import numpy as np

from fyke.errors import QueryLimitError
from fyke.expressions.compiler import Compiler
from fyke.language.plan import Variable
from fyke.language.syntax import Expression
from fyke.native import Byte, Vec
from fyke.native.interner import PADDING
from fyke.native.machine import INT_MAX
from fyke.rows.blocks import ChangeBlock, TextBlock
from fyke.rows.netting import Column, Output, net_rows, write_rows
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
        row: Sequence[str] = (),
    ) -> None:
        """The columns read either a match of these variables, or a row of these slots."""
        self.store = store
        self.output = output = Output()
        self.limit(most_step_matches)
        compiler, names = Compiler(output.program, vocabulary, row), b""
        for name, expression in columns.items():
            before = (b"," if names else b"") + msgspec.json.encode(name) + b":"
            code = compiler.compile([expression], match)
            output.columns.push(Column(len(names), len(before), code))
            names += before
        output.names.assign(names + bytes(PADDING))

    def limit(self, most_step_matches: int | None) -> None:
        most = INT_MAX if most_step_matches is None else min(most_step_matches, INT_MAX)
        self.output.most_step_matches = most

    def write(self, matches: Matches, last: bool) -> None:
        if not write_rows(self.output, self.store, matches, last):
            self._withdraw_step(self.output.seq)
            self.output.waiting.clear()
            raise QueryLimitError(
                f"step {self.output.seq} touches more than "
                f"{self.output.most_step_matches:,} matches"
            )

    def write_difference(
        self, seq: int, clock: int, old: Iterable[TextBlock], new: Iterable[TextBlock]
    ) -> None:
        """Write one step that turns one result into another."""
        output, text, ends = self.output, Vec[Byte](), Vec[int]()
        output.seq, output.clock = seq, clock
        for diff, blocks in ((-1, old), (1, new)):
            for block in blocks:
                text.assign(block.text)
                ends.assign(block.ends)
                net_rows(output, text, ends, diff)
        net_rows(output, text, Vec[int](), 0)
        if len(output.ends) > output.most_step_matches:
            raise QueryLimitError(f"more than {output.most_step_matches:,} rows would change")

    def take_rows(self) -> TextBlock:
        """The rows of a listing that were written since the last call."""
        output = self.output
        block = TextBlock(output.text.to_bytes(), output.ends.array().copy())
        self.discard()
        return block

    def end_before(self, seq: int) -> None:
        """Finish the steps before this one, for a query that will get no further."""
        write_rows(self.output, self.store, Matches(), True)
        self._withdraw_step(seq)

    def _withdraw_step(self, seq: int) -> None:
        """Take back what has been written of this step, if anything has."""
        output = self.output
        if output.seq == seq:
            count = int(np.searchsorted(output.seqs.array(), seq))
            output.text.resize(output.ends[count - 1] if count else 0)
            output.ends.resize(count)
            output.seqs.resize(count)
            output.added, output.removed = output.added_before, output.removed_before

    def take_changes(self, names: Sequence[str], suspended: str | None) -> list[ChangeBlock]:
        """The changes written since the last call, under each of these names."""
        output = self.output
        if not output.ends.length and suspended is None:
            return []
        text, ends, seqs = output.text.to_bytes(), output.ends.copied(), output.seqs.copied()
        self.discard()
        return [ChangeBlock(text, ends, name, seqs, suspended) for name in names]

    def discard(self) -> None:
        output = self.output
        output.text.length = output.ends.length = output.seqs.length = 0

    @property
    def totals(self) -> tuple[int, int]:
        """How many rows all its changes have added, and how many removed."""
        return self.output.added, self.output.removed

    def memory_bytes(self) -> int:
        return self.output.memory_bytes()
