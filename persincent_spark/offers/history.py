"""What earlier rounds leave behind: who has accepted, and what the others have refused."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.weighted_sums import weight_of
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.offers.columns import (
    CEILING,
    IN_ALL,
    PAIR,
    PERIODS,
    PERSON,
    REFUSED,
    by_pair,
    carried,
)
from persincent_spark.tables.checks import KEPT

AMOUNTS = (*PAIR, "incentive")
WEIGHT_SLACK = 1e-9  # as a share of a weight: the error of adding up its parts
_OFFER_ONLY = ("acceptance_probability", "default_alternative", "position")  # not of a payment
_GONE, _IS_WAITING, _OF_INPUT = "\0gone", "\0is waiting", "\0of input "


@dataclass(frozen=True)
class Answers:
    """What came of one round's offers."""

    offers: Frame  # all that were sent
    taken: Frame  # the accepted ones; `weight` is the people who accepted
    silent: Frame | None = None  # the ids of those who did not reply


@dataclass(frozen=True)
class History:
    """The accepted offers of earlier rounds, the highest refused ones, and those with no reply."""

    accepted: Frame  # AMOUNTS, gain, weight, round, and the group and kept columns of her offer
    refused: Frame  # AMOUNTS (the highest), for all who are still in the campaign
    unanswered: Frame | None = None  # AMOUNTS, of each one's last offers

    @classmethod
    def after(
        cls, earlier: "History | None", number: int, answers: Answers, *, independent: bool
    ) -> "History":
        """Once round `number` is over. If answers are `independent`, a record stays in part."""
        accepted = _payments(answers.taken, number)
        refused = answers.offers.select(AMOUNTS)
        if answers.silent is not None:
            refused = refused.join(answers.silent, PERSON, "anti")
        if earlier is not None:
            accepted = _stacked(earlier.accepted, accepted)
            refused = earlier.refused.union(refused)
            refused = refused.total(PAIR, {"incentive": ("max", "incentive")})
        if not independent:
            refused = refused.join(answers.taken.select(PERSON), PERSON, "anti")
        return cls(accepted.materialize(), refused.materialize(), _unanswered(earlier, answers))

    def remaining(self, candidates: Frame, *, independent: bool) -> Frame:
        """The candidates of those who have not accepted, with what they refused or left open."""
        if independent and "weight" in candidates.schema.names:
            staying = self._less_those_who_accepted(candidates)
        else:
            staying = candidates.join(self.accepted.select(PERSON), PERSON, "anti")
        staying = staying.join(by_pair(self.refused, **{REFUSED: "incentive"}), PAIR, "left")
        staying = staying.with_columns({REFUSED: col(REFUSED).or_else(0.0)})
        if self.unanswered is not None:
            staying = _with_ceilings(staying, self.unanswered)
        return staying.materialize()

    def _less_those_who_accepted(self, candidates: Frame) -> Frame:
        """Each record with the weight of its people who are left, if any are."""
        gone = self.accepted.total(PERSON, {_GONE: ("sum", "weight")})
        rest = col("weight") - col(_GONE).or_else(0.0)
        staying = candidates.join(gone, PERSON, "left").where(rest > col("weight") * WEIGHT_SLACK)
        return staying.with_columns({"weight": rest}).select(candidates.schema.names)

    def tables(self) -> dict[str, Frame]:
        """As an offers folder names them."""
        return {name: table for name, table in vars(self).items() if table is not None}


def _payment_name(kept: str) -> str:
    """A kept column's name in `accepted/`, which has a `round` of its own."""
    return f"kept_{kept}" if kept.casefold() == "round" else kept


def _payments(taken: Frame, number: int) -> Frame:
    """The rows of `accepted/` for the offers that were taken in round `number`."""
    columns = {name: col(name) for name in (*AMOUNTS, "gain")}
    columns["weight"] = weight_of(taken)
    others = [name for name in taken.schema.names if name not in (*columns, *_OFFER_ONLY)]
    columns["round"] = lit(number)
    return taken.select(columns | {_payment_name(name): col(name) for name in others})


def _unanswered(earlier: History | None, answers: Answers) -> Frame | None:
    """This round's offers that got no reply, and the earlier ones of those who got none since."""
    unanswered = None
    if answers.silent is not None:
        unanswered = answers.offers.select(AMOUNTS).join(answers.silent, PERSON, "inner")
    if earlier is not None and earlier.unanswered is not None:
        waiting = earlier.unanswered.join(answers.offers.select(PERSON), PERSON, "anti")
        unanswered = waiting if unanswered is None else unanswered.union(waiting)
    if unanswered is None:
        return None
    unanswered = unanswered.materialize()
    return unanswered if unanswered.count() else None


def _with_ceilings(candidates: Frame, unanswered: Frame) -> Frame:
    """Whoever did not reply may get those offers again, and no others."""
    waiting = unanswered.total(PERSON, {_IS_WAITING: ("count", "incentive")})
    joined = candidates.join(by_pair(unanswered, **{CEILING: "incentive"}), PAIR, "left")
    joined = joined.join(waiting, PERSON, "left")
    ceiling = col(_IS_WAITING).is_null().choose(LARGEST_AMOUNT, col(CEILING).or_else(0.0))
    return joined.with_columns({CEILING: ceiling}).select([*candidates.schema.names, CEILING])


def with_input_columns(accepted: Frame, candidates: Frame) -> Frame:
    """With the group and the kept columns of the input, where a payment has none of its own."""
    own = {field.name: field.type for field in accepted.schema}
    sources = {}
    filled = {}
    for source in carried(candidates.schema):
        name = _payment_name(source.removeprefix(KEPT))
        has_another_type = name in own and own[name] != candidates.schema.field(source).type
        if name == "weight" or has_another_type:
            continue
        sources[_OF_INPUT + name] = source
        of_input = col(_OF_INPUT + name)
        filled[name] = col(name).or_else(of_input) if name in own else of_input
    if not sources:
        return accepted
    joined = accepted.join(by_pair(candidates, **sources), PAIR, "left")
    return joined.select({name: col(name) for name in own} | filled).materialize()


def with_periods(accepted: Frame, periods: int) -> Frame:
    """With what each person is owed in all, where that is more than her `incentive`."""
    if periods == 1:
        return accepted
    with_count = accepted.with_columns({PERIODS: lit(periods), IN_ALL: lit(0.0)})
    return with_count.map(partial(_owed, periods), with_count.schema).materialize()


def _owed(periods: int, accepted: pa.Table) -> pa.Table:
    owed = np.round(arrays.to_numpy(accepted["incentive"]) * periods, 9)
    return accepted.set_column(accepted.column_names.index(IN_ALL), IN_ALL, pa.array(owed))


def _stacked(first: Frame, second: Frame) -> Frame:
    """The rows and the columns of both. A column whose type has changed becomes text."""
    kinds: dict[str, pa.DataType] = {}
    for field in [*first.schema, *second.schema]:
        known = kinds.setdefault(field.name, field.type)
        if known != field.type:
            are_integers = pa.types.is_integer(known) and pa.types.is_integer(field.type)
            kinds[field.name] = pa.int64() if are_integers else pa.string()
    schema = pa.schema(kinds)
    return _widened(first, schema).union(_widened(second, schema))


def _widened(frame: Frame, schema: pa.Schema) -> Frame:
    return frame if frame.schema == schema else frame.map(partial(_filled, schema), schema)


def _filled(schema: pa.Schema, table: pa.Table) -> pa.Table:
    for field in schema:
        if field.name not in table.column_names:
            table = table.append_column(field, pa.nulls(len(table), field.type))
    return arrays.conform(table, schema)
