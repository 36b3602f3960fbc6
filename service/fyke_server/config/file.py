"""Read the operator's file of sources, mappings, sinks and queries."""

import base64
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import Annotated, Literal, Self

import httpx
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SkipValidation,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fyke import QueryError
from fyke.spans import milliseconds
from fyke_server.config.settings import GraphChoice, Sink
from fyke_server.definition import Definition
from fyke_server.errors import ServeError
from fyke_server.ingest.errors import InputError, MappingError
from fyke_server.ingest.mapping.schema import Mapping, Mappings, read_mapping
from fyke_server.ingest.toml import read_toml
from fyke_server.names import DEFAULT_GRAPH, GRAPH_RULE, NAME_PATTERN, TOPIC_PATTERN, is_graph_name

_SECRET_PREFIX = "whsec_"
_LEAST_KEY_BYTES, _MOST_KEY_BYTES = 24, 64  # As Standard Webhooks asks.
_Name = Annotated[str, Field(pattern=NAME_PATTERN)]
_Topic = Annotated[str, Field(pattern=TOPIC_PATTERN)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Sink(_Table):
    url: str | None = None
    secret: tuple[bytes, ...] = ()
    topic: _Topic | None = None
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

    @field_validator("secret", mode="before", json_schema_input_type=str | list[str])
    @classmethod
    def _read_keys(cls, given: object) -> list[bytes]:
        return [_key_of(secret) for secret in (given if isinstance(given, list) else [given])]

    @field_validator("since", mode="before", json_schema_input_type=int | str)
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


class _Source(_Table):
    topics: list[_Topic] = Field(min_length=1)
    mapping: _Name | None = Field(default=None, description="Without one, records are events.")
    graph: str | None = Field(default=None, description="The graph that all its records go to.")
    graph_field: str | None = Field(
        default=None, min_length=1, description="The field that names each record's graph."
    )
    lateness: int | None = Field(
        default=None, description="How long to hold records back, to apply them in time order."
    )

    @field_validator("lateness", mode="before", json_schema_input_type=str)
    @classmethod
    def _read_lateness(cls, given: object) -> int:
        if not isinstance(given, str):
            raise ValueError('it must be a length of time with its unit, such as "5m"')
        return milliseconds(given)

    @model_validator(mode="after")
    def _check_graph(self) -> Self:
        if self.graph is not None and self.graph_field is not None:
            raise ValueError("give either a graph or a graph_field")
        if self.graph is not None and not is_graph_name(self.graph):
            raise ValueError(f"a graph's {GRAPH_RULE}")
        return self

    def choice(self) -> GraphChoice:
        return GraphChoice(self.graph_field, self.graph or DEFAULT_GRAPH)


def _from_file(given: object, info: ValidationInfo) -> object:
    """Load a mapping that is given as a path, relative to the configuration's own folder."""
    if not isinstance(given, str):
        return given
    assert info.context, "it holds that folder"
    try:
        return Mappings(read_mapping(str(info.context / given))).for_topics() or {}
    except OSError as error:
        raise ValueError(f"cannot read {error.filename}: {error.strerror}") from None
    except (InputError, MappingError) as error:
        raise ValueError(str(error)) from None


_Mapping = Annotated[Mapping, BeforeValidator(_from_file, json_schema_input_type=Mapping | str)]


class ConfigFile(_Table):
    """What `fyke serve --config` reads."""

    version: Literal[1]
    kafka: str | None = Field(default=None, description="The brokers, unless --kafka is given.")
    sources: dict[_Name, _Source] = {}
    mappings: dict[_Name, _Mapping] = {}
    sinks: dict[_Name, _Sink] = {}
    queries: dict[_Name, SkipValidation[Definition]] = {}  # `_definition` checks these.


@dataclass(frozen=True)
class Config:
    """A checked configuration. `topics` has the name of each topic's mapping, or None."""

    kafka: str | None = None
    topics: dict[str, str | None] = field(default_factory=dict)
    mappings: dict[str, Mapping] = field(default_factory=dict)
    sinks: tuple[Sink, ...] = ()
    queries: dict[str, Definition] = field(default_factory=dict)
    routed_topics: dict[str, GraphChoice] = field(default_factory=dict)
    late_topics: dict[str, int] = field(default_factory=dict)


def read_config(path: Path) -> Config:
    try:
        file = read_toml(str(path), ConfigFile, path.parent)
        for name, mapping in file.mappings.items():
            if conflict := mapping.conflict():
                raise ValueError(f"mappings.{name}.{conflict}")
        sinks = tuple(_sink(name, sink) for name, sink in file.sinks.items())
        queries = {name: _definition(name, fields, file) for name, fields in file.queries.items()}
        sources = _sources_by_topic(file).items()
        topics = {topic: source.mapping for topic, source in sources}
        choices = {topic: source.choice() for topic, source in sources}
        routed = {topic: choice for topic, choice in choices.items() if choice != GraphChoice()}
        late = {topic: source.lateness for topic, source in sources if source.lateness}
        return Config(file.kafka, topics, file.mappings, sinks, queries, routed, late)
    except OSError as error:
        raise ServeError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise ServeError(str(error)) from None
    except ValueError as error:
        raise ServeError(f"{path}: {error}") from None


def _sources_by_topic(file: ConfigFile) -> dict[str, _Source]:
    sources: dict[str, _Source] = {}
    for name, source in file.sources.items():
        if source.mapping and source.mapping not in file.mappings:
            raise ValueError(f"sources.{name}.mapping: the file has no mapping {source.mapping!r}")
        for topic in source.topics:
            first = sources.setdefault(topic, source)
            if len({(one.mapping, one.choice(), one.lateness) for one in (first, source)}) > 1:
                raise ValueError(f"sources.{name}.topics: another source reads {topic!r} too")
    return sources


def _key_of(secret: object) -> bytes:
    try:
        key = base64.b64decode(str(secret).strip().removeprefix(_SECRET_PREFIX), validate=True)
    except ValueError:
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


def _definition(name: str, fields: object, file: ConfigFile) -> Definition:
    if not isinstance(fields, dict):
        raise ValueError(f"queries.{name}: it must be a table, with the text under `query`")
    try:
        definition = Definition.of(fields)
    except QueryError as error:
        raise ValueError(f"queries.{name}: {error}") from None
    if unknown := [sink for sink in definition.sinks if sink not in file.sinks]:
        raise ValueError(f"queries.{name}.sinks: the file has no sink {unknown[0]!r}")
    return definition
