"""Read a TOML file into a pydantic model. An error names the key, and never quotes a secret."""

import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from fyke_server.ingest.errors import InputError
from fyke_server.ingest.text import TextFile
from fyke_server.names import NAME_PATTERN, NAME_RULE

Model = TypeVar("Model", bound=BaseModel)

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_][A-Za-z0-9_]*)\}")
# What a word processor or a web page puts in place of a quote or a space.
_LOOKALIKE = re.compile("[\u2018\u2019\u201c\u201d\u201e\u00a0]")


def read_toml(path: str, model: type[Model], context: object = None) -> Model:
    """Raises `InputError`, or `OSError` if the file cannot be opened."""
    with TextFile(path) as source:
        text = source.read()
    try:
        return model.model_validate(_with_variables(tomllib.loads(text), ""), context=context)
    except ValidationError as error:
        raise InputError(path, None, _first_fault(error, model)) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(path, None, f"{error}{_lookalike(str(error), text)}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(path, None, str(error)) from None


def _with_variables(value: Any, key: str) -> Any:
    """Replace each `${VARIABLE}` from the environment. `$${` stands for a literal `${`."""

    def replacement(found: re.Match[str]) -> str:
        if not found[1] and found[2] not in os.environ:
            raise ValueError(f"{key}: the variable {found[2]} is not set")
        return found[0][1:] if found[1] else os.environ[found[2]]

    if isinstance(value, dict):
        return {name: _with_variables(value[name], f"{key}.{name}".lstrip(".")) for name in value}
    if isinstance(value, list):
        return [_with_variables(item, key) for item in value]
    return _VARIABLE.sub(replacement, value) if isinstance(value, str) else value


def _lookalike(message: str, text: str) -> str:
    line = re.search(r"at line (\d+)", message)
    content = text.split("\n")[int(line[1]) - 1] if line else ""
    if content.startswith("```"):
        return "; that line is a Markdown fence, so take it out"
    found = _LOOKALIKE.search(content)
    return f"; that line has {found[0]!r}, where TOML takes a plain quote or space" if found else ""


def _first_fault(error: ValidationError, model: type[BaseModel]) -> str:
    first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    place = first["loc"]
    key = "".join(f"[{part + 1}]" if type(part) is int else f".{part}" for part in place)
    key = key.removeprefix(".").removesuffix(".[key]")
    if key == "version":
        return "version: the file must begin with `version = 1`"
    if first.get("ctx", {}).get("pattern") == NAME_PATTERN:
        return f"{key}: a {NAME_RULE}"
    if first["type"] == "extra_forbidden":
        return f"{key}: there is no such key; use {', '.join(_keys_at(model, place[:-1]))}"
    cause = first["msg"].removeprefix("Value error, ")
    return f"{key}: {cause}" if key else cause


def _keys_at(model: type[BaseModel], place: Sequence[int | str]) -> list[str]:
    """List the keys allowed at an error's location, where each nested table takes two parts."""
    for part in place[::2]:
        model = next(_models_in(model.model_fields[str(part)].annotation), model)
    return list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)
