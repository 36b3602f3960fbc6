"""A mapping's rules, or else its flags, in the one form that `writing` takes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field

from fyke_server.formats.mapping import Mapping, Operation, Role
from fyke_server.formats.rules import (
    EdgeRule,
    NodeRule,
    Part,
    Template,
    Test,
    fields_of,
    is_constant,
    parse_template,
)

LABEL_GAP = Part("", False)  # Ends each label in the template of a node's labels.


@dataclass(frozen=True)
class Recipe:
    """How to make one node or edge. A property that is no template is a constant, as JSON."""

    roles: dict[Role, Template]
    op: Operation
    labels: dict[str, list[str]] = field(default_factory=dict)  # By the event's field.
    props: dict[str, Template | str] = field(default_factory=dict)
    takes_the_rest: bool = False  # Each field that has no role becomes a property.
    optional: frozenset[Role] = frozenset()  # Roles whose fields a record may lack.
    when: dict[str, Test] = field(default_factory=dict)
    each: str | None = None
    table: str | None = None
    mark: str = ""  # Tells its ids under `parallel` from those of the other recipes.

    @property
    def of_node(self) -> bool:
        return "node" in self.roles

    def role_fields(self, *roles: Role) -> list[str]:
        """The fields that these roles read, or that any does."""
        chosen = (self.roles.get(role, ()) for role in roles or self.roles)
        return [name for template in chosen for name in fields_of(template)]

    def fields(self) -> Iterator[str]:
        """Every field that it names."""
        yield from self.role_fields()
        yield from self.when
        yield from filter(None, [self.each])
        for value in self.props.values():
            yield from () if isinstance(value, str) else fields_of(value)


def recipes_of(mapping: Mapping) -> list[Recipe]:
    marks = [""] * (len(mapping.nodes) + 1) + [f"/{at}" for at in range(2, len(mapping.edges) + 1)]
    return list(map(_of_rule, mapping.rules, marks)) or [_of_flags(mapping)]


def field_template(name: str, prefix: str = "") -> Template:
    return (Part(prefix, False), Part(name, True)) if prefix else (Part(name, True),)


def _of_rule(rule: NodeRule | EdgeRule, mark: str) -> Recipe:
    texts: dict[Role, str | None] = {"ts": rule.ts, "op": rule.op}
    varying: Template = ()
    if isinstance(rule, NodeRule):
        texts["node"] = rule.node
        for label in rule.labels:
            varying += () if is_constant(label) else (*parse_template(label), LABEL_GAP)
        constants = (parse_template(label) for label in rule.labels if is_constant(label))
        labels = {"labels": ["".join(part.text for part in parts) for parts in constants]}
    else:
        texts |= {"src": rule.src, "dst": rule.dst, "id": rule.id, "type": rule.type}
        labels = {"src_labels": rule.src_labels, "dst_labels": rule.dst_labels}
    props: dict[str, Template | str] = {}
    if isinstance(rule.props, list):
        props |= {name: field_template(name) for name in rule.props}
    elif isinstance(rule.props, dict):
        for name, value in rule.props.items():
            is_template = isinstance(value, str) and value
            props[name] = parse_template(str(value)) if is_template else json.dumps(value)
    roles = {role: parse_template(text) for role, text in texts.items() if text}
    return Recipe(
        roles | {"labels": varying} if varying else roles,
        op="merge" if isinstance(rule, NodeRule) else "insert",
        labels=labels,
        props=props,
        takes_the_rest=rule.props == "*",
        when=rule.when,
        each=rule.each,
        table=rule.table,
        mark=mark,
    )


def _of_flags(mapping: Mapping) -> Recipe:
    """As in a table, a field that has the name of a role needs no flag."""
    of_node = "node" in mapping.map and not {"src", "dst"} & set(mapping.map)
    needed: list[Role] = ["node"] if of_node else ["src", "dst"]
    others: list[Role] = ["labels", "ts", "op"] if of_node else ["id", "type", "ts", "op"]
    settled = {"type": mapping.type, "id": mapping.parallel, "op": mapping.op}
    if mapping.format == "debezium":  # These would be columns of the row, which may change.
        settled |= dict.fromkeys(("type", "labels", "op"), True)
    optional = {role for role in others if role not in mapping.map and not settled.get(role)}
    prefixes: dict[str, str] = {**mapping.prefix}  # type: ignore[dict-item]
    roles = {
        role: field_template(mapping.map.get(role, role), prefixes.get(role, ""))
        for role in needed + others
        if role in needed or role in optional or role in mapping.map
    }
    return Recipe(
        roles,
        op=mapping.op or "insert",
        labels=mapping.constant_labels,
        takes_the_rest=True,
        optional=frozenset(optional - ({"id"} if mapping.format == "debezium" else set())),
    )
