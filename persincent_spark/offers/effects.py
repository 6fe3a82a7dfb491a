"""What a round's offers do beside their gain: to other columns, and for each kind of people.

These come from the input, read again with all its rows, and from the offers as they are stored.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from operator import add, or_

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.limits.rules import headers_of
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.grid import add_by_place, exact_sum
from persincent_spark.kernels.segments import Floats
from persincent_spark.offers.appraising import benefits_of
from persincent_spark.offers.columns import IS_DEFAULT, PAIR, by_pair, weights, with_incentives
from persincent_spark.offers.pricer import PricedBatch, Pricer
from persincent_spark.offers.replay import Replay
from persincent_spark.tables.checks import KEPT
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns, refuse_unless_numbers
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import Kind, missing_column

VALUE = "value"  # of the column by which people are told apart
PER_PERSON = ("people", "paid", "spend", "net_gain")  # each for a whole record
_CHANGE = "\0change"


@dataclass(frozen=True)
class FurtherColumns(ExtraColumns):
    """Read as kept columns are, but a wide table may have one for each alternative."""

    options: Mapping[str, str]  # by column: the option that named it

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        columns: dict[str, tuple[str, Kind]] = {}
        for name, option in self.options.items():
            headers = headers_of(name, source, layout)
            if not headers:
                raise missing_column(source, name, option=option)
            kind: Kind = "any" if name in headers else "number"
            columns |= {KEPT + key: (header, kind) for key, header in headers.items()}
        return FoundColumns({}, columns)


@dataclass(frozen=True)
class ColumnEffect:
    """A column's weighted total over all periods, on everyone's default, and what offers add."""

    column: str
    before: float
    so_far: float  # by the offers that were accepted
    expected: float  # of this round
    unknown: int  # individuals left out, for a missing value


def _with_change(column: str, rows: pa.Table) -> pa.Table:
    """With each row's value less her default's; NaN for all rows of one who lacks any."""
    people = arrays.runs(rows["individual"])
    values = arrays.to_numpy(rows[column].cast(pa.float64(), safe=False))
    is_unknown = people.spread(people.any(~np.isfinite(values)))
    values = np.where(is_unknown, np.nan, values)
    default = values[arrays.to_numpy(rows[IS_DEFAULT])]
    return rows.append_column(_CHANGE, pa.array(values - people.spread(default)))


def _before(column: str, rows: pa.Table) -> list[Fraction]:
    rows = rows.filter(rows[IS_DEFAULT])
    is_known = ~np.isnan(arrays.to_numpy(rows[_CHANGE]))
    values = arrays.to_numpy(rows[column].cast(pa.float64(), safe=False)) * weights(rows)
    return [exact_sum(values[is_known]), Fraction(int(np.sum(~is_known)))]


def _known_change(rows: pa.Table) -> Floats:
    return np.nan_to_num(arrays.to_numpy(rows[_CHANGE]))


def _so_far(accepted: pa.Table) -> Fraction:
    return exact_sum(_known_change(accepted) * weights(accepted))


def _expected(pricer: Pricer, rows: pa.Table) -> Fraction:
    """The change takes the place of the gain, so turnover and unpaid moves count alike."""
    rows = rows.set_column(rows.column_names.index("gain"), "gain", pa.array(_known_change(rows)))
    offers = PricedBatch(pricer, rows).listed()
    return sum((exact_sum(each.outcome().gain * each.block.people) for each in offers), Fraction())


def _by_person(pricer: Pricer, column: str, rows: pa.Table) -> pa.Table:
    batch = PricedBatch(pricer, rows)
    figures = np.zeros((len(PER_PERSON), len(batch.people)))
    for offers in batch.listed():
        own = benefits_of(offers, pricer.grid)
        paid = total(offers.chance * (offers.amount > 0))
        spend = pricer.grid.values(total(offers.chance * offers.amount))
        net_gain = total(offers.chance * own.surplus) + own.time
        per_person = np.array([np.ones(len(paid)), paid, spend, net_gain])
        figures[:, batch.people.owner[offers.block.rows[0]]] = per_person * offers.block.people
    value = arrays.take(rows[column], batch.people.starts)
    return pa.table({VALUE: value} | dict(zip(PER_PERSON, figures, strict=True)))


def _varies(column: str, rows: pa.Table) -> bool:
    people = arrays.runs(rows["individual"])
    first = arrays.take(rows[column], people.spread(people.starts))
    return bool(arrays.unequal(rows[column], first).any())


class RoundEffects:
    """`replay` must have all rows, and keep the columns that are asked about."""

    def __init__(self, replay: Replay, offers: Frame) -> None:
        assert replay.setup.population.all_rows is not None
        self._rows = replay.setup.population.all_rows
        self._history = replay.state.history
        self._offers = offers
        self._pricer = replace(replay.plan.pricer, limits=None)

    def _name_of(self, column: str) -> str:
        return KEPT + column if KEPT + column in self._rows.schema.names else column

    def _listed(self, rows: Frame) -> Frame:
        """Of those who are still in the campaign."""
        if self._history is not None:
            rows = self._history.remaining(rows, independent=self._pricer.independent)
        return with_incentives(rows, self._offers)

    def on_columns(self, columns: Sequence[str]) -> list[ColumnEffect]:
        """Each must hold numbers."""
        return [self._on_column(column) for column in columns]

    def _on_column(self, column: str) -> ColumnEffect:
        name = self._name_of(column)
        refuse_unless_numbers(column, self._rows.schema.field(name).type)
        schema = self._rows.schema.append(pa.field(_CHANGE, pa.float64()))
        rows = self._rows.map(partial(_with_change, name), schema, by="individual").materialize()
        before, unknown = rows.fold(partial(_before, name), add_by_place, by="individual") or (0, 0)
        expected = self._listed(rows).fold(partial(_expected, self._pricer), add, by="individual")
        so_far = None
        if self._history is not None:
            accepted = self._history.accepted.select([*PAIR, "weight"])
            so_far = accepted.join(rows.select([*PAIR, _CHANGE]), PAIR, "inner").fold(_so_far, add)
        periods = self._pricer.rules.periods
        return ColumnEffect(
            column,
            float(before * periods),
            float((so_far or 0) * periods),
            float(expected or 0),
            int(unknown),
        )

    def with_column(self, column: str) -> dict[str, Frame]:
        """The tables `offers` and `accepted`, with a column of the input that they lack."""
        tables = {"offers": self._offers}
        if self._history is not None:
            tables["accepted"] = self._history.accepted
        own = by_pair(self._rows, **{column: self._name_of(column)})
        return {
            name: table if column in table.schema.names else table.join(own, PAIR, "inner")
            for name, table in tables.items()
        }

    def by_person(self, column: str) -> Frame | None:
        """A row for each individual: her `VALUE` of the column, and `PER_PERSON`.

        None if the column is one of her alternatives, and not of her.
        """
        name = self._name_of(column)
        if self._rows.fold(partial(_varies, name), or_, by="individual"):
            return None
        figures = [(each, pa.float64()) for each in PER_PERSON]
        schema = pa.schema([self._rows.schema.field(name).with_name(VALUE), *figures])
        kernel = partial(_by_person, self._pricer, name)
        return self._listed(self._rows).map(kernel, schema, by="individual").materialize()
