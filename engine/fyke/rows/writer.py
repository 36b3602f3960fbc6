"""The Python interface to the kernels that write one query's rows and changes."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec
import numpy as np

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.expressions.compiler import Compiler
from fyke.expressions.instructions import READ_NODE
from fyke.language.plan.matcher_plan import Variable
from fyke.language.syntax import Expression
from fyke.native import Byte, Vec
from fyke.native.interner import PADDING
from fyke.native.machine import INT_MAX
from fyke.rows.blocks import ChangeBlock, TextBlock
from fyke.rows.consolidation import (
    Column,
    Output,
    consolidate_rows,
    end_step,
    list_matches,
    write_rows,
)
from fyke.runtime.metering import Position, watch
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
        row: Sequence[str] = (),
    ) -> None:
        """The columns read either a match of the variables in `match`, or the slots in `row`."""
        self.store = store
        self.output = output = Output()
        self.limit(None)
        compiler, names = Compiler(output.program, vocabulary, row), b""
        for name, expression in columns.items():
            before = (b"," if names else b"") + msgspec.json.encode(name) + b":"
            code = compiler.compile([expression], match)
            output.columns.push(Column(len(names), len(before), code))
            names += before
            first = output.program.instructions[code.first] if code.stop > code.first else None
            if first and first.code == READ_NODE:
                output.node_places.push(first.variable)
        output.names.assign(names + bytes(PADDING))

    def limit(self, most_matches: int | None) -> None:
        self.output.most_matches = INT_MAX if most_matches is None else min(most_matches, INT_MAX)

    def position(self) -> Position:
        return Position(self.output.phase, (id(self), self.output.phase_matches))

    def write(self, matches: Matches, last: bool) -> None:
        write_rows(self.output, self.store, matches, last)

    def end_step(self) -> None:
        end_step(self.output)

    def begin_slice(self) -> Output:
        """Allow a listing a few milliseconds of work, and a few megabytes of text."""
        self.output.work_left = limits.WORK_PER_SLICE
        watch(self.output)
        return self.output

    def list_matches(self, matches: Matches, stamp: int, first: int, stop: int) -> int:
        """Write a slice of these matches as rows, and return the match to resume at."""
        return list_matches(self.begin_slice(), self.store, matches, stamp, first, stop)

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
                consolidate_rows(output, text, ends, diff)
        consolidate_rows(output, text, Vec[int](), 0)
        if len(output.ends) > output.most_matches:
            raise QueryLimitError(f"more than {output.most_matches:,} rows would change")

    def take_rows(self) -> TextBlock:
        """The rows of a listing that were written since the last call."""
        output = self.output
        block = TextBlock(output.text.to_bytes(), output.ends.array().copy())
        self.discard()
        return block

    def end_before(self, seq: int) -> None:
        """Keep only the changes before step `seq`, for a query that is being suspended there."""
        output = self.output
        if output.seq < seq:
            self.end_step()
            return
        count = int(np.searchsorted(output.seqs.array(), seq))
        output.text.length = output.ends[count - 1] if count else 0
        output.ends.length = output.seqs.length = count
        if output.seq == seq:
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
        output.text.truncate(0)
        output.ends.length = output.seqs.length = 0

    def free(self) -> None:
        """Keep only the totals, for a query that will write no more."""
        self.output = Output(added=self.output.added, removed=self.output.removed)

    @property
    def totals(self) -> tuple[int, int]:
        """How many rows all its changes have added, and how many removed."""
        return self.output.added, self.output.removed

    def memory_bytes(self) -> int:
        return self.output.memory_bytes()
