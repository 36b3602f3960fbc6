"""Write the JSON Schemas of the mapping and configuration files into `docs/`."""

import json
from pathlib import Path

from fyke_server.config.file import ConfigFile
from fyke_server.ingest.mapping.schema import MappingFile

SCHEMAS = {"mapping.schema.json": MappingFile, "config.schema.json": ConfigFile}


def schema_text(name: str) -> str:
    return json.dumps(SCHEMAS[name].model_json_schema(), indent=1) + "\n"


if __name__ == "__main__":
    for name in SCHEMAS:
        (Path(__file__).parents[1] / "docs" / name).write_text(schema_text(name))
