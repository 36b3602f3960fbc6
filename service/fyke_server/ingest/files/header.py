"""Find a table's columns by name, and decide what each is for.

Headings may follow Neo4j's import tool (`:START_ID(Person)`, `age:int`) or Gremlin's CSV format
(`~from`, `dist:int`).
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, get_args

from fyke_server.ingest.errors import MappingError, excerpt
from fyke_server.ingest.mapping.rules import LABEL_GAP, CompiledRule, compile_rules, field_template
from fyke_server.ingest.mapping.schema import Kind, Mapping, Part, Role, Template

_GREMLIN: dict[str, Role] = {"~id": "id", "~from": "src", "~to": "dst", "~label": "type"}
_GREMLIN_NODES: dict[str, Role] = {"~id": "node", "~label": "labels"}
_NEO4J: dict[str, Role] = {"id": "node", "start_id": "src", "end_id": "dst"}
_NEO4J |= {"type": "type", "label": "labels"}
_KINDS = {
    **dict.fromkeys(("int", "long", "short", "byte"), "int"),
    **dict.fromkeys(("float", "double"), "float"),
    **dict.fromkeys(("bool", "boolean"), "bool"),
    **dict.fromkeys(("string", "char", "point", "duration", "date", "time"), "string"),
    **dict.fromkeys(("datetime", "localtime", "localdatetime"), "string"),
}
# It is tried at each colon, so what may follow one is bounded.
_TYPED = re.compile(r"(.*?):(\w++)(?:\(([^)]{0,255}+)\))?(\[\])?(\{.{0,255}\})?")
_EDGE_ROLES: tuple[Role, ...] = ("src", "dst", "id", "type", "ts", "op")
_NODE_ROLES: tuple[Role, ...] = ("node", "labels", "ts", "op")


class _Heading(NamedTuple):
    text: str
    name: str
    kind: Kind | None = None
    role: Role | None = None
    id_space: str | None = None
    labels: Sequence[str] = ()


class Header:
    """A table's column headings, numbered from 0. Its methods raise `MappingError`."""

    def __init__(self, cells: Sequence[str], mapping: Mapping) -> None:
        gremlin = _GREMLIN if "~from" in map(str.lower, cells) else _GREMLIN_NODES
        self._headings = [
            _parse(cell or f"column{at}", gremlin) for at, cell in enumerate(cells, 1)
        ]
        self.mapping = mapping
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._near: dict[str, list[int]] = defaultdict(list)
        self._declared: dict[Role, list[int]] = defaultdict(list)
        for at, heading in enumerate(self._headings):
            for name in {heading.text, heading.name}:
                self._exact[name].append(at)
                self._near[_folded(name)].append(at)
            self._near[str(at + 1)] = self._near[str(at + 1)] or [at]
            if heading.role:
                self._declared[heading.role].append(at)
        self.names = [heading.name or heading.text for heading in self._headings]
        self.escapes = any(heading.role and heading.text[0] == "~" for heading in self._headings)
        # Both import formats take a column without a type as text.
        self.default_kind = "string" if self._declared and not mapping.rules else None
        self.kinds = dict.fromkeys(self._near.get("id", ()), "string")
        if not mapping.rules:
            self.kinds |= {at: head.kind for at, head in enumerate(self._headings) if head.kind}
        self.kinds |= {at: kind for name, kind in mapping.cast.items() for at in self.find(name)}

    def find(self, name: str) -> list[int]:
        """Return the columns of that name, or else of nearly that name, or else of that number."""
        return self._exact.get(name) or self._near.get(_folded(name), [])

    def column(self, name: str, flag: str = "") -> int:
        found, listed = self.find(name), (excerpt(heading.text) for heading in self._headings)
        if not found:
            cause = f"there is no column {name!r} for {flag or 'the mapping'}"
            raise MappingError(f"{cause}; the columns are {', '.join(listed)}")
        if found[1:]:
            example = f"{flag}={found[0] + 1}" if flag else f"{{{found[0] + 1}}}"
            cause = f"several columns are called {name!r}; choose one by number, as in {example}"
            raise MappingError(f"{cause}, or rename them with --header --columns")
        return found[0]

    def fits(self) -> bool:
        """Whether the header has the columns that an edge or a node needs."""
        if not self.mapping.rules:
            return bool(self._roles())
        ends = (rule.role_fields("node", "src", "dst") for rule in compile_rules(self.mapping))
        return all(self.find(name) for names in ends for name in names)

    def rules(self) -> list[CompiledRule]:
        rules = compile_rules(self.mapping) if self.mapping.rules else [self._rule()]
        for name in (name for rule in rules for name in rule.fields()):
            self.column(name)
        return rules

    def _rule(self) -> CompiledRule:
        mapping, roles = self.mapping, self._roles()
        # One set of flags may serve a file of nodes and a file of edges.
        needed = ("labels", "op") if "node" in roles and "src" not in roles else _EDGE_ROLES
        for role in get_args(Role):
            is_wanted = role in mapping.map and (role in needed or not roles)
            if is_wanted or (role in roles and role not in self._declared):
                self.column(mapping.map.get(role, role), f"--map {role}")
        if not roles:
            raise MappingError(
                f"the columns {', '.join(map(excerpt, self.names))} include neither src and dst,"
                " nor node; give --map src=COLUMN --map dst=COLUMN, or --map node=COLUMN"
            )
        # A node has no time of its own, so its `ts` would be lost if it were not a property too.
        # In a table of both, a column that flags call the node may be a property of the edges.
        kept = "ts" if roles.keys() <= set(_NODE_ROLES) else "node" if "node" in mapping.map else ""
        taken = {at for role, columns in roles.items() if role != kept for at in columns}
        props: dict[str, Template | str] = {
            heading.name: field_template(heading.name)
            for at, heading in enumerate(self._headings)
            # Neo4j keeps `name:ID` as a property too.
            if heading.name
            and self.kinds.get(at) != "ignore"
            and (at not in taken or heading.role == "node")
        }
        templates = {role: self._template(role, columns) for role, columns in roles.items()}
        named = [name for name, kind in mapping.cast.items() if kind != "ignore"]
        named += mapping.map.values()
        op, labels = mapping.op or "insert", mapping.constant_labels
        if stated := [label for at in roles.get("node", ()) for label in self._headings[at].labels]:
            labels["labels"] = [*stated, *labels.get("labels", ())]
        optional = frozenset[Role](("id", "type"))
        return CompiledRule(templates, op, labels, props, optional=optional, casts=named)

    def _template(self, role: Role, columns: list[int]) -> Template:
        space = self._headings[columns[0]].id_space
        prefix = self.mapping.prefix_of(role, f"{space}:" if space else "")
        gap = LABEL_GAP if role == "labels" else Part(self.mapping.id_separator or "", False)
        names = (str(at + 1) if self.find(self.names[at])[1:] else self.names[at] for at in columns)
        first, *rest = names
        later = (part for name in rest for part in (gap, Part(name, True)))
        return (*field_template(first, prefix), *later)

    def _roles(self) -> dict[Role, list[int]]:
        """Return the columns of each role, or nothing if they make neither an edge nor a node."""
        mapping = self.mapping
        found: dict[Role, list[int]] = {}
        fixed = {"type": mapping.type, "id": mapping.parallel, "op": mapping.op}
        for role in get_args(Role):
            goes_by_name = not self._declared or role in ("id", "type", "ts")
            columns = self._declared.get(role) or (self.find(role) if goes_by_name else [])
            if role in mapping.map or fixed.get(role):
                columns = self.find(mapping.map[role]) if role in mapping.map else []
            found |= {role: columns} if columns else {}
        has_ends = {"src", "dst"} <= found.keys()
        ends_mapped = bool({"src", "dst"} & mapping.map.keys())
        has_node_column = [*found.values()].count(found.get("node", [])) == 1
        if has_ends and has_node_column and ends_mapped == ("node" in mapping.map):
            return found  # Each row fills in either its node or its ends.
        if "node" in found and not (has_ends and ends_mapped):
            return {role: found[role] for role in _NODE_ROLES if role in found}
        changes = "op" in found or mapping.op in ("update", "delete")
        if has_ends or ("id" in found and changes and not ends_mapped):
            return {role: found[role] for role in _EDGE_ROLES if role in found}
        return {}


def _parse(text: str, gremlin: dict[str, Role]) -> _Heading:
    if role := gremlin.get(text.lower()):
        return _Heading(text, "", role=role)
    if typed := _TYPED.fullmatch(text):
        name, word, id_space, brackets, options = typed.groups("")
        if role := _NEO4J.get(word.lower()):
            labels = re.findall(r"""(?i)[{,] *label *: *['"]?([^,}'"]*[^,}'" ])""", options)
            return _Heading(text, name, "string", role, id_space, labels)
        if word.lower() == "ignore":
            return _Heading(text, name, "ignore")
        if name and (kind := _KINDS.get(word.lower())):
            return _Heading(text, name, kind + brackets)
    return _Heading(text, text)


def _folded(name: str) -> str:
    return "_".join(name.casefold().split())
