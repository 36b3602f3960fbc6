"""The commands: everything that can change a graph or its queries.

A log holds commands, and `StateMachine.apply` gives each its meaning. The tags and the field names
are stored. Nothing in a command depends on the wall clock of the process that applies it.
"""

from typing import Any

import msgspec
from msgspec import Struct

from fyke_server.storage.ledger import Delivery


class Register(Struct, frozen=True, tag="Register"):
    """Start a query. It changes nothing if the name has this definition already."""

    name: str
    query_id: str  # Empty if the query goes on as it is: its file now says what a patch had said.
    definition: dict[str, Any]
    may_replace: bool = True
    revives: str | None = None  # The id of a suspended query, which this starts again regardless.
    # A configuration file's query is compared with the one that was registered, before any patch.
    is_configured: bool = False
    keys_every_column: bool = False  # Whether its default key is every column, as in log format 2.


class Amend(Struct, frozen=True, tag="Amend"):
    """Patch a query, if it still has this id and this definition.

    That is one step, whose changes are the difference between the old rows and the new ones. If the
    columns change, there is a `new_query_id`, and the query is replaced instead.
    """

    name: str
    query_id: str = ""
    definition: dict[str, Any] = {}
    params: dict[str, Any] = {}
    fields: dict[str, Any] = {}
    new_query_id: str | None = None


class Drop(Struct, frozen=True, tag="Drop"):
    name: str


class Suspend(Struct, frozen=True, tag="suspended"):
    """Stop a query that went past a budget, or failed. It keeps the query's last figures.

    The process that maintains the query stores this with the effects of the step that caused it.
    """

    name: str
    reason: str
    columns: list[str]
    added: int = 0
    removed: int = 0
    seconds: float = 0
    late_edges: int = 0
    failed_evaluations: int = 0
    warnings: list[str] = []
    through: int | None = None  # Its last step. Without one, a recovery does not rebuild it.
    is_over_budget: bool | None = None

    @property
    def resumes_by_itself(self) -> bool:
        if self.is_over_budget is None:  # In log format 2, only the reason tells.
            return not any(word in self.reason for word in ("failed with", "cut short", "died"))
        return self.is_over_budget


class Resume(Struct, frozen=True, tag="Resume"):
    """Start a query again under the same id, if it is still suspended."""

    name: str
    query_id: str


class Reissue(Struct, frozen=True, tag="Reissue"):
    """Give queries new ids, since the steps from here on reuse the numbers of lost ones."""

    query_ids: dict[str, str]


class Retain(Struct, frozen=True, tag="Retain"):
    """Set how long edges are kept, by type, in one step."""

    retention: dict[str, str]
    may_delete: bool = True  # If not, it is refused where edges are past it.
    only_lengthens: bool = False  # If so, each type keeps its span where that is longer.


class Prune(Struct, frozen=True, tag="Prune"):
    """Delete the edges that are past a `shorter` retention, if the graph still has `retention`.

    That is two steps: one shortens the retention, and the next sets it back.
    """

    shorter: dict[str, str]
    retention: dict[str, str]


class AdoptTopics(Struct, frozen=True, tag="AdoptTopics"):
    """Note which Kafka topics the offsets belong to. It changes the ledger alone."""

    ids: dict[str, bytes]


Control = Register | Amend | Drop | Suspend | Resume | Reissue | Retain | Prune | AdoptTopics
Command = Delivery | Control

_LOG_2_TAGS = {
    "registered": "Register",
    "amended": "Amend",
    "dropped": "Drop",
    "retained": "Retain",
}


def encode(command: Control) -> str:
    """This is JSON and not MessagePack, since a parameter may be an integer of any size."""
    return msgspec.json.encode(command).decode()


def decode(text: str | bytes) -> Control:
    """It also reads the commands of log format 2 and of a cluster's format 1."""
    fields = msgspec.json.decode(text, type=dict)
    fields.setdefault("keys_every_column", True)
    fields["type"] = _LOG_2_TAGS.get(fields["type"], fields["type"])
    command: Control = msgspec.convert(fields, Control)
    return command
