"""Read a mapping from TOML: keys for every file, then a table for each pattern of file names."""

from typing import Literal

from pydantic import ConfigDict

from fyke_server.formats.errors import InputError
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.toml import read_toml


class MappingFile(Mapping):
    """How fyke turns records into events."""

    model_config = ConfigDict(strict=True)

    version: Literal[1]
    files: dict[str, Mapping] = {}  # noqa: RUF012


def read_mapping(path: str) -> list[tuple[str, Mapping]]:
    file = read_toml(path, MappingFile)
    places = {f"files.{pattern}.": file.overlaid(own) for pattern, own in file.files.items()}
    for place, mapping in (places or {"": file}).items():
        if conflict := mapping.conflict():
            raise InputError(path, None, place + conflict)
    return [("*", file), *file.files.items()]
