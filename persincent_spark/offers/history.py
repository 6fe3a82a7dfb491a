"""What earlier rounds leave behind: who has accepted, and what the others have refused."""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.pricing import record_cost
from persincent_spark.kernels.segments import Ints
from persincent_spark.kernels.sums import exact_sum
from persincent_spark.offers.candidates import CEILING, PAIR, REFUSED, weights

AMOUNTS = (*PAIR, "incentive")
PAYMENT = (*AMOUNTS, "gain", "weight", "round")  # the first columns of `accepted/`
# Of an offer, but not of a payment.
_OFFER_ONLY = ("acceptance_probability", "default_alternative", "position")
_GONE = "\0gone"


@dataclass(frozen=True)
class Answers:
    """What came of one round's offers."""

    offers: Frame  # all that were sent
    taken: Frame  # the accepted ones; `weight` is the people who accepted
    silent: Frame | None = None  # the ids of those who did not reply


@dataclass(frozen=True)
class History:
    """The accepted offers of earlier rounds, the highest refused ones, and those with no reply."""

    accepted: Frame  # PAYMENT, and the group and kept columns of her offer
    refused: Frame  # AMOUNTS (the highest), for all who are still in the campaign
    unanswered: Frame | None = None  # AMOUNTS, of each one's last offers

    @classmethod
    def after(
        cls, earlier: "History | None", number: int, answers: Answers, *, independent: bool
    ) -> "History":
        """Once round `number` is over. If answers are `independent`, a record stays in part."""
        taken, person = answers.taken, ["individual"]
        weight = col("weight") if "weight" in taken.schema.names else lit(1.0)
        columns = {name: col(name) for name in PAYMENT} | {"weight": weight, "round": lit(number)}
        carried = (n for n in taken.schema.names if n not in (*PAYMENT[:-1], *_OFFER_ONLY))
        accepted = taken.select(columns | {payment_name(name): col(name) for name in carried})
        refused, unanswered = answers.offers.select(AMOUNTS), None
        if answers.silent is not None:
            unanswered = refused.join(answers.silent, person, "inner")
            refused = refused.join(answers.silent, person, "anti")
        if earlier is not None:
            accepted = _stacked(earlier.accepted, accepted)
            refused = earlier.refused.union(refused).total(
                PAIR, {"incentive": ("max", "incentive")}
            )
            if earlier.unanswered is not None:
                waiting = earlier.unanswered.join(answers.offers.select(person), person, "anti")
                unanswered = waiting if unanswered is None else unanswered.union(waiting)
        if not independent:
            refused = refused.join(taken.select(person), person, "anti")
        unanswered = unanswered and unanswered.materialize()
        waits = unanswered if unanswered and unanswered.count() else None
        return cls(accepted.materialize(), refused.materialize(), waits)

    def remaining(self, candidates: Frame, *, independent: bool) -> Frame:
        """The candidates of those who have not accepted, with what they refused or left open."""
        person, names = ["individual"], candidates.schema.names
        if independent and "weight" in names:
            gone = self.accepted.total(person, {_GONE: ("sum", "weight")})
            rest = col("weight") - col(_GONE).or_else(0.0)
            staying = candidates.join(gone, person, "left").where(rest > col("weight") * 1e-9)
            staying = staying.with_columns({"weight": rest}).select(names)
        else:
            staying = candidates.join(self.accepted.select(person), person, "anti")
        joined = staying.join(_amounts_as(self.refused, REFUSED), PAIR, "left")
        joined = joined.with_columns({REFUSED: col(REFUSED).or_else(0.0)})
        if self.unanswered is not None:  # she may get those offers again, and no others
            waiting = self.unanswered.total(person, {_GONE: ("count", "incentive")})
            joined = joined.join(_amounts_as(self.unanswered, CEILING), PAIR, "left")
            ceiling = col(_GONE).is_null().choose(LARGEST_AMOUNT, col(CEILING).or_else(0.0))
            joined = joined.join(waiting, person, "left").with_columns({CEILING: ceiling})
        return joined.select(n for n in joined.schema.names if n != _GONE).materialize()

    def tables(self) -> dict[str, Frame]:
        """As an offers folder names them."""
        return {name: table for name, table in vars(self).items() if table is not None}


def payment_name(kept: str) -> str:
    """A kept column's name in `accepted/`, which has a `round` of its own."""
    return f"kept_{kept}" if kept.casefold() == "round" else kept


def _amounts_as(table: Frame, name: str) -> Frame:
    return table.select({role: role for role in PAIR} | {name: "incentive"})


def _stacked(first: Frame, second: Frame) -> Frame:
    """The rows and the columns of both. A column whose type has changed becomes text."""
    kinds: dict[str, pa.DataType] = {}
    for field in (*first.schema, *second.schema):
        known = kinds.setdefault(field.name, field.type)
        if known != field.type:
            whole = all(map(pa.types.is_integer, (known, field.type)))
            kinds[field.name] = pa.int64() if whole else pa.string()
    schema = pa.schema(kinds)
    one, other = (
        side if side.schema == schema else side.map(partial(_filled, schema), schema)
        for side in (first, second)
    )
    return one.union(other)


def _filled(schema: pa.Schema, table: pa.Table) -> pa.Table:
    for field in (field for field in schema if field.name not in table.column_names):
        table = table.append_column(field, pa.nulls(len(table), field.type))
    return arrays.conform(table, schema)


def costs(grid: Grid, fixed: float | None, offers: pa.Table) -> Ints:
    """What each offer costs if all that its `weight` stands for accept, in units."""
    amount = np.rint(grid.scaled(arrays.to_numpy(offers["incentive"])))
    return record_cost(amount + grid.at_least(fixed or 0.0), weights(offers)).astype(np.int64)


def _cost(grid: Grid, fixed: float | None, offers: pa.Table) -> int:
    return sum(costs(grid, fixed, offers).tolist())


def total_cost(offers: Frame, grid: Grid, fixed: float | None) -> int:
    """What these offers cost if all are accepted, in grid units."""
    return offers.fold(partial(_cost, grid, fixed), add) or 0


def _gain(offers: pa.Table) -> Fraction:
    return exact_sum(arrays.to_numpy(offers["gain"]) * weights(offers))


def total_gain(offers: Frame) -> float:
    """What these offers gain if all are accepted."""
    return float(offers.fold(_gain, add) or 0)
