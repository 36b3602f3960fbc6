"""The rules of a mapping: each makes a node or an edge of a record, and reads like that event.

Text in a rule is a template, in which `{payer.id}` stands for a field, and `{{` for a brace.
"""

import re
from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple, Self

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

Scalar = str | bool | int | FiniteFloat

_TOKEN = re.compile(r"\{\{|\}\}|\{([^{}]+)\}|[{}]|[^{}]+")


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


def whole_match(pattern: str) -> str:
    return f"^(?:{pattern})$"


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
        import polars as pl  # It is slow to load, but only it knows what it will accept.

        try:
            for own in (pattern, whole_match(pattern)):
                pl.Series([""]).str.contains(own)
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
