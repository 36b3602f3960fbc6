"""What a user registers with a server: the engine's definition, and the sinks for its changes."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field

from fyke import definition


class Patch(NamedTuple):
    """New values for some fields of a definition, and for some of its parameters."""

    fields: Mapping[str, Any]  # None sets a field back to its default.
    params: Mapping[str, Any]

    def without(self, other: "Patch") -> "Patch":
        """The part of this patch that another, which comes later, leaves standing."""
        fields = {name: value for name, value in self.fields.items() if name not in other.fields}
        params = {name: value for name, value in self.params.items() if name not in other.params}
        return Patch(fields, params)


class Definition(definition.Definition):
    """A Cypher-style query, how to match it, and where to send its changes."""

    sinks: Annotated[list[str], Field(fail_fast=True)] = Field(
        default=[], description="Where a server sends its changes: names from its configuration."
    )

    def patched(self, patch: Patch) -> Self:
        """Raises `QueryError`. Only a new text can bring new parameters, so a typo is refused."""
        base = self if "query" in patch.fields else self.with_params(patch.params)
        fields = (
            base.model_dump() | dict(patch.fields) | {"params": {**self.params, **patch.params}}
        )
        defaults = type(self).model_fields
        return self.of({k: v for k, v in fields.items() if v is not None or k not in defaults})
