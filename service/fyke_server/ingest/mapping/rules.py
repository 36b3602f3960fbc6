"""Compile a mapping's rules, or else its flags, into the one form that `writing` applies."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, filterfalse

from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.schema import (
    EdgeRule,
    Mapping,
    NodeRule,
    Part,
    Role,
    Template,
    Test,
    fields_of,
    is_constant,
    parse_template,
)

LABEL_GAP = Part("", False)  # Ends each label in the template of a node's labels.


@dataclass(frozen=True)
class CompiledRule:
    """How to make one node or edge of a record.

    A role is a part of the event, such as `src` or `ts`, and has a template. A property is a
    template too, or else a constant as JSON text.
    """

    roles: dict[Role, Template]
    op: str
    labels: dict[str, list[str]] = field(default_factory=dict)  # Constant ones, by event field.
    props: dict[str, Template | str] = field(default_factory=dict)
    takes_the_rest: bool = False  # Each field that has no role becomes a property.
    optional: frozenset[Role] = frozenset()  # Roles whose fields a record may lack.
    when: dict[str, Test] = field(default_factory=dict)
    each: str | None = None
    table: str | None = None
    mark: str = ""  # Under `parallel`, this suffix keeps its ids apart from other rules' ids.
    name: str = ""  # What messages call the rule. A rule made from flags has no name.
    casts: list[str] = field(default_factory=list)  # The fields that only a `cast` names.

    @property
    def of_node(self) -> bool:
        return "node" in self.roles and "src" not in self.roles

    def role_fields(self, *roles: Role) -> list[str]:
        """Return the fields that these roles read, or that all roles read if none is given."""
        chosen = (self.roles.get(role, ()) for role in roles or self.roles)
        return [name for template in chosen for name in fields_of(template)]

    def fields(self) -> list[str]:
        """Return every field that the rule names."""
        values = (value for value in self.props.values() if not isinstance(value, str))
        named = [*self.role_fields(), *self.when, *chain.from_iterable(map(fields_of, values))]
        return named + ([self.each] if self.each else [])

    @cached_property
    def expected(self) -> set[str]:
        """The fields that some record should have."""
        spare = self.role_fields(*self.optional) if self.optional else []
        return {*self.fields()} - {*spare} | {*self.casts}

    def note_use(self, coverage: Coverage, offered: int, taken: int) -> None:
        """Note that the rule applied `taken` times to `offered` records, deletions apart."""
        for name in filterfalse(coverage.has_had, self.expected):
            is_tested = name in self.when or name == self.each
            coverage.note_field(name, offered if is_tested else min(offered, taken), had=False)
        if self.name:
            coverage.note_rule(self.name, offered, made=taken > 0)


def compile_rules(mapping: Mapping) -> list[CompiledRule]:
    nodes = [_of_rule(rule, number) for number, rule in enumerate(mapping.nodes, 1)]
    edges = [_of_rule(rule, number) for number, rule in enumerate(mapping.edges, 1)]
    rules = nodes + edges or [_of_flags(mapping)]
    named = {name for rule in rules for name in rule.fields()}
    casts = [name for name, kind in mapping.cast.items() if kind != "ignore" and name not in named]
    return [rule if rule.table else replace(rule, casts=casts) for rule in rules]


def field_template(name: str, prefix: str = "") -> Template:
    return (Part(prefix, False), Part(name, True)) if prefix else (Part(name, True),)


def _of_rule(rule: NodeRule | EdgeRule, number: int) -> CompiledRule:
    texts: dict[Role, str | None] = {"ts": rule.ts, "op": rule.op}
    op = "merge" if isinstance(rule, NodeRule) else "insert"
    if rule.op and is_constant(rule.op):
        op, texts["op"] = rule.op, None
    varying: Template = ()
    if isinstance(rule, NodeRule):
        texts["node"], place = rule.node, f"nodes[{number}] ({rule.node})"
        for label in rule.labels:
            varying += () if is_constant(label) else (*parse_template(label), LABEL_GAP)
        constants = (parse_template(label) for label in rule.labels if is_constant(label))
        labels = {"labels": ["".join(part.text for part in parts) for parts in constants]}
    else:
        place = f"edges[{number}] ({rule.src} to {rule.dst})"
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
    return CompiledRule(
        roles | {"labels": varying} if varying else roles,
        op=op,
        labels=labels,
        props=props,
        takes_the_rest=rule.props == "*",
        when=rule.when,
        each=rule.each,
        table=rule.table,
        mark=f"/{number}" if number > 1 else "",
        name=place,
    )


def _of_flags(mapping: Mapping) -> CompiledRule:
    """Make the one rule that flags describe. A field that is named after a role needs no flag."""
    of_node = "node" in mapping.map and not {"src", "dst"} & set(mapping.map)
    needed: list[Role] = ["node"] if of_node else ["src", "dst"]
    others: list[Role] = ["labels", "ts", "op"] if of_node else ["id", "type", "ts", "op"]
    fixed = {"type": mapping.type, "id": mapping.parallel, "op": mapping.op}
    if mapping.format == "debezium":  # These are never read from a row, which may change.
        fixed |= dict.fromkeys(("type", "labels", "op"), True)
    optional = {role for role in others if role not in mapping.map and not fixed.get(role)}
    roles = {
        role: field_template(mapping.map.get(role, role), mapping.prefix_of(role))
        for role in needed + others
        if role in needed or role in optional or role in mapping.map
    }
    return CompiledRule(
        roles,
        op=mapping.op or "insert",
        labels=mapping.constant_labels,
        takes_the_rest=True,
        optional=frozenset(optional - ({"id"} if mapping.format == "debezium" else set())),
    )
