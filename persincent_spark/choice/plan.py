"""A model bound to its tables' headers: all that an executor needs to evaluate records."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from persincent_spark.choice.formulas import FormulaError, Value, constant, equal
from persincent_spark.choice.model import Model, Term
from persincent_spark.choice.names import Column, Names
from persincent_spark.choice.program import Node, Program
from persincent_spark.choice.sections import Formula
from persincent_spark.errors import InputError, warn
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.roles import DRAWN, MEAN_SCALE, UNITS
from persincent_spark.tables.sources import Source
from persincent_spark.tables.typed import Kind

# An operation for each listed alternative, or None where there is nothing to compute. Where the
# model lists no alternatives, one operation serves them all.
Varying = tuple[Node | None, ...]
RESERVED = (
    *("individual", "alternative", "utility", "social", "systematic_utility", "chosen"),
    *("available", "weight", "group", *DRAWN, *UNITS),
)


@dataclass(frozen=True)
class BoundTerm:
    """A term of utility, with the operations that compute it."""

    term: Term
    value: Varying
    categories: Varying | None
    slopes: Mapping[str, Varying]  # by "cost" and by "time", where the term depends on them


@dataclass(frozen=True)
class Carried:
    """An output column: one of the data's as it is, or a computed one."""

    source: Column | Varying
    is_text: bool = False


@dataclass(frozen=True)
class Plan:
    """The operations that compute each part of a model from its records."""

    model: Model
    program: Program
    individual: Column | tuple[Node, ...] | None  # a column, parts to join, or record numbers
    keys: tuple[tuple[Node, ...], ...]  # of each join
    conditions: Mapping[str, Node]  # filter, exclude and weight, where given
    alternative: Node | None  # as written in long records
    is_alternative: tuple[Node, ...]  # for long records, a test for each listed alternative
    choice: Node | None  # as written, for messages
    chosen: Varying
    available: Varying
    terms: tuple[BoundTerm, ...]
    social: Varying | None = None  # a distance, emissions or the indicator itself
    carried: Mapping[str, Carried] = field(default_factory=dict)

    def columns(self, roots: Sequence[Node | None], *ops: str) -> list[Column]:
        """The columns that these operations read."""
        needed = self.program.needed(node for node in roots if node is not None)
        operations = (self.program.operations[node] for node in needed)
        return list(dict.fromkeys(s.detail for s in operations if s.op in (ops or ("read", "try"))))

    def roots(self) -> list[Node | None]:
        varying = [self.chosen, self.available, self.social or (), self.is_alternative, *self.keys]
        for term in self.terms:
            varying += [term.value, term.categories or (), *term.slopes.values()]
        for each in (self.individual, *(carried.source for carried in self.carried.values())):
            varying.append(each if isinstance(each, tuple) else ())
        single = [*self.conditions.values(), self.alternative, self.choice]
        return [*single, *(node for nodes in varying for node in nodes)]

    def to_read(self) -> list[Column]:
        whole = (self.individual, *(carried.source for carried in self.carried.values()))
        as_they_are = [each for each in whole if isinstance(each, Column)]
        return list(dict.fromkeys([*self.columns(self.roots()), *as_they_are]))


def bind(model: Model, sources: Sequence[Source], *, outputs: bool) -> Plan:
    """Compile a model against its tables' headers.

    `outputs` adds what only `prepare` needs: the social indicator, group and kept columns.
    """
    return _Binder(model, Names(model, sources)).plan(outputs)


class _Binder:
    def __init__(self, model: Model, names: Names) -> None:
        self.model, self.names, self.program = model, names, names.program
        self.scopes: list[str | None] = [*model.alternatives] or [None]

    def plan(self, outputs: bool) -> Plan:
        data, names = self.model.data, self.names
        conditions = {"filter": data.filter, "exclude": data.exclude, "weight": data.weight}
        plan = Plan(
            model=self.model,
            program=self.program,
            individual=self._individual(),
            keys=tuple(
                tuple(names.read(key).text for key in join.on.values()) for join in self.model.joins
            ),
            conditions={role: names.number(each) for role, each in conditions.items() if each},
            alternative=names.read(data.alternative).text if data.alternative else None,
            is_alternative=self._coded(data.alternative) if data.alternative else (),
            choice=names.read(data.choice).text if data.choice else None,
            chosen=self._chosen(),
            available=tuple(map(self._available, self.scopes)),
            terms=self._terms(),
        )
        return replace(plan, social=self._social(), carried=self._carried()) if outputs else plan

    def _numbers(self, formula: Formula, used: Callable[[str | None], bool]) -> Varying:
        return tuple(self.names.number(formula, s) if used(s) else None for s in self.scopes)

    def _individual(self) -> Column | tuple[Node, ...] | None:
        formulas = [Formula(name, "data.individual") for name in self.model.data.individual]
        parts = [self.names.read(formula) for formula in formulas]
        column = self.names.column(parts[0], "id") if len(parts) == 1 else None
        return column or tuple(part.text for part in parts) or None

    def _coded(self, formula: Formula) -> tuple[Node, ...]:
        """For each listed alternative, whether the formula gives one of its codes."""
        value, program = self.names.read(formula), self.program
        # A code that is no number is then an unknown alternative, not an unreadable number.
        value = replace(value, kind="column", number=value.tentative)
        return tuple(
            program.add("or", *(equal(program, value, constant(program, c)) for c in each.codes))
            for each in self.model.alternatives.values()
        )

    def _chosen(self) -> Varying:
        data, read = self.model.data, self.names.read
        if data.chosen:
            return self._numbers(data.chosen, lambda _: True)
        assert data.choice
        if self.model.alternatives or not data.alternative:
            return self._coded(data.choice)
        try:
            return (equal(self.program, read(data.choice), read(data.alternative)),)
        except FormulaError as error:
            raise InputError(f"data.choice and data.alternative: {error}") from None

    def _available(self, scope: str | None) -> Node:
        own = None if scope is None else self.model.alternatives[scope].available
        tests = [
            self.names.number(each, scope) for each in (self.model.data.available, own) if each
        ]
        return self.program.add("and", *tests) if tests else self.program.number(1.0)

    def _terms(self) -> tuple[BoundTerm, ...]:
        values = [self._numbers(term.value, term.enters) for term in self.model.terms]
        slopes: list[dict[str, Varying]] = [{} for _ in values]
        for role, name in (("cost", self.model.money.cost), ("time", self.model.money.time)):
            if name is not None:
                for own, slope in zip(slopes, self._slopes(role, name, values), strict=True):
                    if any(node is not None for node in slope):
                        own[role] = slope
        return tuple(
            BoundTerm(term, value, self._categories(term), slope)
            for term, value, slope in zip(self.model.terms, values, slopes, strict=True)
        )

    def _slopes(self, role: str, name: str, values: list[Varying]) -> list[Varying]:
        """Each term's derivative by a variable; or, failing that, by the term of that name."""
        slopes = [
            tuple(None if node is None else self.program.slope(node, name) for node in value)
            for value in values
        ]
        if any(node is not None for slope in slopes for node in slope):
            return slopes
        named = [term.name == name for term in self.model.terms]
        example = f"{name} * {100 if role == 'cost' else 60}"
        units = "cent" if role == "cost" else "minute"
        remedy = (
            f"Write the {role} terms from {name}, in the units of their coefficients: for a "
            f'coefficient per {units}, "{example}"'
        )
        if not any(named):
            raise InputError(
                f"money.{role} is {name}, but no term of [utility] depends on {name}. {remedy}"
            )
        defined = [self.model.columns, *(a.attributes for a in self.model.alternatives.values())]
        if any(name in table for table in defined):
            warn(
                f"money.{role} is {name}, and the term of that name does not use the {name} that "
                f"the model defines, so the term's own units count. To change that: {remedy}"
            )
        one = self.program.number(1.0)
        return [
            tuple(one if is_it and node is not None else None for node in value)
            for is_it, value in zip(named, values, strict=True)
        ]

    def _categories(self, term: Term) -> Varying | None:
        if (formula := term.categories) is None:
            return None
        read = self.names.read
        return tuple(read(formula, s).text if term.enters(s) else None for s in self.scopes)

    def _social(self) -> Varying:
        social = self.model.social
        formula = social.distance or social.emissions or social.indicator
        if formula is None:
            raise InputError("the model needs [social], with a distance, emissions or an indicator")
        # What emits nothing needs no distance.
        return self._numbers(
            formula, lambda s: s is None or not social.distance or social.factors.get(s) != 0
        )

    def _carried(self) -> dict[str, Carried]:
        data, carried = self.model.data, {}
        if data.group:
            carried["group"] = self._carry([self.names.read(data.group)] * len(self.scopes), "id")
        reserved = [*RESERVED]
        if self.model.money.per_individual is not False:
            reserved.append(MEAN_SCALE)
        for name in data.keep:
            if folded(name) in map(folded, (*reserved, *carried)):
                raise InputError(
                    f"cannot keep {name}: an input table has another use for that name. "
                    "Rename it under [columns]"
                )
            formula = Formula(f"`{name}`", "data.keep")
            carried[name] = self._carry([self.names.read(formula, s) for s in self.scopes], "any")
        return carried

    def _carry(self, values: list[Value], kind: Kind) -> Carried:
        shared = len(set(values)) == 1
        if shared and (column := self.names.column(values[0], kind)):
            return Carried(column)
        kinds = {value.kind for value in values}
        # Text loses nothing, such as a code's leading zero. Attributes are quantities.
        if kind == "id" or "text" in kinds or (shared and "column" in kinds):
            return Carried(tuple(value.text for value in values), True)
        return Carried(tuple(value.number for value in values))
