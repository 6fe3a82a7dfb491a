"""The terms of utility on a batch's rows, and the statistics that a pass over the records keeps.

Totals are exact, so that the money scale is the same however the records are cut into batches.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple, TypeVar

import numpy as np

from persincent_spark.choice.compiled import VARIABLES, CompiledModel, CompiledTerm, Variable
from persincent_spark.choice.model import NEST_PREFIX, ChoiceModel, Term
from persincent_spark.choice.observed import ObservedChoices
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import exact_sum, exact_sums
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints
from persincent_spark.tables.checks import Findings, refuse_or_warn

K = TypeVar("K")
MOST_COEFFICIENTS = 1000
MOST_ALTERNATIVES = 10_000


class Coefficient(NamedTuple):
    """One of a term's coefficients."""

    name: str
    term: str
    category: str | None
    alternative: str | None  # None if the alternatives share it


def _limit_alternatives(count: int) -> None:
    if count > MOST_ALTERNATIVES:
        raise InputError(f"the records have more than {MOST_ALTERNATIVES:,} distinct alternatives")


def _limit_coefficients(count: int, owner: str) -> None:
    if count > MOST_COEFFICIENTS:
        raise InputError(
            f"{owner} has more than {MOST_COEFFICIENTS:,} coefficients: is a quantity being used "
            "as categories?"
        )


@dataclass(frozen=True)
class TermRows:
    """A term on the rows of one batch."""

    compiled: CompiledTerm
    value: Floats  # zero where the term has no coefficient
    is_active: Bools  # where it has one
    category: Array  # each row's place in `categories`
    categories: list[str | None]
    coefficient: Ints  # each active row's place in `coefficients`
    coefficients: list[Coefficient]
    has_base: bool  # whether the base category occurs

    @property
    def term(self) -> Term:
        return self.compiled.term

    def coefficient_values(self, given: Mapping[str, float]) -> Floats:
        """Each row's coefficient. One that is absent is 0 here, and is refused after the pass."""
        values = [given.get(each.name, 0.0) for each in self.coefficients]
        return np.take(values or [0.0], self.coefficient)


def evaluate_terms(compiled: CompiledModel, observed: ObservedChoices) -> list[TermRows]:
    """Each term's values on a batch, and the coefficient that each row uses."""
    _limit_alternatives(len(observed.batch.names))
    return [_term_rows(each, observed) for each in compiled.terms]


def _term_rows(compiled: CompiledTerm, observed: ObservedChoices) -> TermRows:
    term, batch = compiled.term, observed.batch
    names: list[str] = batch.names.to_pylist()
    is_active = np.array([term.enters(name) for name in names]).take(batch.name)
    categories: list[str | None] = [None]
    category = np.zeros(len(is_active), dtype=np.int32)
    has_base = False
    if compiled.categories and is_active.any():
        category, found = arrays.ranked(observed.rows.text(compiled.categories))
        _limit_coefficients(len(found), f"the term {term.name}")
        categories = found.to_pylist()
        if term.base is not None and term.base in categories:
            is_base = is_active & (category == categories.index(term.base))
            is_active = is_active & ~is_base
            has_base = bool(is_base.any())

    # Each pair of a category and an alternative has a number. Those that occur get a coefficient.
    alternatives: list[str | None] = [None]
    pair = category.astype(np.int64)
    if term.by_alternative:
        alternatives = [*names]
        pair = pair * len(names) + batch.name
    occurs = np.zeros(len(categories) * len(alternatives), dtype=bool)
    occurs[pair[is_active]] = True
    coefficients = []
    for number in np.flatnonzero(occurs).tolist():
        its_category = categories[number // len(alternatives)]
        its_alternative = alternatives[number % len(alternatives)]
        name = term.coefficient(its_category, its_alternative)
        coefficients.append(Coefficient(name, term.name, its_category, its_alternative))
    return TermRows(
        compiled=compiled,
        value=np.where(is_active, observed.rows.numbers(compiled.value), 0.0),
        is_active=is_active,
        category=category,
        categories=categories,
        coefficient=np.maximum(np.cumsum(occurs) - 1, 0).take(pair),
        coefficients=coefficients,
        has_base=has_base,
    )


def systematic_utility(
    observed: ObservedChoices, terms: list[TermRows], coefficients: Mapping[str, float]
) -> Floats:
    """Term by term: a matrix product could round differently in batches of another shape."""
    utility = np.zeros(len(observed.rows))
    for each in terms:
        utility += each.value * each.coefficient_values(coefficients)
    return utility


def utility_slope(
    observed: ObservedChoices,
    terms: list[TermRows],
    coefficients: Mapping[str, float],
    variable: Variable,
) -> Floats:
    """On each row, the derivative of utility by cost or by time."""
    total = np.zeros(len(observed.rows))
    for each in terms:
        if variable in each.compiled.slopes:
            coefficient = each.coefficient_values(coefficients)
            slope = observed.rows.numbers(each.compiled.slopes[variable])
            total += np.where(each.is_active & (coefficient != 0), slope, 0.0) * coefficient
    return total


def add_by_key(left: Mapping[K, Fraction], right: Mapping[K, Fraction]) -> dict[K, Fraction]:
    """The sum of two sets of totals, in which an absent key counts as 0."""
    totals = dict(left)
    for key, value in right.items():
        totals[key] = totals.get(key, 0) + value
    return totals


@dataclass(frozen=True)
class SlopeTotals:
    """What gives utility's mean slope in one variable, once the coefficients are known."""

    weights: Mapping[str, Fraction] = field(default_factory=dict)  # by chosen alternative
    # By chosen alternative and coefficient: the weighted total of the term's derivative.
    derivatives: Mapping[tuple[str, str], Fraction] = field(default_factory=dict)

    def __add__(self, other: "SlopeTotals") -> "SlopeTotals":
        return SlopeTotals(
            add_by_key(self.weights, other.weights), add_by_key(self.derivatives, other.derivatives)
        )


@dataclass(frozen=True)
class RecordStats:
    """The statistics of some records. Adding is associative and commutative."""

    findings: Findings
    coefficients: frozenset[Coefficient] = frozenset()  # those that some row uses
    terms_with_base: frozenset[str] = frozenset()  # those whose base category occurs
    chosen: Mapping[str, Fraction] = field(default_factory=dict)  # weight, by alternative
    choices: Fraction = Fraction()  # the individuals, each counted by her frequency
    slopes: Mapping[Variable, SlopeTotals] = field(
        default_factory=lambda: dict.fromkeys(VARIABLES, SlopeTotals())
    )

    def __post_init__(self) -> None:
        _limit_alternatives(len(self.chosen))
        _limit_coefficients(len(self.coefficients), "the model")

    def __add__(self, other: "RecordStats") -> "RecordStats":
        return RecordStats(
            findings=self.findings + other.findings,
            coefficients=self.coefficients | other.coefficients,
            terms_with_base=self.terms_with_base | other.terms_with_base,
            chosen=add_by_key(self.chosen, other.chosen),
            choices=self.choices + other.choices,
            slopes={each: self.slopes[each] + other.slopes[each] for each in VARIABLES},
        )

    @property
    def people(self) -> float:
        return float(sum(self.chosen.values()))


def frequencies(compiled: CompiledModel, observed: ObservedChoices) -> Floats:
    """By row: how many independent choices its individual stands for."""
    if compiled.frequency is None:
        return np.ones(len(observed.rows))
    return observed.rows.numbers((compiled.frequency,))


def collect_stats(
    compiled: CompiledModel, observed: ObservedChoices, terms: list[TermRows], findings: Findings
) -> RecordStats:
    """The statistics of one batch."""
    batch = observed.batch
    names: list[str] = batch.names.to_pylist()
    chosen = np.flatnonzero(batch.values("chosen"))
    weights = exact_sums(batch.values("weight")[chosen], batch.name[chosen].astype(np.int64))
    return RecordStats(
        findings=findings,
        coefficients=frozenset(used for each in terms for used in each.coefficients),
        terms_with_base=frozenset(each.term.name for each in terms if each.has_base),
        chosen={name: weights.get(at, Fraction()) for at, name in enumerate(names)},
        choices=exact_sum(frequencies(compiled, observed)[chosen]),
        slopes={each: _slope_totals(observed, terms, chosen, each) for each in VARIABLES},
    )


def _slope_totals(
    observed: ObservedChoices, terms: list[TermRows], chosen: Ints, variable: Variable
) -> SlopeTotals:
    """Over those whose `chosen` row has a term in the variable, and whose slopes are finite."""
    dependent = [each for each in terms if variable in each.compiled.slopes]
    if not dependent:
        return SlopeTotals()
    batch = observed.batch
    names: list[str] = batch.names.to_pylist()
    rows = observed.rows.take(chosen)
    weight = batch.values("weight")[chosen]
    choice = batch.name[chosen].astype(np.int64)

    weighted_slopes = []
    has_term = np.zeros(len(rows), dtype=bool)
    is_finite = np.ones(len(rows), dtype=bool)
    for each in dependent:
        nodes = each.compiled.slopes[variable]
        enters = np.array([each.term.enters(name) for name in names])[choice]
        has_term |= enters & rows.has_value(nodes)
        weighted_slopes.append(weight * rows.numbers(nodes))
        is_finite &= np.isfinite(weighted_slopes[-1])
    counted = has_term & is_finite

    derivatives = {}
    for each, slope in zip(dependent, weighted_slopes, strict=True):
        used = counted & each.is_active[chosen]
        pairs = each.coefficient[chosen] * len(names) + choice
        for pair, total in exact_sums(slope[used], pairs[used]).items():
            coefficient, alternative = divmod(pair, len(names))
            derivatives[names[alternative], each.coefficients[coefficient].name] = total
    weights = exact_sums(weight[counted], choice[counted])
    return SlopeTotals({names[at]: total for at, total in weights.items()}, derivatives)


def accept_records(findings: Findings, *, drop_invalid: bool) -> None:
    """Refuse records that are faulty, or that leave nobody."""
    if not findings.faults and not findings.individuals:
        raise InputError("no record is left after data.filter and data.exclude")
    refuse_or_warn(findings, drop_invalid=drop_invalid)


def check_nests(model: ChoiceModel, stats: RecordStats) -> None:
    """A misspelt alternative would leave its nest unnoticed, unless the model lists them all."""
    if model.alternatives:
        return
    for nest, members in model.nests.items():
        if absent := [name for name in members if name not in stats.chosen]:
            raise InputError(
                f"nests.{nest.removeprefix(NEST_PREFIX)} names {absent[0]}, which is not among "
                f"{listed(sorted(stats.chosen), 20)}. If these records lack it, list all the "
                "alternatives under [alternatives]"
            )
