"""Read a mapping from TOML: keys for every file, then a table for each pattern of file names."""

import tomllib
from typing import Literal

from pydantic import ConfigDict, ValidationError

from fyke_server.config import with_variables
from fyke_server.formats.errors import InputError
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.text import TextFile


class MappingFile(Mapping):
    """How fyke turns tables into events."""

    model_config = ConfigDict(strict=True)

    version: Literal[1]
    files: dict[str, Mapping] = {}  # noqa: RUF012


def read_mapping(path: str) -> list[tuple[str, Mapping]]:
    with TextFile(path) as source:
        text = source.read()
    try:
        file = MappingFile.model_validate(with_variables(tomllib.loads(text), ""))
    except ValidationError as error:
        raise InputError(path, None, _first_fault(error)) from None
    except (ValueError, RecursionError) as error:
        raise InputError(path, None, str(error)) from None
    return [("*", file), *file.files.items()]


def _first_fault(error: ValidationError) -> str:
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in first["loc"] if part != "[key]")
    if key == "version":
        return "version: the file must begin with `version = 1`"
    if first["type"] == "extra_forbidden":
        return f"{key}: there is no such key; use {', '.join(Mapping.model_fields)}"
    return f"{key}: {first['msg'].removeprefix('Value error, ')}"
