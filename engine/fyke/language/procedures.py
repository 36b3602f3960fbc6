"""The procedures that `CALL` can name: their options, and their plans."""

import builtins
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from fyke import limits
from fyke.language.syntax import Aspect, Constant, Expression, Name

Names: TypeAlias = Annotated[
    tuple[str, ...], Field(min_length=1), AfterValidator(lambda names: tuple(dict.fromkeys(names)))
]


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)
    example: ClassVar[str]
    # What each option must be, in the words of a refusal.
    wanted: ClassVar[Mapping[str, str]] = {"types": "a list of one or more edge types"}

    types: Names = ()


class StrongComponents(_Options):
    example = "scc({types: ['CALLS'], min_size: 2})"
    wanted = {**_Options.wanted, "min_size": "a whole number from 1"}

    min_size: int = Field(default=2, ge=1)

    @property
    def columns(self) -> dict[str, Aspect]:
        return {"node": Aspect.ITSELF, "component": Aspect.ITSELF}


class KeywordSearch(_Options):
    example = "keyword_search({keywords: ['Bank', 'Sanctioned'], bound: 2})"
    wanted = {
        "keywords": f"a list of 1 to {limits.MAX_KEYWORDS} labels, or values of the property",
        "bound": f"a whole number from 0 to {limits.MAX_KEYWORD_BOUND:,}",
        "property": "a property's name",
        "paths": "true or false",
        **_Options.wanted,
    }

    keywords: tuple[str | int | float | bool, ...] = Field(
        min_length=1, max_length=limits.MAX_KEYWORDS
    )
    bound: int = Field(ge=0, le=limits.MAX_KEYWORD_BOUND)
    property: str | None = None
    paths: bool = False

    @builtins.property
    def columns(self) -> dict[str, Aspect]:
        columns = {"root": Aspect.ITSELF, "distances": Aspect.NUMBERS}
        return columns | ({"paths": Aspect.PATHS} if self.paths else {})

    def takes(self, keyword: object) -> bool:
        return self.property is not None or isinstance(keyword, str)


Procedure: TypeAlias = StrongComponents | KeywordSearch
_BY_NAME: dict[str, type[Procedure]] = {"scc": StrongComponents, "keyword_search": KeywordSearch}


def procedure_of(called: Name, options: Sequence[tuple[Name, Expression]]) -> Procedure:
    """Raises `QueryError`, at the option at fault."""
    name = called.text
    if (kind := _BY_NAME.get(name.lower())) is None:
        raise called.place.error(f"there is no procedure {name}; use {' or '.join(_BY_NAME)}")
    given: dict[str, Expression] = {}
    for key, value in options:
        if key.text not in kind.wanted:
            known = ", ".join(kind.wanted)
            raise key.place.error(f"{name} has no option {key.text}; it has {known}")
        if key.text in given:
            raise key.place.error(f"the option {key.text} is given twice")
        given[key.text] = value
    values = {
        key: each.value if isinstance(each, Constant) else each for key, each in given.items()
    }
    try:
        procedure = kind.model_validate(values)
    except ValidationError as error:
        option = str(error.errors()[0]["loc"][0])
        if option not in given:
            raise called.place.error(f"{name} needs {option}, as in {kind.example}") from None
        raise given[option].place.error(f"{option} must be {kind.wanted[option]}") from None
    if isinstance(procedure, KeywordSearch) and not all(map(procedure.takes, procedure.keywords)):
        raise given["keywords"].place.error("labels are text; to search for values, give property")
    return procedure
