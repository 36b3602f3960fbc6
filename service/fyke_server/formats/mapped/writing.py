"""Make the events that recipes ask for, and gather those of each record."""

from collections.abc import Sequence
from itertools import groupby

import polars as pl

from fyke_server.formats.conversion import Converter
from fyke_server.formats.errors import MappingError
from fyke_server.formats.identity import RowIds
from fyke_server.formats.mapped.conditions import passing
from fyke_server.formats.mapped.fields import Fields
from fyke_server.formats.mapped.recipes import LABEL_GAP, Recipe, field_template
from fyke_server.formats.mapping import Mapping, time_unit_of
from fyke_server.formats.roles import Plan, Property
from fyke_server.formats.rules import Template, fields_of
from fyke_server.formats.values import LIST_SEPARATOR, json_text

_DELETION = '"op":"(delete|remove)"'


def write_all(
    recipes: Sequence[Recipe], fields: Fields, places: pl.Series | None, ids: RowIds | None
) -> pl.DataFrame:
    """For each record, its `events` and their latest `ts`. `places` or `ids` give the ids."""
    # A rule that changes edges is as an op column.
    changes = any("op" in own.roles.keys() - own.optional and not own.of_node for own in recipes)
    ids = None if changes and not fields.mapping.parallel else ids
    written, taken, unreadable = [], [], len(fields.faults)
    for recipe in recipes:
        own = fields
        if recipe.each:
            own = own.inside(recipe.each).look_for([recipe.each]).each(recipe.each)
        own = own.look_for(recipe.expected).where(passing(own, recipe.when))
        written += [write(recipe, own, places, ids)] if len(own) else []
        taken.append(len(own))
    if ids:
        written = [
            ids.assign(own.filter(~pl.col("row").is_in(list(fields.faults)))) for own in written
        ]
    rows = by_record(written, len(fields))
    offered = len(fields) - unreadable - int(rows["events"].str.contains(_DELETION).sum())
    for recipe, count in zip(recipes, taken, strict=True):
        recipe.note_use(fields.coverage, offered, count)
    return rows


def write(
    recipe: Recipe, fields: Fields, places: pl.Series | None = None, ids: RowIds | None = None
) -> pl.DataFrame:
    """An event for each entry, with its record's `row`. Bad ones are noted in `fields.faults`."""
    roles = {
        role: template
        for role, template in recipe.roles.items()
        if role not in recipe.optional or not fields.lacks(template[0].text).all()
    }
    may_go_by_id = "id" in roles and ("op" in roles or recipe.op != "insert")
    spared = recipe.optional | ({"src", "dst"} if may_go_by_id else set())
    for role, template in roles.items():
        for name in () if role in spared else fields_of(template):
            fields.refuse(fields.lacks(name), f"the record has no field {name!r} for its {role}")
            if role in ("id", "type"):  # Or the edge would quietly get another identity.
                fields.refuse(fields.text(name).is_null(), f"{fields.noun} {name!r} is empty")
    columns = [
        _labels(template, fields) if role == "labels" else render(template, fields)
        for role, template in roles.items()
    ]
    names = ["+".join(fields_of(template)) or role for role, template in roles.items()]
    properties = []
    for name, source in _properties(recipe, fields).items():
        properties.append(Property(name, len(columns), "json"))
        if recipe.op == "remove" and not isinstance(source, str):  # Only its name matters.
            columns.append(_value("null", fields).set(fields.lacks(name), None))
        else:
            columns.append(_value(source, fields))
        names.append(name)

    numbers = {role: number for number, role in enumerate(roles)}
    plan = Plan(names, numbers, {}, properties, recipe.labels, fields.noun)
    converter = Converter(plan, _settings(recipe, fields), stops=fields.stops, ids=ids)
    try:
        events, faults = converter.convert(columns, _own_places(recipe, fields, places))
    except MappingError as error:
        raise fields.located(error) from None
    for place, cause in faults.items():
        fields.faults.setdefault(fields.rows[place], cause)
    return events.with_columns(row=fields.rows)


def render(template: Template, fields: Fields) -> pl.Series:
    """Null where any of its fields has no value."""
    if len(template) == 1 and template[0].is_field:
        return fields.text(template[0].text)
    parts = [pl.lit(fields.text(text) if is_field else text) for text, is_field in template]
    rendered = fields.rows.to_frame().with_columns(text=pl.concat_str(parts))
    return rendered["text"]


def by_record(written: Sequence[pl.DataFrame], count: int) -> pl.DataFrame:
    """A row for each record: its `events` in order with commas between, and their latest `ts`."""
    whole = [_spread(frame.select("row", events="event", ts="ts"), count) for frame in written]
    if len(whole) == 1:
        return whole[0]
    if not whole:
        return pl.DataFrame(schema={"events": pl.String, "ts": pl.Int64}).clear(count)
    events = [pl.lit(frame["events"]) for frame in whole]
    return pl.select(
        events=pl.concat_str(events, separator=",", ignore_nulls=True).replace("", None),
        ts=pl.max_horizontal(pl.lit(frame["ts"]) for frame in whole),
    )


def step_of(recipes: Sequence[Recipe]) -> pl.Expr:
    """A record's `events` as one step."""
    return as_step(pl.col("events")) if recipes[1:] or recipes[0].each else pl.col("events")


def as_step(events: pl.Expr) -> pl.Expr:
    return pl.concat_str(pl.lit('{"op":"batch","events":['), events, pl.lit("]}"))


def _spread(frame: pl.DataFrame, count: int) -> pl.DataFrame:
    if frame["row"].n_unique() < len(frame):
        frame = frame.group_by("row").agg(pl.col("events").str.join(","), pl.col("ts").max())
    elif len(frame) == count:
        return frame.drop("row")
    rows = pl.DataFrame({"row": pl.int_range(count, eager=True)})
    return rows.join(frame, "row", "left", maintain_order="left").drop("row")


def _properties(recipe: Recipe, fields: Fields) -> dict[str, Template | str]:
    if not recipe.takes_the_rest:
        return recipe.props
    # A node has no time of its own, so its `ts` would be lost if it were not a property too.
    taken = recipe.role_fields(
        *(role for role in recipe.roles if role != "ts" or not recipe.of_node)
    )
    return {
        name: field_template(name)
        for name in fields.names()
        if fields.kind(name) != "ignore" and not any(fields.is_same(name, own) for own in taken)
    }


def _labels(template: Template, fields: Fields) -> pl.Series:
    """A field with no value takes only its own label away."""
    labels = [tuple(parts) for is_gap, parts in groupby(template, LABEL_GAP.__eq__) if not is_gap]
    texts = [fields.listed(own[0].text) if len(own) == 1 else render(own, fields) for own in labels]
    joined = pl.concat_str(map(pl.lit, texts), separator=LIST_SEPARATOR, ignore_nulls=True)
    return pl.select(joined).to_series()


def _value(source: Template | str, fields: Fields) -> pl.Series:
    if isinstance(source, str):
        return pl.repeat(source, len(fields), eager=True)
    if len(source) == 1 and source[0].is_field:
        return fields.value(source[0].text)
    return json_text(render(source, fields))


def _settings(recipe: Recipe, fields: Fields) -> Mapping:
    """A field that is cast to a time keeps its unit when it serves as `ts`."""
    changes: dict[str, object] = {"op": recipe.op}
    for name in recipe.role_fields("ts"):
        if unit := time_unit_of(fields.kind(name)):
            changes |= {"time_unit": unit, "time_format": None}
    return fields.mapping.model_copy(update=changes)


def _own_places(recipe: Recipe, fields: Fields, places: pl.Series | None) -> pl.Series | None:
    if places is None or recipe.of_node or "id" in recipe.roles:
        return None
    own = places.gather(fields.rows) + recipe.mark
    return own if fields.items is None else own + "." + fields.items.cast(pl.String)
