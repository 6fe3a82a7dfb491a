"""What money and time are worth to each individual under a fit: the median and the range."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.choice.model import PER_HOUR
from persincent_spark.choice.money import to_digits
from persincent_spark.choice.observed import observe
from persincent_spark.choice.own_scales import DIGITS, ScaleStats, are_used, own_scales
from persincent_spark.choice.plan import Plan
from persincent_spark.choice.record_stats import row_slopes, term_rows
from persincent_spark.choice.records import Records
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.engines.expressions import ascending
from persincent_spark.errors import warn
from persincent_spark.progress import stage

BITS = 52  # of the total weight, in units that are a power of two, so that whole weights are exact
_VALUES = pa.schema({"value": pa.float64(), "people": pa.int64()})


@dataclass(frozen=True)
class OwnValues:
    """The spread of the individuals' own scales and values of time."""

    scale_range: tuple[float, float]
    median_value_of_time: float | None = None
    value_of_time_range: tuple[float, float] | None = None


def own_values(
    records: Records, coefficients: Mapping[str, float], people: float
) -> OwnValues | None:
    """None if one scale serves everybody. `people` is the records' total weight."""
    plan, money = records.plan, records.plan.model.money
    if money.per_individual is False or (money.per_individual is None and _is_shared(plan)):
        return None
    with stage("finding each individual's own values"):
        kernel = partial(_values_of_time, plan, coefficients, people)
        frames, scales = records.scan(kernel, lambda _: {"values": _VALUES}, add, numbered=False)
        if scales is None or scales.least > scales.most or not are_used(money, scales):
            return None
        if scales.least < 0:
            warn(f"{money.cost} raises some individuals' utility, so `prepare` will refuse the fit")
        scale_range = scales.least, scales.most
        if not frames["values"].count():
            return OwnValues(scale_range)
        return OwnValues(scale_range, *_median_and_range(frames["values"]))


def _is_shared(plan: Plan) -> bool:
    """Whether the model alone shows that cost has one slope, which spares a pass."""
    moving = [bound for bound in plan.terms if "cost" in bound.slopes]
    if len(moving) != 1 or moving[0].term.specific or moving[0].categories:
        return False
    slopes = set(moving[0].slopes["cost"]) - {None}
    return len(slopes) == 1 and not plan.columns(list(slopes))


def _values_of_time(
    plan: Plan, coefficients: Mapping[str, float], people: float, records: pa.Table
) -> Output[ScaleStats]:
    """Her mean slope in time over her mean slope in cost, for each who has both."""
    observed, _ = observe(plan, records)
    if observed is None:
        return {}, ScaleStats()
    batch, terms = observed.batch, [term_rows(bound, observed) for bound in plan.terms]
    slopes = partial(row_slopes, plan, observed, terms, coefficients)
    money, stats = own_scales(batch.people, slopes("cost"))
    time, _ = own_scales(batch.people, slopes("time"))
    has_both = (money != 0) & (time != 0)
    weight = arrays.to_numpy(batch.per_person("weight"))[has_both]
    values = {
        "value": money[has_both] / time[has_both] * PER_HOUR[plan.model.money.time_unit],
        "people": np.ceil(np.ldexp(weight, BITS - math.frexp(people)[1])).astype(np.int64),
    }
    return {"values": pa.table(values)}, stats


def _median_and_range(values: Frame) -> tuple[float, tuple[float, float]]:
    """The median is of people, so weighted. Where they split evenly, it is midway."""
    distinct = values.total(["value"], {"people": ("sum", "people")}).materialize()
    total = distinct.total([], {"all": ("sum", "people")}).fetch()["all"][0].as_py()
    ordered = distinct.accumulate(ascending("value"), {"so_far": ("people", 0)})

    def passing(people: int) -> float:
        row = ordered.cut("so_far", people)[1]
        assert row is not None
        return float(row["value"].as_py())

    median = (passing((total - 1) // 2) + passing(total // 2)) / 2
    least, most = to_digits(passing(0), DIGITS), to_digits(passing(total - 1), DIGITS)
    return to_digits(median, DIGITS), (least, most)
