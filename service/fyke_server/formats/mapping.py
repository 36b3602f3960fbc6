"""How a table becomes events. Each key is also a flag: `time_unit` is `--time-unit`."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator

Role = Literal["src", "dst", "node", "id", "ts", "type", "labels", "op"]
Kind = Literal["string", "int", "float", "bool", "string[]", "int[]", "float[]", "bool[]", "ignore"]
DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal[".", ","]
Operation = Literal["insert", "update", "delete"]
TimeUnit = Literal["s", "ms", "us"]
_Name = Annotated[str, Field(min_length=1)]

BLANKS = " "  # As a delimiter, it stands for any run of spaces and tabs.


class Mapping(BaseModel):
    """What the columns of a table mean, and how the table was saved."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    columns: list[_Name] = []
    map: dict[Role, _Name] = {}
    type: _Name | None = None
    label: _Name | None = None
    op: Operation | None = None
    parallel: bool = False
    prefix: dict[Literal["src", "dst", "node"], str] = {}
    cast: dict[str, Kind] = {}
    null: list[str] = []
    decimal: DecimalMark | None = None
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    time_format: _Name | None = None

    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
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
        """The keys that say something about a table. Any text has an encoding."""
        return set(self.model_dump(exclude_defaults=True)) - {"encoding"}

    def overlaid(self, other: "Mapping") -> Self:
        """Take the keys that `other` sets. Tables, such as `map`, are merged."""
        update = {}
        for key in other.model_fields_set & set(Mapping.model_fields):
            old, new = getattr(self, key), getattr(other, key)
            update[key] = old | new if isinstance(old, dict) else new
        return self.model_copy(update=update)


class Mappings(NamedTuple):
    """Mappings with a pattern for the files that each is for. Later ones take precedence."""

    layers: Sequence[tuple[str, Mapping]]

    def for_file(self, path: str) -> Mapping:
        mapping = Mapping()
        for pattern, layer in self.layers:
            if fnmatchcase(str(Path(path).absolute()), f"*/{pattern.removeprefix('/')}"):
                mapping = mapping.overlaid(layer)
        return mapping


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")
