"""A model compiled against its tables' headers: all that an executor needs to evaluate records."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from persincent_spark.choice.formulas import (
    FormulaCompiler,
    FormulaError,
    FormulaValue,
    SourceColumn,
    constant,
    equal,
)
from persincent_spark.choice.model import ChoiceModel, Formula, Term
from persincent_spark.choice.operations import Node, OperationGraph
from persincent_spark.errors import InputError, warn
from persincent_spark.tables.model_columns import CHOSEN_ORIGIN, MODEL_COLUMNS
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.roles import DRAWN, MEAN_SCALE, UNITS
from persincent_spark.tables.sources import Source
from persincent_spark.tables.typed import Kind

# An operation for each listed alternative, or None where there is nothing to compute. Where the
# model lists no alternatives, one operation serves them all.
PerAlternative = tuple[Node | None, ...]
Variable = Literal["cost", "time"]  # the keys of [money] by which utility is differentiated
VARIABLES: tuple[Variable, ...] = ("cost", "time")
_RESERVED = (
    *("individual", "alternative", "utility", "social", "systematic_utility", "chosen"),
    *("available", "weight", "group", *DRAWN, *UNITS, *MODEL_COLUMNS, CHOSEN_ORIGIN),
)


@dataclass(frozen=True)
class CompiledTerm:
    """A term of utility, with the operations that compute it."""

    term: Term
    value: PerAlternative
    categories: PerAlternative | None
    slopes: Mapping[Variable, PerAlternative]  # by those variables that the term depends on


@dataclass(frozen=True)
class ComputedColumn:
    """An output column that a formula gives."""

    nodes: PerAlternative
    is_text: bool


@dataclass(frozen=True)
class CompiledModel:
    """The operations that compute each part of a model from its records."""

    model: ChoiceModel
    graph: OperationGraph
    # Ids are one column, or parts to join as text. With neither, the records are numbered.
    id_column: SourceColumn | None
    id_parts: tuple[Node, ...]
    join_keys: tuple[tuple[Node, ...], ...]
    filter: Node | None
    exclude: Node | None
    weight: Node | None
    frequency: Node | None
    alternative: Node | None  # as written in long records
    is_alternative: tuple[Node, ...]  # for long records, a test for each listed alternative
    choice: Node | None  # as written, for messages
    chosen: PerAlternative
    available: PerAlternative
    terms: tuple[CompiledTerm, ...]
    cluster: Node | None = None
    social: PerAlternative | None = None  # a distance, emissions or the indicator itself
    carried: Mapping[str, SourceColumn | ComputedColumn] = field(default_factory=dict)

    @property
    def has_ids(self) -> bool:
        return bool(self.model.data.individual)

    def columns_behind(
        self, roots: Iterable[Node | None], ops: Sequence[str] = ("read", "try")
    ) -> list[SourceColumn]:
        """The columns that the operations `roots` rest on, and that are read by one of `ops`."""
        needed = self.graph.needed(node for node in roots if node is not None)
        operations = [self.graph.operations[node] for node in needed]
        return list(dict.fromkeys(each.detail for each in operations if each.op in ops))

    def columns_to_read(self) -> list[SourceColumn]:
        columns = self.columns_behind(self._roots())
        if self.id_column is not None:
            columns.append(self.id_column)
        columns += [each for each in self.carried.values() if isinstance(each, SourceColumn)]
        return list(dict.fromkeys(columns))

    def columns_of_numbers(self) -> list[SourceColumn]:
        """Those in which text that is no number is a fault."""
        columns = self.columns_behind(self._roots(), ops=("read",))
        return [column for column in columns if column.kind == "number"]

    def _roots(self) -> list[Node | None]:
        """Every operation whose value is used."""
        roots = [self.filter, self.exclude, self.weight, self.alternative, self.choice]
        roots += [*self.id_parts, *self.is_alternative, *self.chosen, *self.available]
        roots += [self.frequency, self.cluster, *(self.social or ())]
        for keys in self.join_keys:
            roots += keys
        for term in self.terms:
            roots += term.value
            roots += term.categories or ()
            for slope in term.slopes.values():
                roots += slope
        for column in self.carried.values():
            if isinstance(column, ComputedColumn):
                roots += column.nodes
        return roots


def is_empty(nodes: PerAlternative) -> bool:
    """Whether no alternative has anything to compute."""
    return all(node is None for node in nodes)


def compile_model(model: ChoiceModel, sources: Sequence[Source], *, outputs: bool) -> CompiledModel:
    """`outputs` adds what only `prepare` needs: the social indicator, group and kept columns.

    Without it, the clusters are added, which only `estimate` needs.
    """
    compiler = _ModelCompiler(model, sources)
    compiled = compiler.choices()
    if outputs:
        return replace(compiled, social=compiler.social(), carried=compiler.carried())
    return replace(compiled, cluster=compiler.cluster())


class _ModelCompiler:
    def __init__(self, model: ChoiceModel, sources: Sequence[Source]) -> None:
        self.model = model
        self.formulas = FormulaCompiler(model, sources)
        self.graph = self.formulas.graph
        self.alternatives: list[str | None] = [*model.alternatives] or [None]

    def choices(self) -> CompiledModel:
        """Who chose what, among which alternatives, and the terms of their utilities."""
        data = self.model.data
        ids = [self.formulas.value(Formula(name, "data.individual")) for name in data.individual]
        id_column = None
        if len(ids) == 1 and ids[0].column:
            id_column = replace(ids[0].column, kind="id")
        return CompiledModel(
            model=self.model,
            graph=self.graph,
            id_column=id_column,
            id_parts=() if id_column else tuple(part.text for part in ids),
            join_keys=tuple(tuple(map(self._text, join.on.values())) for join in self.model.joins),
            filter=self.formulas.number(data.filter) if data.filter else None,
            exclude=self.formulas.number(data.exclude) if data.exclude else None,
            weight=self.formulas.number(data.weight) if data.weight else None,
            frequency=self.formulas.number(data.frequency) if data.frequency else None,
            alternative=self._text(data.alternative) if data.alternative else None,
            is_alternative=self._code_tests(data.alternative) if data.alternative else (),
            choice=self._text(data.choice) if data.choice else None,
            chosen=self._chosen(),
            available=tuple(map(self._available, self.alternatives)),
            terms=self._terms(),
        )

    def _text(self, formula: Formula, alternative: str | None = None) -> Node:
        return self.formulas.value(formula, alternative).text

    def _numbers(self, formula: Formula, is_needed: Callable[[str | None], bool]) -> PerAlternative:
        return tuple(
            self.formulas.number(formula, name) if is_needed(name) else None
            for name in self.alternatives
        )

    def _code_tests(self, formula: Formula) -> tuple[Node, ...]:
        """For each listed alternative, whether the formula gives one of its codes."""
        graph = self.graph
        value = self.formulas.value(formula)
        # A code that is no number is then an unknown alternative, not an unreadable number.
        value = replace(value, kind="column", number=value.maybe_number)
        tests = []
        for alternative in self.model.alternatives.values():
            is_code = [equal(graph, value, constant(graph, code)) for code in alternative.codes]
            tests.append(graph.add("or", *is_code))
        return tuple(tests)

    def _chosen(self) -> PerAlternative:
        data = self.model.data
        if data.chosen:
            return tuple(self.formulas.number(data.chosen, name) for name in self.alternatives)
        if data.choice is None:
            return tuple(None for _ in self.alternatives)
        if self.model.alternatives:
            return self._code_tests(data.choice)
        assert data.alternative  # wide records list their alternatives
        choice = self.formulas.value(data.choice)
        alternative = self.formulas.value(data.alternative)
        try:
            return (equal(self.graph, choice, alternative),)
        except FormulaError as error:
            raise InputError(f"data.choice and data.alternative: {error}") from None

    def _available(self, alternative: str | None) -> Node:
        conditions = [self.model.data.available]
        if alternative is not None:
            conditions.append(self.model.alternatives[alternative].available)
        tests = [self.formulas.number(each, alternative) for each in conditions if each]
        return self.graph.add("and", *tests) if tests else self.graph.number(1.0)

    def _terms(self) -> tuple[CompiledTerm, ...]:
        terms = self.model.terms
        values = {term.name: self._numbers(term.value, term.enters) for term in terms}
        by_variable = {variable: self._slopes(variable, values) for variable in VARIABLES}
        compiled = []
        for term in terms:
            slopes = {v: found[term.name] for v, found in by_variable.items() if term.name in found}
            compiled.append(CompiledTerm(term, values[term.name], self._categories(term), slopes))
        return tuple(compiled)

    def _slopes(
        self, variable: Variable, values: Mapping[str, PerAlternative]
    ) -> dict[str, PerAlternative]:
        """The derivative of each term that depends on the variable, by the term's name."""
        name = self.model.money.cost if variable == "cost" else self.model.money.time
        if name is None:
            return {}
        slopes = {
            term: tuple(None if node is None else self.graph.slope(node, name) for node in value)
            for term, value in values.items()
        }
        if all(map(is_empty, slopes.values())):
            slopes = {name: self._slope_of_namesake(variable, name, values)}
        return {term: slope for term, slope in slopes.items() if not is_empty(slope)}

    def _slope_of_namesake(
        self, variable: Variable, name: str, values: Mapping[str, PerAlternative]
    ) -> PerAlternative:
        """Where no term uses the variable's name, the term of that name is the variable."""
        unit, factor = ("cent", 100) if variable == "cost" else ("minute", 60)
        remedy = (
            f"Write the {variable} terms from {name}, in the units of their coefficients: for a "
            f'coefficient per {unit}, "{name} * {factor}"'
        )
        if name not in values:
            raise InputError(
                f"money.{variable} is {name}, but no term of [utility] depends on {name}. {remedy}"
            )
        if self.model.definitions_of(name):
            warn(
                f"money.{variable} is {name}, and the term of that name does not use the {name} "
                f"that the model defines, so the term's own units count. To change that: {remedy}"
            )
        one = self.graph.number(1.0)
        return tuple(None if node is None else one for node in values[name])

    def _categories(self, term: Term) -> PerAlternative | None:
        if term.categories is None:
            return None
        return tuple(
            self._text(term.categories, name) if term.enters(name) else None
            for name in self.alternatives
        )

    def cluster(self) -> Node | None:
        formula = self.model.data.cluster
        return self._text(formula) if formula else None

    def social(self) -> PerAlternative:
        social = self.model.social
        formula = social.distance or social.emissions or social.indicator
        if formula is None:
            raise InputError("the model needs [social], with a distance, emissions or an indicator")

        def is_needed(alternative: str | None) -> bool:
            """What emits nothing needs no distance."""
            if alternative is None or social.distance is None:
                return True
            return social.factors.get(alternative) != 0

        return self._numbers(formula, is_needed)

    def carried(self) -> dict[str, SourceColumn | ComputedColumn]:
        """The group and the kept columns, by their names in the output."""
        data = self.model.data
        carried = {}
        if data.group:
            group = self.formulas.value(data.group)
            carried["group"] = _output_column([group for _ in self.alternatives], "id")
        reserved = list(_RESERVED)
        if self.model.money.per_individual is not False:
            reserved.append(MEAN_SCALE)
        for name in data.keep:
            if folded(name) in map(folded, (*reserved, *carried)):
                raise InputError(
                    f"cannot keep {name}: an input table has another use for that name. "
                    "Rename it under [columns]"
                )
            formula = Formula(f"`{name}`", "data.keep")
            values = [self.formulas.value(formula, each) for each in self.alternatives]
            carried[name] = _output_column(values, "any")
        return carried


def _output_column(values: list[FormulaValue], kind: Kind) -> SourceColumn | ComputedColumn:
    """From its value for each alternative. A column of the data goes through as it is."""
    is_shared = len(set(values)) == 1
    if is_shared and values[0].column:
        return replace(values[0].column, kind=kind)
    kinds = {value.kind for value in values}
    # Text loses nothing, such as a code's leading zero. Attributes are quantities.
    if kind == "id" or "text" in kinds or (is_shared and "column" in kinds):
        return ComputedColumn(tuple(value.text for value in values), is_text=True)
    return ComputedColumn(tuple(value.number for value in values), is_text=False)
