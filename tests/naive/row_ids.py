"""Generated ids, one edge at a time and straight from their definition in docs/files.md."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from hashlib import blake2b
from typing import Any

import numpy as np

_NO_VALUE = {"", "NULL", "Null", "null", r"\N", "NaN", "nan", "N/A", "n/a", "NA", "<NA>", "None"}
_NO_VALUE |= {"none", "nil", "-", "--", "\u2014"}


def generated_ids(events: Iterable[dict[str, Any]]) -> list[str]:
    seen: Counter[str] = Counter()
    ids = []
    for event in events:
        content = [event["type"], event["src"], event["dst"], str(event.get("ts", ""))]
        for name, value in sorted(event.get("props", {}).items()):
            if isinstance(value, list) or _as_text(value) not in _NO_VALUE:
                content += [name, _as_text(_respelled(value))]
        text = json.dumps(content, ensure_ascii=False, separators=(",", ":"))
        ids.append(blake2b(f"{text}{seen[text]}".encode(), digest_size=16).hexdigest())
        seen[text] += 1
    return ids


def _respelled(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value.lower() in ("true", "false"):
        return value.lower()
    if re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]*(Z|\+00:00)?)?", value):
        clock = value[11:].removesuffix("Z").removesuffix("+00:00")
        return f"{value[:10]}T{clock.rstrip('0:.')}"
    return value


def _as_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    text = value if isinstance(value, str) else json.dumps(value)
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?", text) and re.search("[.eE]", text):
        return np.format_float_positional(float(text), trim="-")
    return text
