"""A mapping as the user writes it, which says how records become events.

Every key except the rules is also a flag: `time_unit` is `--time-unit`. A rule makes one node or
edge of a record. Its texts are templates, in which `{payer.id}` is a field and `{{` a brace.
"""

import re
import shlex
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self, cast

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    field_validator,
    model_validator,
)

from fyke_server.ingest.errors import InputError, MappingError
from fyke_server.ingest.toml import read_toml
from fyke_server.names import TOPIC_PATTERN

Scalar = str | bool | int | FiniteFloat

_TOKEN = re.compile(r"\{\{|\}\}|\{([^{}]+)\}|[{}]|[^{}]+")

Role = Literal["src", "dst", "node", "id", "ts", "type", "labels", "op"]
Kind = str  # The type of a column's values, spelled as `_KIND` allows.
Format = Literal["events", "json", "delimited", "debezium"]
DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal[".", ","]
Operation = Literal["insert", "replace", "update", "delete", "merge", "remove"]
TimeUnit = Literal["s", "ms", "us", "ns", "days"]
_Name = Annotated[str, Field(min_length=1)]

WHOLE_MATCH = "^(?:{})$"
BLANKS = " "  # As a delimiter, it stands for any run of spaces and tabs.

_KIND = (
    r"^((string|int|float|bool)(\[\])?|ignore|time(\((s|ms|us|ns|days)\))?"
    r"|decimal(\(-?\d{1,3}\))?)$"
)
# Each rule sets these for itself, so a mapping with rules may not.
_SAID_BY_RULES = "map", "type", "label", "op", "prefix"


class Part(NamedTuple):
    text: str
    is_field: bool


Template = tuple[Part, ...]


def parse_template(text: str) -> Template:
    parts = []
    for token in _TOKEN.finditer(text):
        if token[0] in "{}":
            raise ValueError(f"{text!r} has a stray brace; a field is written {{name}}")
        literal = token[0][0] if token[0] in ("{{", "}}") else token[0]
        parts.append(Part(token[1] or literal, token[1] is not None))
    return tuple(parts)


def fields_of(template: Template) -> list[str]:
    return [part.text for part in template if part.is_field]


def is_constant(text: str) -> bool:
    return not fields_of(parse_template(text))


def _checked(text: str) -> str:
    parse_template(text)
    return text


def _varying(text: str) -> str:
    if is_constant(text):
        raise ValueError(f"{text!r} is the same for every record; a field is written {{{text}}}")
    return text


_Text = Annotated[str, Field(min_length=1), AfterValidator(_checked)]
_Varying = Annotated[str, AfterValidator(_varying)]
_Constant = Annotated[str, Field(min_length=1, pattern=r"^[^{}]*$")]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Test(_Table):
    """What a field must be. A field with no value passes only `none_of` and `present = false`."""

    one_of: list[Scalar] | None = None
    none_of: list[Scalar] | None = None
    present: bool | None = None
    above: FiniteFloat | None = None
    below: FiniteFloat | None = None
    at_least: FiniteFloat | None = None
    at_most: FiniteFloat | None = None
    matches: str | None = None

    @field_validator("matches")
    @classmethod
    def _check_pattern(cls, pattern: str) -> str:
        import polars as pl  # Polars is slow to load, but no other library has its syntax.

        try:
            for form in (pattern, WHOLE_MATCH.format(pattern)):
                pl.Series([""]).str.contains(form)
        except pl.exceptions.PolarsError as error:
            cause = re.findall(r"error: (.*)", str(error))[-1:]
            raise ValueError(": ".join([f"{pattern!r} is no regular expression", *cause])) from None
        return pattern


def _as_test(given: object) -> object:
    if isinstance(given, dict | Test):
        return given
    return {"one_of": given if isinstance(given, list) else [given]}


_Condition = Annotated[
    Test, BeforeValidator(_as_test, json_schema_input_type=Test | Scalar | list[Scalar])
]
_Properties = dict[str, Scalar | list[Scalar]]


class _Rule(_Table):
    table: str | None = Field(
        default=None,
        pattern=r"^[^.]+(\.[^.]+)?$",
        description="Under Debezium, the table whose rows it takes: `orders` or `shop.orders`.",
    )
    when: dict[str, _Condition] = Field(default={}, description="Tests that must all hold.")
    each: str | None = Field(default=None, description="A list: the rule runs once an item.")
    op: _Text | None = None
    ts: _Varying | None = None
    props: _Properties | list[str] | Literal["*"] = Field(
        default={}, description='Templates by name, a list of fields, or "*" for all the others.'
    )

    @field_validator("op")
    @classmethod
    def _check_operation(cls, text: str) -> str:
        if is_constant(text) and text not in ("insert", "replace", "update", "delete"):
            raise ValueError("it must be insert, replace, update, delete or a {field}")
        return text

    @field_validator("props", mode="wrap")
    @classmethod
    def _check_properties(cls, given: object, validate: Callable[[object], object]) -> object:
        try:
            props = validate(given)
        except ValueError:
            raise ValueError('it must be a table of values, a list of fields, or "*"') from None
        for value in props.values() if isinstance(props, dict) else ():
            if isinstance(value, str):
                parse_template(value)
        return props


class NodeRule(_Rule):
    """Adds labels and properties to a node, and leaves the rest of it alone."""

    node: _Varying
    labels: list[_Text] = []


class EdgeRule(_Rule):
    src: _Text
    dst: _Text
    type: _Text | None = None
    id: _Varying | None = None
    src_labels: list[_Constant] = []
    dst_labels: list[_Constant] = []

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if is_constant(self.dst):
            _varying(self.src)
        return self


def _checked_kind(kind: str) -> str:
    if not re.fullmatch(_KIND, kind):
        raise ValueError(
            f"{kind!r} is no kind; use string, int, float, bool, a list such as int[], time,"
            " a time's unit as in time(us), a scale as in decimal(2), or ignore"
        )
    return kind


_Kind = Annotated[str, AfterValidator(_checked_kind), Field(json_schema_extra={"pattern": _KIND})]


class Mapping(BaseModel):
    """What the columns of a table or the fields of a record mean, and how they were saved."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: Format | None = None
    nodes: list[NodeRule] = []
    edges: list[EdgeRule] = []
    transaction_topic: str | None = Field(default=None, pattern=TOPIC_PATTERN)
    unchanged: _Name = "__debezium_unavailable_value"

    columns: list[_Name] = []
    map: dict[Role, _Name] = {}
    type: _Name | None = None
    label: _Name | None = None
    op: Operation | None = None
    parallel: bool = False
    prefix: dict[Literal["src", "dst", "node"], str] = {}
    id_separator: str | None = None
    cast: dict[str, _Kind] = {}
    null: list[str] = []
    decimal: DecimalMark | None = None
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    time_format: _Name | None = None

    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    comments: bool | None = None
    quotes: bool | None = None
    skip_lines: int = Field(default=0, ge=0)
    sort_by_time: bool = False
    skip_bad_rows: bool = False

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is no text encoding; try cp1252 or shift_jis") from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _read_delimiter(cls, text: str | None) -> str | None:
        if text is None:
            return None
        text = {"tab": "\t", r"\t": "\t", "space": BLANKS}.get(text, text)
        if len(text) != 1 or text in '"\r\n\0':
            raise ValueError("it must be 'tab', 'space' or one character, and not a quote")
        return text

    @property
    def given(self) -> set[str]:
        """The keys that were set, except `encoding`, which applies to files of events too."""
        return set(self.model_dump(exclude_defaults=True)) - {"encoding"}

    @property
    def rules(self) -> list[NodeRule | EdgeRule]:
        return [*self.nodes, *self.edges]

    def prefix_of(self, role: Role, default: str = "") -> str:
        return self.prefix.get(role, default) if role in ("src", "dst", "node") else ""

    @property
    def constant_labels(self) -> dict[str, list[str]]:
        """The labels that `label` adds, keyed by the event's field that holds them."""
        fields = ("labels", "src_labels", "dst_labels")
        return {name: [self.label] for name in fields} if self.label else {}

    def conflict(self) -> str | None:
        """Return why the keys contradict each other. Call this after the last `overlaid`."""
        if self.rules and (said := [key for key in _SAID_BY_RULES if getattr(self, key)]):
            return f"{said[0]}: a mapping with nodes or edges says this in each of them"
        if self.parallel and self.op == "replace":
            return "parallel keeps every row, and the op replace only the last; give one of them"
        if self.format == "debezium":
            return self._conflict_with_changes()
        if self.transaction_topic or any(rule.table for rule in self.rules):
            return 'format: a table or a transaction_topic needs format = "debezium"'
        return None

    def _conflict_with_changes(self) -> str | None:
        """Under Debezium, whatever a row writes must be found again from the row's key alone."""
        if self.parallel or self.op or {"op", "type", "labels"} & set(self.map):
            return "under Debezium, neither parallel nor op applies, and types and labels are fixed"
        if self.transaction_topic and not self.rules:
            return "transaction_topic: it needs nodes or edges, each with its table"
        places = [f"nodes[{at + 1}]" for at in range(len(self.nodes))]
        places += [f"edges[{at + 1}]" for at in range(len(self.edges))]
        for place, rule in zip(places, self.rules, strict=True):
            names = rule.labels if isinstance(rule, NodeRule) else [rule.type or ""]
            if rule.op or rule.each or not all(map(is_constant, names)):
                return f"{place}: Debezium allows no op or each, and no field in a type or label"
            if isinstance(rule, EdgeRule) and not rule.id:
                return f'{place}.id: a change finds its edge by the row\'s key, as in id = "{{id}}"'
            if self.transaction_topic and not rule.table:
                return f"{place}.table: a transaction waits for the tables that the rules name"
        return None

    def overlaid(self, other: "Mapping") -> Self:
        """Return a copy with the keys that `other` sets. Tables, such as `map`, are merged."""
        update = {}
        for key in other.model_fields_set & set(Mapping.model_fields):
            old, new = getattr(self, key), getattr(other, key)
            update[key] = old | new if isinstance(old, dict) else new
        return self.model_copy(update=update)


class Mappings(NamedTuple):
    """Mappings, each with a pattern for the files that it applies to. Later ones win."""

    layers: Sequence[tuple[str, Mapping]]

    def for_file(self, path: str) -> Mapping:
        mapping = Mapping()
        for pattern, layer in self.layers:
            if fnmatchcase(str(Path(path).absolute()), f"*/{pattern.removeprefix('/')}"):
                mapping = mapping.overlaid(layer)
        return mapping

    def for_topics(self) -> Mapping | None:
        """Return the mapping for Kafka, or None if records are events. Raises `MappingError`."""
        mapping = Mapping()
        for pattern, layer in self.layers:
            mapping = mapping.overlaid(layer) if pattern == "*" else mapping
        if any(pattern != "*" for pattern, _ in self.layers) and not (mapping.map or mapping.rules):
            raise MappingError(
                "the mapping has its rules under `files`, and a topic takes none of those"
            )
        if conflict := mapping.conflict():
            raise MappingError(conflict)
        return mapping if mapping.given and mapping.format != "events" else None


def time_unit_of(kind: Kind | None) -> TimeUnit | None:
    return cast(TimeUnit, kind[5:-1]) if kind and kind.startswith("time(") else None


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def cast_flag(name: str, kind: Kind) -> str:
    return f"--cast {shlex.quote(f'{name}={kind}')}"


class MappingFile(Mapping):
    """How fyke turns records into events."""

    model_config = ConfigDict(strict=True)

    version: Literal[1]
    files: dict[str, Mapping] = {}


def read_mapping(path: str) -> list[tuple[str, Mapping]]:
    """Read a TOML mapping as layers: one for every file, then one for each pattern of names."""
    file = read_toml(path, MappingFile)
    places = {f"files.{pattern}.": file.overlaid(layer) for pattern, layer in file.files.items()}
    for place, mapping in (places or {"": file}).items():
        if conflict := mapping.conflict():
            raise InputError(path, None, place + conflict)
    return [("*", file), *file.files.items()]
