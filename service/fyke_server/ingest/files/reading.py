"""What each step of reading one file needs to know, and where it tells what it finds."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fyke.problems import ProblemCode
from fyke_server.ingest.files.coverage import Coverage
from fyke_server.ingest.files.errors import InputError
from fyke_server.ingest.files.text import PIECE_BYTES
from fyke_server.ingest.mapping.schema import Mapping

REPEATED_PAIR = (
    "this edge has the ends and type of an earlier one, and no time or id tells them apart; give"
    ' --parallel to keep both, --op replace to keep the last (in a rule, op = "replace"), or --map'
    " ts=COLUMN"
)


@dataclass(frozen=True)
class Reading:
    file: str
    mapping: Mapping
    chunk_bytes: int = PIECE_BYTES
    say: Callable[[str], None] = lambda _: None
    coverage: Coverage = field(default_factory=Coverage)
    origin: str = ""  # Sets a request's rows apart from those of any other.
    is_rehearsal: bool = False  # It only looks for ambiguous rows, and need make no events.

    def note(self, line: int | None, text: str) -> None:
        self.say(str(InputError(self.file, line, text)))

    def doubt(self, code: ProblemCode, text: str, count: int = 1) -> None:
        message = f"{self.file}: {text}"
        self.coverage.problems.report(code, message, count=count, key=message)
