"""The choice model that a campaign's input describes, and what its candidates carry of it.

This is the only module of `offers` that tells models apart. The others go through the interface
of `kernels/models/base.py`.
"""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.models.base import Choosers, RandomUtility
from persincent_spark.kernels.models.choose import (
    CHOOSER_COLUMNS,
    chooser_columns,
    choosers_from,
    random_utility,
)
from persincent_spark.kernels.models.nested.groups import NestGroups
from persincent_spark.kernels.models.turnover import WithTurnover
from persincent_spark.kernels.segments import Floats, Ints, Segments
from persincent_spark.tables.checks import Batch, Flag
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.model_columns import (
    ERROR,
    LEAST_NEST_COEFFICIENT,
    MODEL_COLUMNS,
    NEST,
    NEST_COEFFICIENT,
    OTHER_ERROR,
    OWN_ERRORS,
)
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import Kind, find_header

LOSS_IN_SCALES = "_expected_loss"  # the paper's offer, in units of the scale
OTHER_GAIN = (
    "_other_gain"  # with turnover: the mean gain of her alternatives that are no candidates
)
PRICING_COLUMNS = (*CHOOSER_COLUMNS, OTHER_GAIN)  # of which candidates have some
NEST_COLUMNS = (NEST, NEST_COEFFICIENT)
MOST_NESTS = 10_000
LARGEST_ERROR = 1e6


class ModelColumns(ExtraColumns):
    """Those that `prepare` wrote of the nests and of the fit's error, if the table has them."""

    hashed_numbers = (*NEST_COLUMNS, ERROR)

    def headers(self, source: Source) -> list[str]:
        return [header for name in MODEL_COLUMNS if (header := find_header(source, name))]

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        columns: dict[str, tuple[str, Kind]] = {}
        for name in MODEL_COLUMNS:
            if header := find_header(source, name):
                columns[name] = header, "number"
        needs = {NEST: NEST_COEFFICIENT, NEST_COEFFICIENT: NEST} | dict.fromkeys(OWN_ERRORS, ERROR)
        for name in columns:
            if needs.get(name, name) not in columns:
                raise InputError(
                    f"the input has the column {name}, but not {needs[name]}: keep all that "
                    "`prepare` wrote"
                )
        roles = {name: columns[name][0] for name in (NEST, ERROR) if name in columns}
        return FoundColumns(roles, columns)

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
        is_empty = np.zeros(batch.people.rows, dtype=bool)
        for name in filter(batch.has, MODEL_COLUMNS):
            problem = f"{name} is empty (if tables of two fits were joined, offer on each)"
            flag(problem, np.isnan(batch.values(name)) & ~is_empty, name)
            is_empty |= np.isnan(batch.values(name))
        for name in (ERROR, *OWN_ERRORS):
            if batch.has(name):
                values = batch.values(name)
                flag(f"{name} is not a finite number", np.abs(values) >= LARGEST_ERROR, name)
                if name in (ERROR, OTHER_ERROR):
                    flag(f"{name} is negative", values < 0, name)
        if batch.has(NEST):
            _check_nests(batch, flag)


def _check_nests(batch: Batch, flag: Flag) -> None:
    nest, coefficient = map(batch.values, NEST_COLUMNS)
    is_given = ~(np.isnan(nest) | np.isnan(coefficient))
    is_numbered = (nest >= 0) & (nest <= MOST_NESTS) & (nest == np.floor(nest))
    flag(f"{NEST} is not a whole number from 0 to {MOST_NESTS:,}", ~is_numbered & is_given, NEST)
    is_possible = (coefficient >= LEAST_NEST_COEFFICIENT) & (coefficient <= 1)
    problem = f"{NEST_COEFFICIENT} is not from {LEAST_NEST_COEFFICIENT} to 1"
    flag(problem, ~is_possible & is_given, NEST_COEFFICIENT)
    is_sound = ~batch.people.spread(batch.people.any(~(is_numbered & is_possible)))
    groups = NestGroups(batch.people.owner, np.where(is_sound, nest, 0.0))
    differs = (coefficient != groups.max(np.where(is_sound, coefficient, 1.0))) & is_sound
    flag(f"{NEST_COEFFICIENT} varies within a nest", differs, NEST_COEFFICIENT)


def model_of(rows: pa.Table, people: Segments, systematic: Floats) -> RandomUtility:
    """For all the rows of some individuals, whose `systematic` is in units of the scale."""
    nests = None
    if NEST in rows.column_names:
        nests = arrays.to_numpy(rows[NEST]), arrays.to_numpy(rows[NEST_COEFFICIENT])
    return random_utility(people, systematic, nests)


def candidate_columns(rows: pa.Schema, turnover: float) -> list[str]:
    """The names of what `candidate_values` gives, for an input with these columns."""
    names = [*chooser_columns(has_nests=NEST in rows.names), LOSS_IN_SCALES]
    names += [name for name in OWN_ERRORS if name in rows.names]
    return [*names, OTHER_GAIN] if turnover else names


def candidate_values(
    batch: Batch, default: Ints, scale: Floats | float, gain: Floats, turnover: float
) -> dict[str, Floats]:
    """By row of a checked batch. `default` is the row of each row's default."""
    systematic = batch.values("systematic_utility")
    people = batch.people
    model = model_of(batch.table, people, (systematic - systematic.take(default)) / scale)
    values = {**model.columns(default), LOSS_IN_SCALES: model.expected_loss(default)}
    values |= {name: batch.values(name) for name in OWN_ERRORS if batch.has(name)}
    if turnover:
        log_share = np.where(gain > 0, -np.inf, model.log_probabilities())
        share = np.exp(log_share - people.spread(people.max(log_share)))
        values[OTHER_GAIN] = people.spread(people.sum(share * gain) / people.sum(share))
    return values


def choosers_of(columns: Mapping[str, Floats], rows: Ints, turnover: float) -> Choosers:
    """For a block of `rows`, before any refusal. With turnover, `columns` has their `gain`."""
    choosers = choosers_from(columns, lambda name: columns[name].take(rows))
    if not turnover:
        return choosers
    gain, other_gain = columns["gain"].take(rows), columns[OTHER_GAIN].take(rows[0])
    return WithTurnover(choosers, turnover, gain, other_gain, np.zeros(rows.shape, dtype=bool))


def pricing_values(candidates: pa.Table) -> dict[str, Floats]:
    """The `columns` of `choosers_of`."""
    names = [name for name in ("gain", *PRICING_COLUMNS) if name in candidates.column_names]
    return {name: arrays.to_numpy(candidates[name]) for name in names}
