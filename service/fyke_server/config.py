"""Read the operator's file of sinks and queries. A message names a key, and quotes no secret."""

import base64
import binascii
import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import httpx
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from fyke import Definition, QueryError
from fyke_server.errors import ServeError
from fyke_server.settings import Sink

NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$"
NAME_RULE = "name has up to 128 of A-Z, a-z, 0-9, _, . and -, and starts with no . or -"

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_][A-Za-z0-9_]*)\}")
_SECRET_PREFIX = "whsec_"
_LEAST_KEY_BYTES, _MOST_KEY_BYTES = 24, 64  # As Standard Webhooks asks.
_Name = Annotated[str, Field(pattern=NAME_PATTERN)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Sink(_Table):
    url: str | None = None
    secret: tuple[bytes, ...] = ()
    topic: str | None = Field(default=None, pattern=r"^[A-Za-z0-9._-]{1,249}$")
    on: Literal["change", "enter"] = "change"
    since: int | Literal["now"] | None = None

    @field_validator("url")
    @classmethod
    def _check_url(cls, text: str) -> str:
        try:
            url = httpx.URL(text)
            if url.scheme in ("http", "https") and url.host and (url.port or 0) < 1 << 16:
                return text
        except (httpx.InvalidURL, ValueError):
            pass
        raise ValueError("it must be an http:// or https:// URL, with a valid host and port")

    @field_validator("secret", mode="before")
    @classmethod
    def _read_keys(cls, given: object) -> list[bytes]:
        return [_key_of(secret) for secret in (given if isinstance(given, list) else [given])]

    @field_validator("since", mode="before")
    @classmethod
    def _read_time(cls, given: object) -> object:
        if given == "now" or type(given) is int:
            return given
        try:
            moment = given if isinstance(given, date) else datetime.fromisoformat(str(given))
        except ValueError:
            raise ValueError('it must be "now", Unix milliseconds or an ISO 8601 time') from None
        moment = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
        return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.url is None) == (self.topic is None):
            raise ValueError("give either a url or a topic")
        if bool(self.secret) != (self.url is not None):
            raise ValueError("a url and a secret go together")
        return self


class _File(_Table):
    version: Literal[1]
    sinks: dict[_Name, _Sink] = {}
    queries: dict[_Name, dict[str, Any]] = {}


@dataclass(frozen=True)
class Config:
    sinks: tuple[Sink, ...] = ()
    queries: Mapping[str, Definition] = field(default_factory=dict)


def read_config(path: Path) -> Config:
    try:
        file = _File.model_validate(with_variables(tomllib.loads(_text_of(path)), ""))
        sinks = tuple(_sink(name, sink) for name, sink in file.sinks.items())
        queries = {name: _definition(name, own, file) for name, own in file.queries.items()}
    except OSError as error:
        raise ServeError(f"cannot read {path}: {error.strerror}") from None
    except ValidationError as error:
        raise ServeError(f"{path}: {_first_fault(error)}") from None
    except (ValueError, RecursionError) as error:
        raise ServeError(f"{path}: {error}") from None
    return Config(sinks, queries)


def _text_of(path: Path) -> str:
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return re.sub(r"\r\n?", "\n", data.decode("utf-16" if is_wide else "utf-8-sig"))
    except UnicodeError:
        raise ValueError("the file is not UTF-8; save it as that") from None


def with_variables(value: Any, key: str) -> Any:
    """Put in each `${VARIABLE}`. `$${` stands for `${` itself."""

    def replacement(found: re.Match[str]) -> str:
        if not found[1] and found[2] not in os.environ:
            raise ValueError(f"{key}: the variable {found[2]} is not set")
        return found[0][1:] if found[1] else os.environ[found[2]]

    if isinstance(value, dict):
        return {
            name: with_variables(own, f"{key}.{name}".lstrip(".")) for name, own in value.items()
        }
    if isinstance(value, list):
        return [with_variables(item, key) for item in value]
    return _VARIABLE.sub(replacement, value) if isinstance(value, str) else value


def _key_of(secret: object) -> bytes:
    try:
        key = base64.b64decode(str(secret).strip().removeprefix(_SECRET_PREFIX), validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if not _LEAST_KEY_BYTES <= len(key) <= _MOST_KEY_BYTES:
        raise ValueError(
            f"it must be {_SECRET_PREFIX} and {_LEAST_KEY_BYTES} to {_MOST_KEY_BYTES} random "
            f"bytes in base64; make one with: echo {_SECRET_PREFIX}$(openssl rand -base64 32)"
        )
    return key


def _sink(name: str, given: _Sink) -> Sink:
    fields = given.model_dump(include={"url", "topic", "since"})
    return Sink(name=name, keys=given.secret, on_enter=given.on == "enter", **fields)


def _definition(name: str, fields: dict[str, Any], file: _File) -> Definition:
    try:
        definition = Definition.of(fields)
    except QueryError as error:
        raise ValueError(f"queries.{name}: {error}") from None
    if unknown := [sink for sink in definition.sinks if sink not in file.sinks]:
        raise ValueError(f"queries.{name}.sinks: the file has no sink {unknown[0]!r}")
    return definition


def _first_fault(error: ValidationError) -> str:
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = [str(part) for part in first["loc"]]
    if place == ["version"]:
        return "version: the file must begin with `version = 1`"
    if place[-1] == "[key]":
        return f"{'.'.join(place[:-1])}: a {NAME_RULE}"
    if first["type"] == "extra_forbidden":
        known = ", ".join((_Sink if len(place) > 1 else _File).model_fields)
        return f"{'.'.join(place)}: there is no such key; use {known}"
    return f"{'.'.join(place)}: {first['msg'].removeprefix('Value error, ')}"
