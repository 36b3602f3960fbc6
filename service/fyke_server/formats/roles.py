"""Decide what each column is for, from its heading and the mapping.

Headings may follow Neo4j's import tool (`:START_ID(Person)`, `age:int`) or Gremlin's CSV format
(`~from`, `dist:int`).
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

from fyke_server.formats.errors import MappingError, excerpt
from fyke_server.formats.mapped.recipes import recipes_of
from fyke_server.formats.mapping import Kind, Mapping, Role

_GREMLIN: dict[str, Role] = {"~id": "id", "~from": "src", "~to": "dst", "~label": "type"}
_GREMLIN_NODES: dict[str, Role] = {"~id": "node", "~label": "labels"}
_NEO4J: dict[str, Role] = {
    "id": "node",
    "start_id": "src",
    "end_id": "dst",
    "type": "type",
    "label": "labels",
}
_KINDS = {
    **dict.fromkeys(("int", "long", "short", "byte"), "int"),
    **dict.fromkeys(("float", "double"), "float"),
    **dict.fromkeys(("bool", "boolean"), "bool"),
    **dict.fromkeys(("string", "char", "point", "duration", "date", "time"), "string"),
    **dict.fromkeys(("datetime", "localtime", "localdatetime"), "string"),
}
# It is tried at each colon, so what may follow one is bounded.
_TYPED = re.compile(r"(.*?):(\w++)(?:\(([^)]{0,255}+)\))?(\[\])?(?:\{.{0,255}\})?")

_EDGE_ROLES: tuple[Role, ...] = ("src", "dst", "id", "type", "ts", "op")
_NODE_ROLES: tuple[Role, ...] = ("node", "labels", "ts", "op")


class Heading(NamedTuple):
    text: str
    name: str
    kind: Kind | None = None
    role: Role | None = None
    id_space: str | None = None


class Property(NamedTuple):
    name: str
    column: int
    kind: Kind | None  # None leaves it to the cells.
    is_declared: bool = False  # Its heading gives its kind.
    of_node: bool | None = None  # In a table of both, whether only nodes have it, or only edges.


@dataclass(frozen=True)
class Plan:
    """Columns are numbered from 0."""

    names: Sequence[str]
    roles: dict[Role, int]
    prefixes: dict[str, str]
    properties: Sequence[Property]
    labels: dict[str, list[str]]  # Those that every event gets, by its field.
    noun: str = "column"
    parts: dict[Role, list[int]] = field(default_factory=dict)  # Of roles with several columns.
    escapes: bool = False  # Whether `\;` is a semicolon.


def is_header(cells: Sequence[str], mapping: Mapping) -> bool:
    """Whether these cells name the columns that an edge or a node needs."""
    if mapping.rules:
        return not missing_columns(cells, mapping, "node", "src", "dst")
    return bool(_roles(_headings(cells), mapping))


def has_column(cells: Sequence[str], name: str) -> bool:
    return bool(_find(_headings(cells), name))


def find_column(cells: Sequence[str], name: str) -> int | None:
    """Raises `MappingError` if several have that name."""
    found = _find(_headings(cells), name)
    if len(found) > 1:
        raise MappingError(
            f"several columns are called {name!r}; choose one by number, as in {{{found[0] + 1}}}"
        )
    return found[0] if found else None


def columns_by_name(cells: Sequence[str]) -> dict[str, int]:
    """What `find_column` gives for each name that exactly one column has as it is written."""
    found: dict[str, set[int]] = {}
    for column, heading in enumerate(_headings(cells)):
        for name in filter(None, (heading.text, heading.name)):
            found.setdefault(name, set()).add(column)
    return {name: columns.pop() for name, columns in found.items() if len(columns) == 1}


def plain_headings(cells: Sequence[str]) -> list[str]:
    return [heading.name or heading.text for heading in _headings(cells)]


def missing_columns(cells: Sequence[str], mapping: Mapping, *roles: Role) -> str | None:
    """Say which column the rules name in vain: for one of these roles, or else for anything."""
    headings = _headings(cells)
    for recipe in recipes_of(mapping):
        for name in recipe.role_fields(*roles) if roles else recipe.fields():
            if not _find(headings, name):
                return f"there is no column {name!r} for the mapping; they are {_listed(cells)}"
    return None


def plan_columns(cells: Sequence[str], mapping: Mapping) -> Plan:
    """Raises `MappingError`."""
    headings = _headings(cells)
    roles = _roles(headings, mapping)
    if not roles:
        raise MappingError(explain_missing_roles(cells, mapping))
    for role, name in mapping.map.items():
        # One set of flags may serve a file of nodes and a file of edges.
        needed = (
            role in _EDGE_ROLES
            if "src" in roles or "node" not in roles
            else role in ("labels", "op")
        )
        if needed and role not in roles:
            raise MappingError(_no_such_column(role, name, cells))
    for role, column in roles.items():
        wanted = mapping.map.get(role, "" if headings[column].role else role)
        if len(_find(headings, wanted)) > 1:
            raise MappingError(
                f"several columns are called {wanted!r}; choose one by its number,"
                f" as in --map {role}={column + 1}"
            )
    spaces = {role: headings[column].id_space for role, column in roles.items()}
    prefixes = {str(role): f"{space}:" for role, space in spaces.items() if space}
    prefixes.update(mapping.prefix.items())
    declared = {
        role: [column for column, heading in enumerate(headings) if heading.role == role]
        for role in ("node", "src", "dst", "labels")
        if role in roles and role not in mapping.map
    }
    return Plan(
        plain_headings(cells),
        roles,
        prefixes,
        _properties(headings, roles, mapping),
        mapping.constant_labels,
        parts={role: columns for role, columns in declared.items() if len(columns) > 1},
        escapes=any(heading.role and heading.text.startswith("~") for heading in headings),
    )


def explain_missing_roles(cells: Sequence[str], mapping: Mapping) -> str:
    if mapping.rules and (missing := missing_columns(cells, mapping)):
        return missing
    headings = _headings(cells)
    for role, name in mapping.map.items():
        if role in ("src", "dst", "node") and not _find(headings, name):
            return _no_such_column(role, name, cells)
    return (
        f"the columns {_listed(cells)} include neither src and dst, nor node; say which they are"
        " with --map src=COLUMN --map dst=COLUMN, or --map node=COLUMN"
    )


def _no_such_column(role: str, name: str, cells: Sequence[str]) -> str:
    return f"there is no column {name!r} for --map {role}; the columns are {_listed(cells)}"


def _listed(cells: Sequence[str]) -> str:
    return ", ".join(map(excerpt, cells))


def _headings(cells: Sequence[str]) -> list[Heading]:
    gremlin = _GREMLIN if "~from" in map(str.lower, cells) else _GREMLIN_NODES
    return [_heading(cell or f"column{place}", gremlin) for place, cell in enumerate(cells, 1)]


def _heading(text: str, gremlin: dict[str, Role]) -> Heading:
    if role := gremlin.get(text.lower()):
        return Heading(text, "", role=role)
    if typed := _TYPED.fullmatch(text):
        name, word, id_space, brackets = typed.groups("")
        if role := _NEO4J.get(word.lower()):
            return Heading(text, name, "string", role, id_space)
        if word.lower() == "ignore":
            return Heading(text, name, "ignore")
        if name and (kind := _KINDS.get(word.lower())):
            return Heading(text, name, kind + brackets)
    return Heading(text, text)


def _find(headings: Sequence[Heading], wanted: str) -> list[int]:
    """The columns of that name, or else of nearly that name, or else of that number."""
    if not wanted:
        return []
    names = list(enumerate((heading.text, heading.name) for heading in headings))
    return (
        [column for column, own in names if wanted in own]
        or [column for column, own in names if _folded(wanted) in map(_folded, own)]
        or [column for column, _ in names if wanted == str(column + 1)]
    )


def _folded(name: str) -> str:
    return "_".join(name.casefold().split())


def _roles(headings: Sequence[Heading], mapping: Mapping) -> dict[Role, int]:
    """Each role's column, or nothing if they make neither an edge nor a node."""
    declared = {heading.role: column for column, heading in enumerate(headings) if heading.role}
    constant = {"type": mapping.type, "id": mapping.parallel, "op": mapping.op}
    found: dict[Role, int] = {}
    for role in get_args(Role):
        if role in mapping.map:
            columns = _find(headings, mapping.map[role])
        elif constant.get(role):
            columns = []
        elif role in declared:
            columns = [declared[role]]
        elif declared and role not in ("id", "type", "ts"):
            columns = []
        else:
            columns = _find(headings, role)
        if columns:
            found[role] = columns[0]

    has_ends = "src" in found and "dst" in found
    ends_mapped = "src" in mapping.map or "dst" in mapping.map
    is_own = "node" in found and list(found.values()).count(found["node"]) == 1
    if has_ends and is_own and ends_mapped == ("node" in mapping.map):
        return found  # Each row fills in either its node or its ends.
    if "node" in found and not (has_ends and ends_mapped):
        return {role: found[role] for role in _NODE_ROLES if role in found}
    changes = "op" in found or mapping.op in ("update", "delete")
    if has_ends or ("id" in found and changes and not ends_mapped):
        return {role: found[role] for role in _EDGE_ROLES if role in found}
    return {}


def _properties(
    headings: Sequence[Heading], roles: dict[Role, int], mapping: Mapping
) -> list[Property]:
    casts = {at: kind for name, kind in mapping.cast.items() for at in _find(headings, name)}
    taken = set(roles.values())
    # A node has no time of its own, so its `ts` would be lost if it were not a property too.
    owners = {roles["ts"]: True} if {"node", "ts"} <= set(roles) else {}
    if "node" in mapping.map and {"node", "src"} <= set(roles):
        owners[roles["node"]] = False  # These flags may be meant for a file of nodes too.
    # Both import formats take a column without a type as text.
    default: Kind | None = "string" if any(heading.role for heading in headings) else None
    properties: dict[str, Property] = {}
    for column, heading in enumerate(headings):
        is_id = _folded(heading.name) == "id"
        declared = casts.get(column) or heading.kind or ("string" if is_id else None)
        is_kept = heading.role == "node" or column in owners  # Neo4j keeps `name:ID` too.
        if declared == "ignore" or not heading.name or (column in taken and not is_kept):
            continue
        if heading.name in properties:
            raise MappingError(
                f"several columns are called {heading.name!r}; rename them with --header --columns"
            )
        properties[heading.name] = Property(
            heading.name, column, declared or default, bool(declared), owners.get(column)
        )
    return list(properties.values())
