"""What a user registers: a query's text and the fields that go with it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, field_validator

from fyke.errors import QueryError
from fyke.spans import Spans

Simulation = Literal["simulation", "dual_simulation", "strong_simulation"]
Semantics = Literal["distinct_edges", "isomorphism", "homomorphism", Simulation]
SIMULATIONS: tuple[str, ...] = get_args(Simulation)

# Only the first error is reported. Collecting one for each item would take a thousand times the
# memory of the input.
_Names = Annotated[list[str], Field(fail_fast=True)]
_Durations = Annotated[dict[str, str], Field(fail_fast=True)]


class Definition(BaseModel):
    """A Cypher-style query, and how to match it."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    query: str = Field(description="The query's text.")
    semantics: Semantics = Field(
        default="distinct_edges",
        description="The first three give a row for each binding. The simulations say who fits.",
    )
    params: dict[str, JsonValue] = Field(default={}, description="The value of each `$name`.")
    index: Literal["auto", "dcs", "none", "distances", "landmarks", "recompute"] = Field(
        default="auto", description="How the query is maintained. It never changes a result."
    )
    result_graph: bool = Field(
        default=False, description="Under a simulation, return the edges between its matches."
    )

    window: str | _Durations | None = Field(
        default=None,
        description="Edges older than this are not seen: a duration, or one for each edge type.",
        examples=["24h", {"PAID": "24h", "LOGIN": "15m"}],
    )
    key: _Names | None = Field(
        default=None,
        description="The columns that identify an alert. By default, the grouping columns of the "
        "last aggregation if they identify each row, and otherwise all columns.",
    )

    @field_validator("window")
    @classmethod
    def _check_window(cls, window: str | dict[str, str] | None) -> str | dict[str, str] | None:
        Spans.parse(window)
        return window

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        """Build a definition, or raise a `QueryError` that names the field at fault."""
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            first = error.errors()[0]
            field = ".".join(map(str, first["loc"][:2]))
            if first["type"] == "extra_forbidden":
                known = ", ".join(cls.model_fields)
                raise QueryError(f"the field {field!r} is not supported; use {known}") from None
            if first["type"] == "value_error":
                raise QueryError(f"{field}: {first['ctx']['error']}") from None
            if first["loc"][:1] == ("window",):
                raise QueryError(
                    'window: give a duration such as "24h", or a map from edge type to one'
                ) from None
            given = "" if first["type"] == "missing" else f", not {first['input']!r:.60}"
            raise QueryError(f"{field or 'definition'}: {first['msg']}{given}") from None

    def with_params(self, params: Mapping[str, Any]) -> Self:
        """A copy with new values for some parameters. Raises `QueryError` for an unknown one."""
        if unknown := [name for name in params if name not in self.params]:
            known = ", ".join(self.params) or "none"
            raise QueryError(f"the query has no parameter {unknown[0]!r}; it has {known}")
        return self.of(self.model_dump() | {"params": self.params | dict(params)})

    def same_as(self, other: "Definition") -> bool:
        return self.fingerprint() == other.fingerprint()

    def fingerprint(self) -> str:
        """A text that is equal for equal JSON. Python's `==` would confuse `true` with `1`."""
        window = sorted(self.window.items()) if isinstance(self.window, dict) else self.window
        rest = self.model_dump(exclude={"params", "window"})
        return repr((rest, window, sorted(self.params.items())))
