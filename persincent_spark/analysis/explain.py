"""One individual's options, her offer, and the reason for it."""

import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from operator import add
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import HOLDOUT
from persincent_spark.allocation.hulls import walk
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import reopen
from persincent_spark.allocation.solution import LimitTotals, Solution
from persincent_spark.allocation.terms import Terms
from persincent_spark.analysis import limit_reasons
from persincent_spark.analysis.limit_reasons import Priced, Use, uses_of
from persincent_spark.display import Block, Printable, TextTable, number, rounded_up, to_pandas
from persincent_spark.display import listed as in_words
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP
from persincent_spark.engines.expressions import col
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid

if TYPE_CHECKING:
    import pandas

Point = tuple[float, float, Any]  # an alternative's cost, gain and name
RULED_OUT = "ruled out"


class _Hers(NamedTuple):
    """What the input says of one individual."""

    points: list[Point]
    hull: list[dict[str, Any]]  # her steps
    barred: set[Any]  # the alternatives that the terms rule out
    uses: list[Use]  # of each point


@dataclass(frozen=True)
class ExplainedOption:
    """One of the individual's alternatives. Cost and gain are per person, over her default.

    The cost is to the budget, so it includes any fixed cost.
    """

    alternative: Any
    cost: float
    gain: float
    status: str  # "start", "LP-extreme", "dominated", "LP-dominated" or "ruled out".
    # With congestion: "assigned", "best unpaid", "other" or "ruled out".
    dominated_by: tuple[Any, ...]  # one alternative, or the two whose mix beats it
    step: int | None  # for an LP-extreme: its place on the curve,
    efficiency: float | None  # its incremental efficiency,
    budget: float | None  # and the least budget at which the plain greedy takes it
    net_gain: float | None = None  # with limits: its gain less what all prices charge it,
    kept_by: str | None = None  # and the limit that keeps her from it, if it gains more
    facility: str | None = None  # with congestion: the one that it uses,
    delay_change: float | None = None  # and what its delay costs her beyond today's, in money


@dataclass(frozen=True, repr=False)
class Explanation(Printable):
    """One individual's alternatives, her offer, and the reason for it.

    Attributes:
        individual, default_alternative, alternative, incentive, gain: Her row of the allocation.
        options: Each of her alternatives, by rising cost. `to_frame` lists their fields.
        next_alternative, next_budget: What a larger budget would offer her next, and from which
            budget. None if there is nothing, or the allocation is not a point of the curve. The
            budget is also None where it lies past `curve_to`.
        reason: Why she gets this offer, in a sentence.
        is_predicted: Whether the gains are the benefits of a table of costs and benefits.
    """

    individual: Any
    default_alternative: Any
    alternative: Any
    incentive: float
    gain: float
    options: list[ExplainedOption]
    next_alternative: Any
    next_budget: float | None
    reason: str
    is_predicted: bool = False

    def to_frame(self) -> "pandas.DataFrame":
        """One row per alternative: `cost`, `gain`, `status` and what it is `dominated_by`.

        An LP-extreme also has its `step` on the curve, its `efficiency`, and the least `budget`
        at which the greedy takes it. Past the head that `curve_to` keeps, it has only the second.
        With limits, `net_gain` is the gain less what all prices charge, and `kept_by` names what
        keeps her from an alternative that gains more. With congestion, `delay_change` is what the
        delay on its `facility` costs her beyond today's, and `cost` counts from her best unpaid.
        """
        return to_pandas(map(vars, self.options))

    def _blocks(self) -> list[Block]:
        offer = "stays on her default, " + str(self.default_alternative)
        if self.alternative != self.default_alternative:
            gains = "is predicted to gain" if self.is_predicted else "gains"
            offer = (
                f"is offered {_needed(self.incentive)} to move from {self.default_alternative} "
                f"to {self.alternative}, which {gains} {number(self.gain)}"
            )
        if any(each.delay_change is not None for each in self.options):
            return self._in_traffic()
        is_priced = any(each.net_gain is not None for each in self.options)
        table = self._at_prices() if is_priced else self._on_curve()
        return [f"Individual {self.individual} {offer}.", table, self.reason]

    def _in_traffic(self) -> list[Block]:
        move = f"move from {self.default_alternative} to {self.alternative}"
        if self.alternative == self.default_alternative:
            move = f"stay on {self.alternative}"
        pay = f"is offered {_needed(self.incentive)} to" if self.incentive else "will, unpaid,"
        rows = [
            [
                *(str(each.alternative), each.facility or ""),
                *(number(each.delay_change), _needed(each.cost), number(each.gain)),
                "" if each.status == "other" else each.status,
            ]
            for each in self.options
        ]
        header = "Alternative", "Facility", "Change in delay", "Cost", "Gain", "Status"
        return [f"Individual {self.individual} {pay} {move}.", TextTable(rows, header), self.reason]

    def _at_prices(self) -> TextTable:
        rows = [
            [
                str(each.alternative),
                *(_needed(each.cost), number(each.gain)),
                RULED_OUT if each.net_gain is None else number(each.net_gain),
                each.kept_by or "",
            ]
            for each in self.options
        ]
        return TextTable(rows, ("Alternative", "Cost", "Gain", "Net of prices", "Kept from it by"))

    def _on_curve(self) -> TextTable:
        rows = []
        for each in self.options:
            status = each.status
            if each.dominated_by:
                status += f" by {' and '.join(map(str, each.dominated_by))}"
            elif each.alternative == self.default_alternative and each.efficiency is None:
                status = "default"
            budget = "past the kept curve" if each.budget is None else _needed(each.budget)
            place = ["", ""] if each.efficiency is None else [number(each.efficiency), budget]
            rows.append(
                [str(each.alternative), _needed(each.cost), number(each.gain), *place, status]
            )
        header = ("Alternative", "Cost", "Gain", "Efficiency", "From budget", "Status")
        return TextTable(rows, header)


def _needed(money: float) -> str:
    """An incentive or a budget, which would fall short if it were rounded down."""
    return number(rounded_up(money))


def explain_run(run: RunData, individual: Any, table: TableLike | None) -> Explanation:
    """Why `individual` gets her offer. `table` is the run's input, if it has moved."""
    solution, curve = run.solution, run.solution.curve
    key, offer = her_offer(run, individual)
    is_hers = col("individual").eq(key)
    start = curve.starts.where(is_hers).fetch()["alternative"][0].as_py()
    steps = curve.shown().where(is_hers).fetch().sort_by(STEP).to_pylist()
    kernel = partial(_hers, key, solution.limits or (), solution.measure_grids)
    (hers,) = reopen(run, table).fold(kernel, add)
    steps += hers.hull[len(steps) :]  # which lie past the head of a curve
    listed = _classify(hers, start, steps)
    extremes = [each for each in listed if each.status == "LP-extreme"]
    ahead = [each for each in extremes if each.step is None or each.step > solution.totals.steps]
    upcoming = ahead[0] if ahead and solution.on_curve else None
    if solution.limits is None:
        reason = _reason(solution, offer, listed, ahead)
    else:
        listed, reason = _with_prices(solution, offer, hers, listed)
    return Explanation(
        **{name: offer[name] for name in ("individual", "default_alternative", "alternative")},
        incentive=offer["incentive"],
        gain=offer["gain"],
        options=listed,
        next_alternative=upcoming.alternative if upcoming else None,
        next_budget=upcoming.budget if upcoming else None,
        reason=_under_terms(curve.grids.terms, offer, listed, hers.barred, reason),
        is_predicted="cost" in run.summary.columns,
    )


def her_offer(run: RunData, individual: Any) -> tuple[pa.Scalar, dict[str, Any]]:
    """Her id as the run has it, and her row of the allocation."""
    key = as_id(individual, run.solution.curve.starts.schema.field("individual").type)
    offers = run.solution.allocation.where(col("individual").eq(key)).fetch().to_pylist()
    if not offers:
        raise InputError(_absence(run, individual, key))
    return key, offers[0]


def as_id(individual: Any, kind: pa.DataType) -> pa.Scalar:
    """An id that the user gave, converted to the type of the run's ids."""
    if getattr(kind, "tz", None) and not re.search(
        r":\d\d(\.\d+)?(Z|[-+][\d:]+)$", str(individual)
    ):
        raise InputError(f"the run's ids are instants, so {individual} needs a time zone")
    try:
        if kind == pa.binary() and isinstance(individual, str):
            individual = bytes.fromhex(individual)
        return pa.scalar(individual).cast(kind)
    except (pa.ArrowException, ValueError, OverflowError):
        raise InputError(f"the run has no individual {individual}: its ids are {kind}") from None


def _absence(run: RunData, individual: Any, key: pa.Scalar) -> str:
    if "rejected" in run.tables:
        rows = run.tables["rejected"]().where(col("individual").eq(key)).fetch(1)
        if rows.num_rows:
            return f"individual {individual} was set aside: {rows['reason'][0].as_py()}"
    return f"the run has no individual {individual}"


def _hers(
    key: pa.Scalar, limits: Sequence[LimitTotals], measures: Mapping[str, Grid], choices: Choices
) -> list[_Hers]:
    """Her alternatives and her steps, if she is in this batch."""
    table, grids = choices.batch.table, choices.grids
    rows = np.flatnonzero(arrays.to_numpy(pc.equal(table["individual"], key)))
    if not len(rows):
        return []
    cost, gain = grids.money.values(choices.cost[rows]), grids.welfare.values(choices.gain[rows])
    names = arrays.take(table["alternative"], rows).to_pylist()
    points = list(zip(cost.tolist(), gain.tolist(), names, strict=True))
    _, _, steps, keys = walk(choices)
    hers = np.isin(steps.row, rows)
    reached = (points[row - rows[0]] for row in steps.row[hers])
    hull = [
        {"alternative": name, "efficiency": efficiency, STEP: None}
        for (*_, name), efficiency in zip(reached, keys["efficiency"][hers].tolist(), strict=True)
    ]
    barred = set() if choices.barred is None else set(compress(names, choices.barred[rows]))
    return [_Hers(points, hull, barred, uses_of(choices, rows, limits, measures))]


def _classify(hers: _Hers, start: Any, steps: list[dict[str, Any]]) -> list[ExplainedOption]:
    on_curve = {step["alternative"]: step for step in steps}
    cost_of = {name: cost for cost, _, name in hers.points}
    hull, costs = [start, *on_curve], [cost_of[name] for name in on_curve]
    listed, best, best_gain = [], start, -np.inf
    extremes = set(hull)
    points = sorted(hers.points, key=lambda p: (p[0], -p[1], p[2] not in extremes, p[2]))
    for cost, gain, name in points:
        if name in hers.barred:
            listed.append(ExplainedOption(name, cost, gain, RULED_OUT, (), None, None, None))
            continue
        if step := on_curve.get(name):
            place = step[STEP], step["efficiency"], max(step["spent"], 0.0) if step[STEP] else None
            listed.append(ExplainedOption(name, cost, gain, "LP-extreme", (), *place))
        elif name == start:
            listed.append(ExplainedOption(name, cost, gain, "start", (), None, None, None))
        elif gain <= best_gain:
            listed.append(ExplainedOption(name, cost, gain, "dominated", (best,), None, None, None))
        else:
            pair = tuple(hull[bisect_right(costs, cost) :][:2])
            listed.append(ExplainedOption(name, cost, gain, "LP-dominated", pair, None, None, None))
        if gain > best_gain:
            best, best_gain = name, gain
    return listed


def _with_prices(
    solution: Solution, offer: dict[str, Any], hers: _Hers, listed: list[ExplainedOption]
) -> tuple[list[ExplainedOption], str]:
    priced = {
        name: Priced.of(solution, offer, (cost, gain, name), use)
        for (cost, gain, name), use in zip(hers.points, hers.uses, strict=True)
        if name not in hers.barred and (gain >= 0 or cost <= 0)
    }
    held = priced[offer["alternative"]]
    for at, each in enumerate(listed):
        if own := priced.get(each.alternative):
            kept_by, _ = own.obstacle(held) or (None, None)
            listed[at] = replace(each, net_gain=own.net_gain, kept_by=kept_by)
    return listed, limit_reasons.reason(list(priced.values()), held)


def _under_terms(
    terms: Terms,
    offer: dict[str, Any],
    listed: list[ExplainedOption],
    barred: set[Any],
    reason: str,
) -> str:
    """`reason`, which speaks only of the alternatives that the terms leave her."""
    if terms.holdout and offer[HOLDOUT]:
        return "She is in the hold-out, which gets nothing whatever the budget."
    dear = [e.alternative for e in listed if e.alternative in barred and e.gain > offer["gain"]]
    if not dear:
        return reason
    return (
        f"The maximum incentive of {number(terms.max_incentive)} rules out {in_words(dear)}. "
        f"Of the rest: {reason[0].lower()}{reason[1:]}"
    )


def _reason(
    solution: Solution,
    offer: dict[str, Any],
    listed: list[ExplainedOption],
    ahead: list[ExplainedOption],
) -> str:
    hull = [each for each in listed if each.status in ("start", "LP-extreme")]
    greedy = hull[len(hull) - len(ahead) - 1].alternative
    if len(hull) == 1 and offer["alternative"] == greedy:
        return "She has no alternative that gains more, so no budget changes this."
    if solution.is_limited:
        return (
            f"Her steps were taken while the budget and the limits of her group, {offer['group']}, "
            "allowed. The budgets listed hold without group limits."
        )
    if solution.search:
        how = "kept" if offer["alternative"] == greedy else "changed"
        return (
            f"The exact search {how} the greedy's choice, {greedy}. Any other budget may change "
            "an exact allocation; the budgets listed are the greedy's."
        )
    if not ahead:
        return "She is on the alternative that gains the most, so no larger budget changes this."
    if ahead[0].step is None:
        return (
            f"Her next step, to {ahead[0].alternative}, needs a budget above "
            f"{solution.curve.kept_to:.15g}, which is as far as this run keeps the curve."
        )
    return (
        f"Her next step, to {ahead[0].alternative}, is step {ahead[0].step:,} of the curve; the "
        f"run stops after step {solution.totals.steps:,}. It is taken at a budget of "
        f"{ahead[0].budget!r}."
    )
