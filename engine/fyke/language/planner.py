"""Turn a syntax tree into a plan: resolve its names, and give each condition to its variable."""

from collections.abc import Iterator

from fyke import limits
from fyke.definition import SIMULATIONS, Definition
from fyke.errors import QueryError
from fyke.language import results
from fyke.language.automata import compile_path
from fyke.language.parser import parse
from fyke.language.paths import SUBJECT
from fyke.language.plan import Kind, PatternEdge, Plan, Variable
from fyke.language.procedures import StrongComponents, procedure_of
from fyke.language.syntax import (
    Aspect,
    Call,
    Constant,
    Element,
    Expression,
    Name,
    Operation,
    Operator,
    Query,
    Read,
    equality,
    reads,
)


def plan_query(definition: Definition) -> Plan:
    """Raises `QueryError` for whatever cannot be maintained exactly."""
    query = parse(definition.query, definition.params)
    plan = (
        _plan_call(definition, query) if isinstance(query, Call) else _plan_match(definition, query)
    )
    results.check_fields(plan)
    return plan


def _plan_call(definition: Definition, call: Call) -> Plan:
    procedure, place = procedure_of(call), call.name.place
    if definition.semantics in SIMULATIONS:
        raise place.error(
            f"CALL is not supported under {definition.semantics}; leave semantics out"
        )
    edges = [PatternEdge(SUBJECT, [procedure.types] if procedure.types else [])]
    if isinstance(procedure, StrongComponents):
        kind, nodes = Kind.COMPONENTS, [Variable(SUBJECT)]
        aspects = {"node": Aspect.ITSELF, "component": Aspect.ITSELF}
    else:
        key = None if procedure.property is None else Name(place, procedure.property)
        kind, nodes = (
            Kind.KEYWORDS,
            [
                Variable(SUBJECT, [], [equality(SUBJECT, key, Constant(place, keyword))])
                if key
                else Variable(SUBJECT, [(str(keyword),)])
                for keyword in procedure.keywords
            ],
        )
        aspects = {"root": Aspect.ITSELF, "distances": Aspect.NUMBERS}
        aspects |= {"paths": Aspect.PATHS} if procedure.paths else {}
    columns: dict[str, Expression] = {name: Read(place, name, aspects[name]) for name in aspects}
    match = [*map(Variable, columns)]
    return Plan(definition, kind, nodes, edges, columns, match, procedure=procedure)


def _plan_match(definition: Definition, query: Query) -> Plan:
    scope = _Scope(definition, query)
    for path in query.paths:
        scope.add_path(path)
    if query.where is not None:
        scope.conditions += _conjuncts(query.where)
    for condition in scope.conditions:
        scope.owner_of(condition).conditions.append(condition)
    nodes, edges, columns = scope.nodes, scope.edges, scope.columns(query)
    if definition.semantics not in SIMULATIONS:
        written = [each.expression for path in query.paths for each in path if each.expression]
        if not written:
            return Plan(definition, Kind.SUBGRAPH, nodes, edges, columns, [*nodes, *edges])
        ends = edges[0].src, edges[0].dst
        if len(edges) > 1 or len(nodes) > len(set(ends)):
            raise written[0].place.refusal("a path expression beside other edges or nodes")
        return Plan(definition, Kind.PATH, nodes, edges, columns, [nodes[end] for end in ends])

    if definition.semantics == "strong_simulation":
        connected = results.distances_from(0, edges)
        for path, first in zip(query.paths, scope.first_nodes, strict=True):
            if first not in connected:
                raise path[0].place.error(
                    "a pattern in separate parts is not supported under strong_simulation; "
                    '"simulation" and "dual_simulation" take it'
                )
    returned = results.returned_nodes(columns, nodes)
    columns = results.simulation_columns(definition, list(returned), len(edges))
    match = [*map(Variable, columns)]
    return Plan(definition, Kind.SIMULATION, nodes, edges, columns, match, returned)


def _conjuncts(condition: Expression) -> Iterator[Expression]:
    if isinstance(condition, Operation) and condition.operator is Operator.AND:
        for operand in condition.operands:
            yield from _conjuncts(operand)
    else:
        yield condition


class _Scope:
    def __init__(self, definition: Definition, query: Query) -> None:
        self._definition = definition
        self.first_nodes: list[int] = []  # Of each path.
        self.nodes: list[Variable] = []
        self.edges: list[PatternEdge] = []
        self.conditions: list[Expression] = []
        self._variables: dict[str, Variable] = {}
        written = [each.variable for path in query.paths for each in path if each.variable]
        self._named = {name.text: name.place for name in written}

    def add_path(self, path: tuple[Element, ...]) -> None:
        left = self._add_node(path[0])
        self.first_nodes.append(left)
        for written, node in zip(path[1::2], path[2::2], strict=True):
            right = self._add_node(node)
            self._add_edge(written, left, right)
            left = right

    def _name_for(self, element: Element) -> str:
        """Its own name, or one that the text does not use."""
        if element.variable:
            return element.variable.text
        name = f"#{len(self._variables)}"
        while name in self._named:
            name = "#" + name
        return name

    def _add_node(self, element: Element) -> int:
        name = self._name_for(element)
        if name not in self._variables:
            if len(self.nodes) == limits.MAX_PATTERN_NODES:
                raise element.place.refusal(f"a pattern of more than {len(self.nodes)} nodes")
            self._variables[name] = Variable(name)
            self.nodes.append(self._variables[name])
        if isinstance(self._variables[name], PatternEdge):
            raise element.place.error(f"{name} is an edge, and cannot also be a node")
        self._constrain(self._variables[name], element)
        return [node.name for node in self.nodes].index(name)

    def _add_edge(self, element: Element, left: int, right: int) -> None:
        name = self._name_for(element)
        if name in self._variables:
            raise element.place.error(f"{name} is already in use; each edge needs its own variable")
        if len(self.edges) == limits.MAX_PATTERN_EDGES:
            raise element.place.refusal(f"a pattern of more than {len(self.edges)} edges")
        directed = element.points_left != element.points_right
        src, dst = (right, left) if directed and element.points_left else (left, right)
        edge = self._variables[name] = PatternEdge(name, src=src, dst=dst, directed=directed)
        if hops := element.hops:
            results.check_path(self._definition, hops.place, "a variable-length path")
            if element.variable:
                raise element.variable.place.refusal("a variable on a variable-length path")
            edge.hops = hops.least, hops.most
        if written := element.expression:
            if self._definition.semantics == "strong_simulation":
                results.check_path(self._definition, written.place, "a path expression")
            edge.expression = written.path
        try:
            compile_path(edge.walk, capped=self._definition.semantics in SIMULATIONS)
        except QueryError as error:
            raise element.place.error(error.cause) from None
        self.edges.append(edge)
        self._constrain(edge, element)

    def _constrain(self, variable: Variable, element: Element) -> None:
        variable.labels += [names for names in element.labels if names not in variable.labels]
        self.conditions += [equality(variable.name, *pair) for pair in element.inline]

    def _check(self, expression: Expression, *, whole_column: bool) -> None:
        for read in reads(expression):
            if read.variable not in self._variables:
                raise read.place.error(f"the variable {read.variable} is not in the pattern")
            is_edge = isinstance(self._variables[read.variable], PatternEdge)
            if read.aspect is (Aspect.LABELS if is_edge else Aspect.TYPE):
                kind = "an edge: use type()" if is_edge else "a node: use labels()"
                raise read.place.error(f"{read.variable} is {kind}")
            if read.aspect is Aspect.PROPERTIES and not (whole_column and read is expression):
                raise read.place.refusal("properties() anywhere but as a whole column")

    def owner_of(self, condition: Expression) -> Variable:
        self._check(condition, whole_column=False)
        names = list(dict.fromkeys(read.variable for read in reads(condition)))
        if len(names) > 1:
            raise condition.place.refusal("a condition on more than one variable")
        return self._variables[names[0]] if names else self.nodes[0]

    def columns(self, query: Query) -> dict[str, Expression]:
        columns: dict[str, Expression] = {}
        if query.returns_all:
            with_edges = self._definition.semantics not in SIMULATIONS
            columns = {
                name: Read(place, name, Aspect.ITSELF)
                for name, place in self._named.items()
                if with_edges or not isinstance(self._variables[name], PatternEdge)
            }
        for item in query.items:
            expression = item.expression
            self._check(expression, whole_column=True)
            is_variable = isinstance(expression, Read) and expression.aspect is Aspect.ITSELF
            own_name = reads(expression)[0].variable if is_variable else expression.place.text
            name = item.alias.text if item.alias else own_name
            if name in columns:
                place = (item.alias or expression).place
                raise place.error(f"two columns are named {name}; rename one with AS")
            columns[name] = expression
        return columns
