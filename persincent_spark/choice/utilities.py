"""A batch of records under given coefficients: its utilities, its scales and its choice model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from persincent_spark.choice.compiled import CompiledModel
from persincent_spark.choice.model import ChoiceModel
from persincent_spark.choice.money import ScaleStats, own_scales
from persincent_spark.choice.observed import ObservedChoices, observe
from persincent_spark.choice.terms import (
    TermRows,
    evaluate_terms,
    systematic_utility,
    utility_slope,
)
from persincent_spark.errors import InputError
from persincent_spark.kernels.models.base import RandomUtility
from persincent_spark.kernels.models.choose import Nests, random_utility
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.tables.checks import Batch, Findings

CHOICE_STREAM = 1  # the random terms have stream 0


def has_nests(model: ChoiceModel, coefficients: Mapping[str, float]) -> bool:
    """Whether any nest makes a difference."""
    return any(coefficients.get(name, 1.0) != 1 for name in model.nests)


def check_emission_factors(model: ChoiceModel, batch: Batch) -> None:
    """Distances need one for each alternative."""
    factors = model.social.factors
    lacking = [name for name in batch.names.to_pylist() if name not in factors]
    if model.social.distance and lacking:
        raise InputError(
            f"the alternative {lacking[0]} has no emission factor. Under [social.factors], "
            f"give it kg per km, or one of {', '.join(factors)}"
        )


@dataclass(frozen=True)
class RecordUtilities:
    """Utilities are in units of the scale. Arrays have a value for each row, unless they say."""

    compiled: CompiledModel
    observed: ObservedChoices
    terms: list[TermRows]
    coefficients: Mapping[str, float]

    @property
    def batch(self) -> Batch:
        return self.observed.batch

    @cached_property
    def systematic(self) -> Floats:
        return systematic_utility(self.observed, self.terms, self.coefficients)

    @cached_property
    def nests(self) -> Nests | None:
        model = self.compiled.model
        if not has_nests(model, self.coefficients):
            return None
        numbers = {each: at for at, nest in enumerate(model.nests.values(), 1) for each in nest}
        by_name = np.array([numbers.get(name, 0) for name in self.batch.names.to_pylist()])
        nest = by_name.take(self.batch.name)
        values = [1.0, *(min(self.coefficients.get(name, 1.0), 1.0) for name in model.nests)]
        return nest.astype(np.float64), np.take(values, nest)

    @cached_property
    def model(self) -> RandomUtility:
        return random_utility(self.batch.people, self.systematic, self.nests)

    @cached_property
    def default(self) -> Ints:
        """The row of each row's chosen alternative."""
        return self.batch.people.spread(np.flatnonzero(self.batch.values("chosen")))

    def own_scales(self) -> tuple[Floats, ScaleStats]:
        """By individual, as `money.own_scales` gives them."""
        slope = utility_slope(self.observed, self.terms, self.coefficients, "cost")
        return own_scales(self.batch.people, slope)

    def social(self) -> Floats:
        """The social indicator, of which more is better."""
        assert self.compiled.social
        social = self.compiled.model.social
        values = self.observed.rows.numbers(self.compiled.social)
        if social.indicator:
            return values
        if social.distance:
            names = self.batch.names.to_pylist()
            values = values * np.array([social.factors[name] for name in names])[self.batch.name]
        return 0.0 - values  # no -0.0


@dataclass(frozen=True)
class RecordReader:
    """From a batch of records to its utilities. Where there are no choices, it draws them."""

    compiled: CompiledModel
    coefficients: Mapping[str, float]
    seed: int
    id_kind: str | None

    def __call__(self, records: pa.Table) -> tuple[RecordUtilities | None, Findings]:
        observed, findings = observe(self.compiled, records)
        if observed is None:
            return None, findings
        terms = evaluate_terms(self.compiled, observed)
        found = RecordUtilities(self.compiled, observed, terms, self.coefficients)
        if self.compiled.model.has_choices:
            return found, findings
        batch = self.with_drawn_choices(observed.batch, found.model)
        return replace(found, observed=replace(observed, batch=batch)), findings

    def with_drawn_choices(self, batch: Batch, model: RandomUtility) -> Batch:
        """The batch with a `chosen` that depends on the seed and the ids alone."""
        chosen = model.drawn_choice(batch.row_hashes(self.id_kind), self.seed, CHOICE_STREAM)
        place = batch.table.column_names.index("chosen")
        return replace(batch, table=batch.table.set_column(place, "chosen", pa.array(chosen)))
