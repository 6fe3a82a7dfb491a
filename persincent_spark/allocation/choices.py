"""A checked batch as a knapsack: each row's cost and gain over the default, on the grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import (
    FACES,
    GAINED,
    HOLDOUT,
    ON_PLAN,
    PEOPLE,
    PROPENSITY,
    SHIFTED,
    SPENT,
    THIRD,
    UNPAID,
    VARIANCE,
)
from persincent_spark.allocation.draws import Draws
from persincent_spark.allocation.grids import Grids
from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import round_up
from persincent_spark.kernels.hull import from_default
from persincent_spark.kernels.payments import central_moments, expected
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints, Segments
from persincent_spark.tables.checks import KEPT, NONE, REDEMPTION, Batch
from persincent_spark.tables.ids import id_places

ALLOCATION = ("individual", "default_alternative", "alternative", "incentive", "gain")


class OptionalColumn(NamedTuple):
    """A column that an allocation has under some terms. Its name then cannot be kept."""

    name: str
    type: pa.DataType
    is_there: Callable[[Grids], bool]
    values: Callable[["Chosen"], Array]


OPTIONAL_COLUMNS = (
    OptionalColumn(
        REDEMPTION,
        pa.float64(),
        is_there=lambda grids: grids.has_redemption,
        values=lambda chosen: chosen.chance,
    ),
    OptionalColumn(
        HOLDOUT,
        pa.bool_(),
        is_there=lambda grids: grids.terms.holdout is not None,
        values=lambda chosen: chosen.choices.held_out.take(chosen.owners),
    ),
    OptionalColumn(
        ON_PLAN,
        pa.bool_(),
        is_there=lambda grids: grids.terms.explore is not None,
        values=lambda chosen: chosen.on_plan(),
    ),
    OptionalColumn(
        PROPENSITY,
        pa.float64(),
        is_there=lambda grids: bool(grids.terms.propensities),
        values=lambda chosen: chosen.propensity(),
    ),
)


def optional_columns(grids: Grids) -> list[OptionalColumn]:
    """Those that an allocation with these grids and their terms has."""
    return [each for each in OPTIONAL_COLUMNS if each.is_there(grids)]


def offer_schema(rows: pa.Schema, grids: Grids) -> pa.Schema:
    """The allocation's columns, for an input with these."""
    name = rows.field("alternative").type
    types = (rows.field("individual").type, name, name, pa.float64(), pa.float64())
    given = [rows.field(role) for role in ("weight", "group") if role in rows.names]
    optional = [(each.name, each.type) for each in optional_columns(grids)]
    kept = [f.with_name(f.name.removeprefix(KEPT)) for f in rows if f.name.startswith(KEPT)]
    return pa.schema([*zip(ALLOCATION, types, strict=True), *given, *optional, *kept])


@dataclass(frozen=True)
class Defaults:
    """How a table of costs and benefits gives each individual's default."""

    control: str | None = None  # its name; without one it is `none`, which needs no row
    per_individual: Sequence[str] = ()  # kept columns that an added row `none` has too


@dataclass(frozen=True)
class Choices:
    """A batch of valid individuals, with the cost and gain of every alternative."""

    batch: Batch  # with a row for the default `none`, where costs are given
    grids: Grids
    default: Ints  # each individual's row
    cost: Ints  # to the budget, per person: the expected incentive and the fixed cost
    gain: Ints
    baseline: Ints  # each individual's social indicator on her default
    weight: Ints | None  # each individual's
    barred: Bools | None  # the rows that the terms or the draws rule out; never an `anchor`
    implied: Ints  # the rows `none` that the input lacks
    # Once delays have changed, `default` is what she would choose unpaid, and costs count from
    # there. This is then her default of today, from which gains count.
    today: Ints | None = None
    face: Ints | None = None  # with redemption: each row's incentive, which is paid by chance
    draws: Draws | None = None  # where they may overrule the plan

    @classmethod
    def of(cls, batch: Batch, grids: Grids, defaults: Defaults) -> "Choices":
        """Find each individual's default, and put costs and gains on the grids."""
        implied = np.empty(0, dtype=np.int64)
        if batch.has_costs:
            batch, default, implied = _with_default_rows(batch, defaults)
            if grids.has_redemption and len(implied) < len(default):
                batch = _never_redeemed(batch, default)
            cost = grids.money.units(batch.values("cost"))
            gain = grids.welfare.units(batch.values("benefit"))
            baseline = gain.take(default)
            if defaults.control is not None:
                cost -= batch.people.spread(cost.take(default))
                gain -= batch.people.spread(baseline)
        else:
            cost = grids.money.units(batch.values("utility"))
            gain = grids.welfare.units(batch.values("social"))
            default, baseline = from_default(batch.people, cost, gain, batch.name)
        weight = None
        if batch.has_weights:
            weight = grids.weights(arrays.to_numpy(batch.per_person("weight")))
        incentive, barred = _under_terms(grids, default, cost)
        face = incentive if grids.has_redemption else None
        cost = incentive if face is None else expected(face, batch.values(REDEMPTION))
        if grids.fixed_cost:
            cost += grids.fixed_cost
            cost[default] = 0
        draws = Draws.of(batch, grids.terms, default, barred)
        if draws is not None:
            barred = draws.barred()
        return cls(
            batch, grids, default, cost, gain, baseline, weight, barred, implied, None, face, draws
        )

    @property
    def has_costs(self) -> bool:
        """Whether the input gives costs and benefits, and not utilities."""
        return self.batch.has_costs

    @property
    def has_weights(self) -> bool:
        """Whether records stand for several people."""
        return self.weight is not None

    def row_weights(self) -> Floats | float:
        """Each row's weight as the input gives it, or 1 for all."""
        return self.batch.values("weight") if self.has_weights else 1.0

    @property
    def origin(self) -> Ints:
        """Each individual's row before any policy."""
        return self.default if self.today is None else self.today

    @property
    def anchor(self) -> Ints:
        """Each individual's row that nothing can bar: her default, or the one that she drew."""
        return self.default if self.draws is None else self.draws.anchor

    def as_planned(self) -> "Choices":
        """The choices that everyone would have if no draw overruled the plan."""
        return (
            self if self.draws is None else replace(self, barred=self.draws.ruled_out, draws=None)
        )

    def open_points(self) -> tuple[Ints, Ints]:
        """`cost` and `gain`, with each barred row put just below her anchor, off any hull."""
        if self.barred is None:
            return self.cost, self.gain
        if not self.grids.terms.explore:
            return np.where(self.barred, 0, self.cost), np.where(self.barred, -1, self.gain)
        anchor = self.people.spread(self.anchor)
        return (
            np.where(self.barred, self.cost.take(anchor), self.cost),
            np.where(self.barred, self.gain.take(anchor) - 1, self.gain),
        )

    @cached_property
    def held_out(self) -> Bools:
        """Whether each individual is in the hold-out."""
        return self.grids.terms.held_out(self.keys)

    @cached_property
    def keys(self) -> Hashes:
        """The key of each individual's draws. It does not depend on the others' ids."""
        return self.batch.keys(self.grids.terms.ids)

    def row_keys(self) -> Hashes:
        """The same for each row."""
        return self.batch.row_hashes(self.grids.terms.ids)

    def tie_places(self) -> Floats:
        """Each individual's place among steps of equal efficiency: drawn, or else by her id."""
        terms = self.grids.terms
        return id_places(self.batch.ids) if terms.seed is None else terms.tie_break(self.keys)

    @property
    def people(self) -> Segments:
        """The rows of each individual."""
        return self.batch.people

    def weighted(self, units: Ints, owners: Ints, *, up: bool) -> Ints:
        """Per-person amounts for whole records. Costs round up and gains down."""
        if self.weight is None:
            return units
        return self.grids.weighted(units, self.weight.take(owners), up=up)

    def headcount(self) -> Ints:
        """How many people each record stands for, on the people grid."""
        if self.weight is None:
            return np.ones(len(self.people), dtype=np.int64)
        return self.grids.people.units(arrays.to_numpy(self.batch.per_person("weight")))

    def at(self, rows: Ints, owners: Ints | None = None) -> "Chosen":
        """These rows as choices. `owners` are their individuals, if already known."""
        if rows is self.default and self.today is None:  # the common case needs no look-up
            nothing = np.zeros(len(rows), dtype=np.int64)
            return Chosen(self, rows, np.arange(len(rows)), nothing, nothing)
        owners = self.people.owner.take(rows) if owners is None else owners
        return Chosen(self, rows, owners, self.cost.take(rows), self.gain.take(rows))

    def every_row(self) -> "Chosen":
        """All the rows as choices, for what each would cost and gain."""
        return Chosen(self, np.arange(self.people.rows), self.people.owner, self.cost, self.gain)


@dataclass(frozen=True)
class Chosen:
    """Some rows of a batch, as if each were assigned to its individual."""

    choices: Choices
    rows: Ints
    owners: Ints
    cost: Ints
    gain: Ints
    planned: Ints | None = None  # each owner's row under the plan, if that may be another

    def beside_plan(self, planned: Ints) -> "Chosen":
        """With the row that the plan gives each individual of the batch."""
        return replace(self, planned=planned.take(self.owners))

    def on_plan(self) -> Bools:
        """Whether each row is the plan's."""
        if self.planned is None:
            return np.ones(len(self.rows), dtype=bool)
        return np.equal(self.rows, self.planned)

    def propensity(self) -> Floats:
        """The chance that she gets this row."""
        if self.choices.draws is None:
            return np.ones(len(self.rows))
        return self.choices.draws.propensity(self.owners, self.is_shifted(), self.on_plan())

    @cached_property
    def chance(self) -> Floats:
        """With redemption: each row's chance of being used."""
        return self.choices.batch.values(REDEMPTION).take(self.rows)

    def record_cost(self) -> Ints:
        """Each row's cost for its whole record: times the weight, rounded up."""
        return self.choices.weighted(self.cost, self.owners, up=True)

    def record_gain(self) -> Ints:
        """Each row's gain for its whole record: times the weight, rounded down."""
        return self.choices.weighted(self.gain, self.owners, up=False)

    def is_shifted(self) -> Bools:
        """Whether each row is another than her default."""
        return np.not_equal(self.rows, self.choices.default.take(self.owners))

    def incentive(self) -> Ints:
        """What each row pays a person. With redemption that is its face value."""
        if self.choices.face is not None:
            return self.choices.face.take(self.rows)
        fixed = self.choices.grids.fixed_cost
        return self.cost - fixed * self.is_shifted() if fixed else self.cost

    def totals(self) -> dict[str, Ints]:
        """What each row adds to the totals, over her default."""
        choices, owners = self.choices, self.owners
        shifted = np.not_equal(self.rows, choices.origin.take(owners)).astype(np.int64)
        totals = {SPENT: self.record_cost(), GAINED: self.record_gain(), SHIFTED: shifted}
        if choices.weight is not None:
            totals[PEOPLE] = shifted * choices.headcount().take(owners)
        return totals | self._moments()

    def _moments(self) -> dict[str, Ints]:
        """With redemption. Each person of a weighted record uses her offer or not, by herself."""
        choices, grids = self.choices, self.choices.grids
        if grids.variance is None or grids.third is None:
            return {}
        if self.rows is choices.default:
            return dict.fromkeys((VARIANCE, THIRD, FACES), self.cost)
        units = self.incentive()
        variance, third = central_moments(grids.money.values(units), self.chance)
        if choices.has_weights:
            weight = choices.batch.values("weight").take(self.rows)
            variance *= weight
            third *= weight
        return {
            VARIANCE: grids.variance.units(variance),
            THIRD: grids.third.units(third),
            FACES: choices.weighted(units * (self.chance > 0), self.owners, up=True),
        }

    def offers(self) -> dict[str, arrays.Column]:
        """The columns of `offer_schema`, and UNPAID once delays have changed."""
        batch, grids = self.choices.batch, self.choices.grids
        defaults = batch.name.take(self.choices.origin).take(self.owners)
        columns = {
            "individual": arrays.take(batch.ids, self.owners),
            "default_alternative": arrays.named(defaults, batch.names),
            "alternative": arrays.named(batch.name.take(self.rows), batch.names),
        }
        if self.rows is self.choices.default and self.choices.today is None:
            columns["incentive"] = columns["gain"] = np.zeros(len(self.rows))
        else:
            columns["incentive"] = grids.money.values(self.incentive())
            columns["gain"] = grids.welfare.values(self.gain)
        for each in optional_columns(grids):
            columns[each.name] = each.values(self)
        for column in batch.table.column_names:
            if column in ("weight", "group") or column.startswith(KEPT):
                columns[column.removeprefix(KEPT)] = arrays.take(batch.table[column], self.rows)
        if self.choices.today is not None:
            unpaid = batch.name.take(self.choices.default).take(self.owners)
            columns[UNPAID] = arrays.named(unpaid, batch.names)
        return columns


def _under_terms(grids: Grids, default: Ints, needed: Ints) -> tuple[Ints, Bools | None]:
    """Each row's incentive, and the rows that are ruled out. `needed` may be overwritten."""
    incentive = needed
    if grids.margin:
        incentive += grids.margin
        incentive[default] = 0
    if grids.round_to != 1:
        incentive = round_up(incentive, grids.round_to)
    if not grids.terms.bounds_incentives:
        return incentive, None
    ruled_out = grids.terms.rules_out(incentive, grids.money)
    ruled_out[default] = False
    return incentive, ruled_out


def _with_default_rows(batch: Batch, defaults: Defaults) -> tuple[Batch, Ints, Ints]:
    """Add the row `none` for whoever lacks it. Also gives the default rows, and the added ones."""
    people, table = batch.people, batch.table
    default = NONE if defaults.control is None else defaults.control
    is_other = arrays.to_numpy(pc.not_equal(batch.names, default))
    # The default ranks first, so that nobody is shifted to an offer that costs and gains nothing.
    others = batch.names.filter(pa.array(is_other))
    names = pa.concat_arrays([pa.array([default], others.type), others])
    name = arrays.decoded(np.cumsum(is_other, dtype=np.int32) * is_other, batch.name)
    lacking = ~people.any(name == 0)
    if not lacking.any():
        return Batch(table, people, name, names), np.flatnonzero(name == 0), people.starts[:0]

    grown = Segments.from_sizes(people.sizes + lacking)
    added = grown.starts[lacking]
    source = np.ones(grown.rows, dtype=np.int64)
    source[0] = source[added + 1] = 0
    np.cumsum(source, out=source)  # an added row copies the one after it

    def zero_if_added(values: Array) -> Array:
        values = values.take(source)
        values[added] = 0
        return values

    name = zero_if_added(name)
    shared = [KEPT + each for each in defaults.per_individual]
    columns = {"alternative": arrays.named(name, names)}
    amounts = filter(batch.has, ("cost", "benefit", REDEMPTION))
    columns |= {role: zero_if_added(batch.values(role)) for role in amounts}
    for column in table.column_names:
        if column in columns:
            continue
        if column in ("individual", "weight", "group", *shared):
            columns[column] = arrays.take(table[column], source)
        else:
            is_given = zero_if_added(np.ones(people.rows, dtype=bool))
            columns[column] = arrays.whole(table[column]).take(pa.array(source, mask=~is_given))
    full = pa.table(columns).select(table.column_names)
    return Batch(full, grown, name, names), np.flatnonzero(name == 0), added


def _never_redeemed(batch: Batch, default: Ints) -> Batch:
    """With a chance of 0 on the defaults, whatever the input says of them."""
    chance = batch.values(REDEMPTION).copy()
    chance[default] = 0.0
    place = batch.table.column_names.index(REDEMPTION)
    return replace(batch, table=batch.table.set_column(place, REDEMPTION, pa.array(chance)))
