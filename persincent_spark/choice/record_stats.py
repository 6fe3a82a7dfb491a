"""Statistics of a model's records: their faults, their coefficients and the slopes of utility.

Totals are exact, so that the money scale is the same however the records are cut into batches.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TypeVar

import numpy as np

from persincent_spark.choice.model import Term
from persincent_spark.choice.observed import Observed
from persincent_spark.choice.own_scales import ScaleStats
from persincent_spark.choice.plan import BoundTerm, Plan
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import exact_sums
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints
from persincent_spark.tables.checks import Findings, refuse_or_warn

K = TypeVar("K")
Slot = tuple[int, str | None, str | None]  # a coefficient: its term, category and alternative
MOST_COEFFICIENTS = 1000
MOST_ALTERNATIVES = 10_000
WEIGHT = ""  # in `slopes`, in place of a coefficient's name: the weight behind the totals


def _added(left: Mapping[K, Fraction], right: Mapping[K, Fraction]) -> dict[K, Fraction]:
    return {**left, **{key: left.get(key, 0) + value for key, value in right.items()}}


@dataclass(frozen=True)
class RecordStats:
    """The statistics of some records. Adding is associative and commutative."""

    findings: Findings
    slots: Mapping[Slot, str] = field(default_factory=dict)  # each coefficient's name
    bases: frozenset[int] = frozenset()  # the terms whose base category occurs
    chosen: Mapping[str, Fraction] = field(default_factory=dict)  # weight, by alternative
    # By ("cost" or "time", chosen alternative, coefficient): the weighted derivative's total.
    slopes: Mapping[tuple[str, str, str], Fraction] = field(default_factory=dict)
    # Given coefficients: their log-likelihood, less that of equal shares.
    advantage: Fraction = Fraction()
    predicted: Mapping[str, Fraction] = field(default_factory=dict)  # weight, by alternative
    squared_weights: Fraction = Fraction()
    scales: ScaleStats = field(default_factory=ScaleStats)

    def __post_init__(self) -> None:
        _check_sizes(len(self.slots), len(self.chosen), "the model")

    def __add__(self, other: "RecordStats") -> "RecordStats":
        return RecordStats(
            self.findings + other.findings,
            {**self.slots, **other.slots},
            self.bases | other.bases,
            _added(self.chosen, other.chosen),
            _added(self.slopes, other.slopes),
            self.advantage + other.advantage,
            _added(self.predicted, other.predicted),
            self.squared_weights + other.squared_weights,
            self.scales + other.scales,
        )

    @property
    def people(self) -> float:
        return float(sum(self.chosen.values()))


def _check_sizes(coefficients: int, alternatives: int, what: str) -> None:
    if alternatives > MOST_ALTERNATIVES:
        raise InputError(f"the records have more than {MOST_ALTERNATIVES:,} distinct alternatives")
    if coefficients > MOST_COEFFICIENTS:
        raise InputError(
            f"{what} has more than {MOST_COEFFICIENTS:,} coefficients: is a quantity being used "
            "as categories?"
        )


def accept_records(stats: RecordStats | None, *, drop_invalid: bool) -> RecordStats:
    """Refuse records that are faulty, or that leave nobody."""
    if stats is None:
        raise InputError("the records have no rows")
    if not (stats.findings.faults or stats.findings.individuals):
        raise InputError("no record is left after data.filter and data.exclude")
    refuse_or_warn(stats.findings, drop_invalid=drop_invalid)
    return stats


@dataclass(frozen=True)
class TermRows:
    """A term on the rows of one batch."""

    term: Term
    value: Floats  # zero where the term has no coefficient
    active: Bools  # where it has one
    category: Array  # each row's place in `categories`
    categories: list[str | None]
    slot: Ints  # each active row's place in `slots`
    slots: list[tuple[str | None, str | None]]  # (category, alternative)
    has_base: bool


def term_rows(bound: BoundTerm, observed: Observed) -> TermRows:
    """Evaluate a term on a batch, and find the coefficient that each row uses."""
    term, batch = bound.term, observed.batch
    alternatives: list[str] = batch.names.to_pylist()
    _check_sizes(0, len(alternatives), "the model")
    active = np.array([term.enters(name) for name in alternatives]).take(batch.name)
    categories: list[str | None] = [None]
    category, has_base = np.zeros(len(active), dtype=np.int32), False
    if bound.categories and active.any():
        category, found = arrays.ranked(observed.cells.text(bound.categories))
        _check_sizes(len(found), 0, f"the term {term.name}")
        categories = found.to_pylist()
        if term.base is not None and term.base in categories:
            is_base = active & (category == categories.index(term.base))
            active, has_base = active & ~is_base, bool(is_base.any())
    width = len(alternatives) if term.specific else 1
    pair = category.astype(np.int64) * width + (batch.name if term.specific else 0)
    present = np.zeros(len(categories) * width, dtype=bool)
    present[pair[active]] = True
    slots = [
        (categories[at // width], alternatives[at % width] if term.specific else None)
        for at in np.flatnonzero(present).tolist()
    ]
    value = np.where(active, observed.cells.numbers(bound.value), 0.0)
    slot = np.maximum(np.cumsum(present) - 1, 0).take(pair)
    return TermRows(term, value, active, category, categories, slot, slots, has_base)


def row_coefficients(own: TermRows, coefficients: Mapping[str, float]) -> Floats:
    """Each row's coefficient. One that is absent is 0 here, and is refused after the pass."""
    values = [coefficients.get(own.term.coefficient(*slot), 0.0) for slot in own.slots]
    return np.take(values or [0.0], own.slot)


def row_slopes(
    plan: Plan,
    observed: Observed,
    terms: list[TermRows],
    coefficients: Mapping[str, float],
    role: str,
) -> list[Floats]:
    """For each term that depends on "cost" or on "time": its slope in that, on each row."""
    slopes = []
    for bound, own in zip(plan.terms, terms, strict=True):
        if role in bound.slopes:
            coefficient = row_coefficients(own, coefficients)
            slope = observed.cells.numbers(bound.slopes[role])
            slopes.append(np.where(own.active & (coefficient != 0), slope, 0.0) * coefficient)
    return slopes


def collect_stats(
    plan: Plan, observed: Observed, terms: list[TermRows], findings: Findings
) -> RecordStats:
    """The statistics of one batch."""
    batch = observed.batch
    names: list[str] = batch.names.to_pylist()
    rows = np.flatnonzero(batch.values("chosen"))
    weight, choice = batch.values("weight")[rows], batch.name[rows].astype(np.int64)
    chosen = exact_sums(weight, choice)
    cells, slopes = observed.cells.take(rows), {}
    for role in ("cost", "time"):
        moving = [
            (own, cells.numbers(bound.slopes[role]), cells.covered(bound.slopes[role]))
            for bound, own in zip(plan.terms, terms, strict=True)
            if role in bound.slopes
        ]
        # The mean is over those whose chosen alternative has such a term, with a finite slope.
        counted = np.zeros(len(rows), dtype=bool)
        for own, _, covered in moving:
            counted |= covered & np.array([own.term.enters(name) for name in names])[choice]
        for _, slope, _ in moving:
            counted &= np.isfinite(slope * weight)
        for at, total in exact_sums(weight[counted], choice[counted]).items():
            slopes[role, names[at], WEIGHT] = total
        for own, slope, _ in moving:
            used = counted & own.active[rows]
            groups = own.slot[rows] * len(names) + choice
            for group, total in exact_sums((weight * slope)[used], groups[used]).items():
                slot, at = divmod(group, len(names))
                slopes[role, names[at], own.term.coefficient(*own.slots[slot])] = total
    return RecordStats(
        findings,
        {(at, *s): own.term.coefficient(*s) for at, own in enumerate(terms) for s in own.slots},
        frozenset(at for at, own in enumerate(terms) if own.has_base),
        {name: chosen.get(at, Fraction()) for at, name in enumerate(names)},
        slopes,
    )
