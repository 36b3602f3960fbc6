"""The procedures that `CALL` can name: one class for each, which `fyke.matchers` maps to code."""

import builtins
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from fyke import limits
from fyke.language.paths import SUBJECT, Test
from fyke.language.syntax import (
    NOWHERE,
    Aspect,
    Constant,
    Expression,
    Name,
    Operator,
    Read,
    operation,
)

Names: TypeAlias = Annotated[
    tuple[str, ...], Field(min_length=1), AfterValidator(lambda names: tuple(dict.fromkeys(names)))
]


class Procedure(BaseModel):
    """The signature of a procedure. Each subclass can be called, and its fields are its options."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)
    name: ClassVar[str]
    example: ClassVar[str]
    # What each option must be, as an error message puts it.
    wanted: ClassVar[Mapping[str, str]] = {"types": "a list of one or more edge types"}
    indexes: ClassVar[tuple[str, ...]] = ()  # Values of `index`, beside "auto" and "recompute".

    types: Names = ()

    @property
    @abstractmethod
    def columns(self) -> dict[str, Aspect]:
        """The columns that the procedure yields, each with the kind of value that it holds."""

    def node_tests(self) -> list[Test]:
        """The tests of nodes that the matcher's view makes. By default one passes every node."""
        return [Test()]

    def check(self, options: Mapping[str, Expression]) -> None:
        """Raise `QueryError` if options that are valid alone do not fit together."""


class StrongComponents(Procedure):
    name = "scc"
    example = "scc({types: ['CALLS'], min_size: 2})"
    wanted = {**Procedure.wanted, "min_size": "a whole number from 1"}

    min_size: int = Field(default=2, ge=1)

    @property
    def columns(self) -> dict[str, Aspect]:
        return {"node": Aspect.ITSELF, "component": Aspect.ITSELF}


class KeywordSearch(Procedure):
    name = "keyword_search"
    example = "keyword_search({keywords: ['Bank', 'Sanctioned'], bound: 2})"
    wanted = {
        "keywords": f"a list of 1 to {limits.MAX_KEYWORDS} labels, or values of the property",
        "bound": f"a whole number from 0 to {limits.MAX_KEYWORD_BOUND:,}",
        "property": "a property's name",
        "paths": "true or false",
        **Procedure.wanted,
    }
    indexes = ("distances",)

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

    def node_tests(self) -> list[Test]:
        if self.property is None:
            return [Test(labels=((str(keyword),),)) for keyword in self.keywords]
        read = Read(NOWHERE, SUBJECT, Aspect.PROPERTY, self.property)
        values = (Constant(NOWHERE, keyword) for keyword in self.keywords)
        return [Test((), (operation(NOWHERE, Operator.EQUAL, read, value),)) for value in values]

    def check(self, options: Mapping[str, Expression]) -> None:
        if self.property is None and not all(isinstance(label, str) for label in self.keywords):
            advice = "labels are text; to search for values, give property"
            raise options["keywords"].place.error(advice)


PROCEDURES = {procedure.name: procedure for procedure in Procedure.__subclasses__()}


def procedure_of(called: Name, options: Sequence[tuple[Name, Expression]]) -> Procedure:
    """Validate a call. A `QueryError` points at the option that is at fault."""
    name = called.text
    if (kind := PROCEDURES.get(name.lower())) is None:
        raise called.place.error(f"there is no procedure {name}; use {' or '.join(PROCEDURES)}")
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
    procedure.check(given)
    return procedure
