"""A mapping's rules, applied to one record at a time. A bad record raises `KeyError`."""

import re

ABSENT = object()


def events_of(record, nodes, edges):
    events = []
    for rule in [*nodes, *edges]:
        each = rule.get("each")
        items = _field({"": record}, each) if each else None
        items = items if isinstance(items, list) else [] if items in (None, ABSENT) else [items]
        for scope in [{"": record, each: item} for item in items] if each else [{"": record}]:
            if all(
                _passes(_field(scope, name), test) for name, test in rule.get("when", {}).items()
            ):
                events.append(_event(rule, scope))
    return events


def _field(scope, name):
    if name in scope:
        return scope[name]
    if name in scope[""]:
        return scope[""][name]
    parent, _, key = name.rpartition(".")
    found = _field(scope, parent) if parent else None
    return found.get(key, ABSENT) if isinstance(found, dict) else ABSENT


def _text(value):
    if isinstance(value, list | dict):
        raise KeyError("not one value")
    return (
        None if value in (None, ABSENT) else value if isinstance(value, str) else str(value).lower()
    )


def _passes(value, test):
    if isinstance(test, list):
        return _text(value) in map(_text, test)
    if "present" in test:
        return (value not in (None, ABSENT)) == test["present"]
    if value in (None, ABSENT) or isinstance(value, dict):
        return False
    if type(value) not in (int, float):
        raise KeyError("no number")
    return value > test["above"]


def _rendered(template, scope):
    texts = {name: _text(_field(scope, name)) for name in re.findall(r"\{(.*?)\}", template)}
    return None if None in texts.values() else re.sub(r"\{(.*?)\}", lambda m: texts[m[1]], template)


def _event(rule, scope):
    event = {"op": "merge"} if "node" in rule else {}
    for role in {"node", "src", "dst", "id", "type"} & rule.keys():
        event[role] = _rendered(rule[role], scope)
        if event[role] is None:
            raise KeyError(role)
        for name in re.findall(r"\{(.*?)\}", rule[role]) if role in ("node", "src", "dst") else ():
            if _text(_field(scope, name)) in (
                "",
                "NULL",
                "null",
                r"\N",
                "NaN",
                "nan",
                "N/A",
                "n/a",
            ):
                raise KeyError("no value")
    props = {}
    for name, source in rule.get("props", {}).items():
        if isinstance(source, str) and re.fullmatch(r"\{[^{}]*\}", source):
            value = _field(scope, source[1:-1])
        else:
            value = _rendered(source, scope) if isinstance(source, str) else source
            value = ABSENT if value is None else value
        if value is not ABSENT and not isinstance(value, dict):
            props[name] = value
    fixed = {key: rule[key] for key in ("labels", "src_labels") if key in rule}
    return event | fixed | ({"props": props} if props else {})
