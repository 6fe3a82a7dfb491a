"""One individual's options, her offer, and the reason for it."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import ALLOCATION, Choices
from persincent_spark.allocation.columns import HOLDOUT
from persincent_spark.allocation.coupons.forecast import Forecast
from persincent_spark.allocation.coupons.stating import forecast_of
from persincent_spark.allocation.curve import point_after
from persincent_spark.allocation.hulls import hulls_of
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import reopen
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import is_stopped_by_price
from persincent_spark.allocation.terms import Terms
from persincent_spark.analysis.reasons import PricedOption, reason_by_prices
from persincent_spark.display import Block, Printable, TextTable, number, rounded_up, to_pandas
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP
from persincent_spark.engines.expressions import col
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.tables.checks import Batch, Nouns

if TYPE_CHECKING:
    import pandas

START, LP_EXTREME, RULED_OUT, OTHER = "start", "LP-extreme", "ruled out", "other"
_HAS_ZONE = re.compile(r":\d\d(\.\d+)?(Z|[-+][\d:]+)$")


@dataclass(frozen=True)
class ExplainedOption:
    """One of the individual's alternatives. Cost and gain are per person, over her default.

    The cost is to the budget, so it includes any fixed cost. With redemption it is the mean.
    """

    alternative: Any
    cost: float
    gain: float
    status: str  # "start", "LP-extreme", "dominated", "LP-dominated" or "ruled out".
    # Where the plan changes costs: "assigned", "best unpaid", "other" or "ruled out".
    dominated_by: tuple[Any, ...] = ()  # one alternative, or the two whose mix beats it
    step: int | None = None  # for an LP-extreme: its place on the curve,
    efficiency: float | None = None  # its incremental efficiency,
    budget: float | None = None  # and the least budget at which the plain greedy takes it
    net_gain: float | None = None  # with limits: its gain less what all prices charge it,
    kept_by: str | None = None  # and the limit that keeps her from it, if it gains more
    facility: str | None = None  # with congestion: the one that it uses,
    delay_change: float | None = None  # and what its delay costs her beyond today's, in money
    face_value: float | None = None  # with redemption: what it pays if it is used,
    redemption: float | None = None  # and the chance of that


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
        if self.is_predicted:
            offer = self._coupon()
        elif self.alternative != self.default_alternative:
            offer = (
                f"is offered {_needed(self.incentive)} to move from {self.default_alternative} "
                f"to {self.alternative}, which gains {number(self.gain)}"
            )
        if any(each.delay_change is not None for each in self.options):
            return self._with_delays()
        is_priced = any(each.net_gain is not None for each in self.options)
        table = self._at_prices() if is_priced else self._on_curve()
        if any(each.redemption is not None for each in self.options):
            table = self._with_chances(table)
        who = "Customer" if self.is_predicted else "Individual"
        return [f"{who} {self.individual} {offer}.", table, self.reason]

    def _coupon(self) -> str:
        if self.alternative == self.default_alternative:
            return f"gets no offer ({self.default_alternative})"
        return (
            f"gets the offer {self.alternative}, worth {_needed(self.incentive)}, which is "
            f"predicted to gain {number(self.gain)}"
        )

    def _with_chances(self, table: TextTable) -> TextTable:
        rows = [
            [row[0], number(each.face_value), number(each.redemption), *row[1:]]
            for row, each in zip(table.rows, self.options, strict=True)
        ]
        header = [table.header[0], "Face value", "Chance", "Expected cost", *table.header[2:]]
        return TextTable(rows, header)

    def _with_delays(self) -> list[Block]:
        move = f"move from {self.default_alternative} to {self.alternative}"
        if self.alternative == self.default_alternative:
            move = f"stay on {self.alternative}"
        pay = f"is offered {_needed(self.incentive)} to" if self.incentive else "will, unpaid,"
        rows = [
            [
                str(each.alternative),
                each.facility or "",
                number(each.delay_change),
                _needed(each.cost),
                number(each.gain),
                "" if each.status == OTHER else each.status,
            ]
            for each in self.options
        ]
        header = "Alternative", "Facility", "Change in delay", "Cost", "Gain", "Status"
        return [f"Individual {self.individual} {pay} {move}.", TextTable(rows, header), self.reason]

    def _at_prices(self) -> TextTable:
        rows = [
            [
                str(each.alternative),
                _needed(each.cost),
                number(each.gain),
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
    solution = run.solution
    constraints = solution.constraints
    key, offer = _her_offer(run, individual)
    choices = _her_choices(reopen(run, table), key)
    for each in constraints.effective:
        choices = each.as_faced(choices)
    names = choices.batch.table["alternative"].to_pylist()
    held = names.index(offer["alternative"])
    if constraints.change_costs:
        options = _off_the_curve(choices, held)
    else:
        options = _on_the_curve(choices, forecast_of(run.summary, solution.curve), key)

    steps = [each for each in options if each.status == LP_EXTREME]
    ahead = [each for each in steps if each.step is None or each.step > solution.totals.steps]
    if constraints.effective:
        options, reason = _at_prices(solution, choices, held, options)
    else:
        reason = _reason_by_steps(solution, offer["alternative"], options, ahead)
        if ahead and is_stopped_by_price(run.summary):
            price = number(run.summary.settings["max_price"])
            reason += f" The run stops sooner at any budget, at its maximum price of {price}."
    upcoming = ahead[0] if ahead and solution.on_curve else None
    terms = solution.curve.grids.terms
    if terms.explores(choices.keys)[0]:
        reason = (
            "She is among those who get a random one of their alternatives, whatever the budget."
        )
    else:
        reason = _under_terms(terms, offer, options, reason, run.has_costs)
    return Explanation(
        **{name: offer[name] for name in ALLOCATION},
        options=options,
        next_alternative=upcoming.alternative if upcoming else None,
        next_budget=upcoming.budget if upcoming else None,
        reason=reason,
        is_predicted=run.has_costs,
    )


def _her_offer(run: RunData, individual: Any) -> tuple[pa.Scalar, dict[str, Any]]:
    """Her id as the run has it, and her row of the allocation."""
    key = as_id(individual, run.solution.curve.starts.schema.field("individual").type)
    who = f"{Nouns.of(run.has_costs).individual} {individual}"
    is_hers = col("individual").eq(key)
    if offers := run.solution.allocation.where(is_hers).fetch().to_pylist():
        return key, offers[0]
    if "rejected" in run.tables:
        rows = run.tables["rejected"]().where(is_hers).fetch(1)
        if rows.num_rows:
            raise InputError(f"{who} was set aside: {rows['reason'][0].as_py()}")
    raise InputError(f"the run has no {who}")


def as_id(individual: Any, kind: pa.DataType) -> pa.Scalar:
    """An id that the user gave, converted to the type of the run's ids."""
    if getattr(kind, "tz", None) and not _HAS_ZONE.search(str(individual)):
        raise InputError(f"the run's ids are instants, so {individual} needs a time zone")
    try:
        if kind == pa.binary() and isinstance(individual, str):
            individual = bytes.fromhex(individual)
        return pa.scalar(individual).cast(kind)
    except (pa.ArrowException, ValueError, OverflowError):
        raise InputError(f"the run has no individual {individual}: its ids are {kind}") from None


def _her_rows(key: pa.Scalar, choices: Choices) -> list[pa.Table]:
    """As the input has them, if she is in this batch."""
    table = choices.batch.table
    rows = np.flatnonzero(arrays.to_numpy(pc.equal(table["individual"], key)))
    return [table.take(np.setdiff1d(rows, choices.implied))] if len(rows) else []


def _her_choices(instance: Instance, key: pa.Scalar) -> Choices:
    """A batch of her alone. The pass also confirms that the input is the run's."""
    (rows,) = instance.fold(partial(_her_rows, key), add)
    return Choices.of(Batch.of(rows), instance.grids, instance.defaults)


def _unclassified(choices: Choices) -> list[ExplainedOption]:
    """An option for each row. Its status is OTHER, unless the terms rule it out."""
    names = choices.batch.table["alternative"].to_pylist()
    costs = choices.grids.money.values(choices.cost).tolist()
    gains = choices.grids.welfare.values(choices.gain).tolist()
    options = []
    for row, name in enumerate(names):
        is_barred = choices.barred is not None and choices.barred[row]
        options.append(
            ExplainedOption(name, costs[row], gains[row], RULED_OUT if is_barred else OTHER)
        )
    if choices.face is None:
        return options
    faces = choices.grids.money.values(choices.face).tolist()
    chances = choices.every_row().chance.tolist()
    return [
        replace(each, face_value=face, redemption=chance)
        for each, face, chance in zip(options, faces, chances, strict=True)
    ]


def _off_the_curve(choices: Choices, held: int) -> list[ExplainedOption]:
    """Her options by rising cost, where the costs are not those that the curve was drawn for."""
    options = _unclassified(choices)
    unpaid = int(choices.default[0])
    options[unpaid] = replace(options[unpaid], status="best unpaid")
    options[held] = replace(options[held], status="assigned")
    return sorted(options, key=lambda each: (each.cost, -each.gain, each.alternative))


def _on_the_curve(choices: Choices, forecast: Forecast, key: pa.Scalar) -> list[ExplainedOption]:
    """Her options by rising cost, each on her hull or dominated."""
    options = _unclassified(choices)
    hulls = hulls_of(choices)
    hull = [int(hulls.start[0]), *hulls.steps.row.tolist()]
    options[hull[0]] = replace(options[hull[0]], status=START)
    for row, efficiency in zip(hull[1:], hulls.step_keys["efficiency"].tolist(), strict=True):
        options[row] = replace(options[row], status=LP_EXTREME, efficiency=efficiency)
    # The head of a curve may lack her later steps.
    curve = forecast.curve
    kept = curve.ordered.frame.where(col("individual").eq(key)).fetch().sort_by(STEP)
    for at, row in enumerate(hull[1 : len(kept) + 1]):
        point = point_after(curve, {name: kept[name][at] for name in kept.column_names})
        budget = max(forecast.needs(point), 0.0)
        options[row] = replace(options[row], step=point.totals[STEP], budget=budget)

    extremes = [options[row] for row in hull]
    options.sort(
        key=lambda each: (
            each.cost,
            -each.gain,
            each.status not in (START, LP_EXTREME),
            each.alternative,
        )
    )
    return list(_with_dominance(options, extremes))


def _with_dominance(
    options: list[ExplainedOption], hull: list[ExplainedOption]
) -> Iterator[ExplainedOption]:
    """`options` are by rising cost. Each that is off the hull is given what beats it."""
    step_costs = [each.cost for each in hull[1:]]
    best: ExplainedOption | None = None  # of the cheaper ones, that which gains most
    for each in options:
        if each.status != OTHER:
            yield each
        elif best is not None and each.gain <= best.gain:
            yield replace(each, status="dominated", dominated_by=(best.alternative,))
        else:
            first = bisect_right(step_costs, each.cost)
            pair = tuple(extreme.alternative for extreme in hull[first : first + 2])
            yield replace(each, status="LP-dominated", dominated_by=pair)
        if each.status != RULED_OUT and (best is None or each.gain > best.gain):
            best = each


def _at_prices(
    solution: Solution, choices: Choices, held: int, options: list[ExplainedOption]
) -> tuple[list[ExplainedOption], str]:
    """Her options with what the constraints make of each, and the reason for her offer."""
    constraints = solution.constraints
    bearings = [
        each.bearing(choices, held) for each in (constraints.budget, *constraints.effective)
    ]
    names = choices.batch.table["alternative"].to_pylist()
    row_of = {name: row for row, name in enumerate(names)}
    unpaid_gain = choices.gain[choices.default[0]]
    priced = {}
    for each in options:
        row = row_of[each.alternative]
        lowers_welfare = choices.gain[row] < unpaid_gain and choices.cost[row] > 0
        if row == held or not (each.status == RULED_OUT or lowers_welfare):
            claims = [claim for bearing in bearings for claim in bearing.claims[row]]
            priced[row] = PricedOption(
                each.alternative, each.gain, claims, bool(solution.oversized)
            )

    explained = []
    for each in options:
        row = row_of[each.alternative]
        fields = {
            name: values[row] for bearing in bearings for name, values in bearing.details.items()
        }
        if row in priced:
            obstacle = priced[row].obstacle(priced[held])
            fields["net_gain"] = priced[row].net_gain
            fields["kept_by"] = obstacle.name if obstacle else None
        explained.append(replace(each, **fields))
    remarks = [remark for bearing in bearings for remark in bearing.remarks]
    return explained, " ".join([*remarks, reason_by_prices(list(priced.values()), priced[held])])


def _under_terms(
    terms: Terms,
    offer: dict[str, Any],
    options: list[ExplainedOption],
    reason: str,
    has_costs: bool,
) -> str:
    """`reason`, which speaks only of the alternatives that the terms leave her."""
    if terms.holdout and offer[HOLDOUT]:
        return "She is in the hold-out, which gets nothing whatever the budget."
    ruled_out = [each for each in options if each.status == RULED_OUT and each.gain > offer["gain"]]
    if not ruled_out:
        return reason
    why = terms.why_ruled_out([each.alternative for each in ruled_out], has_costs=has_costs)
    return f"{why} Of the rest: {reason[0].lower()}{reason[1:]}"


def _reason_by_steps(
    solution: Solution, held: Any, options: list[ExplainedOption], ahead: list[ExplainedOption]
) -> str:
    """With only a budget. `ahead` are her steps that the greedy does not take."""
    hull = [each for each in options if each.status in (START, LP_EXTREME)]
    greedy = hull[len(hull) - len(ahead) - 1].alternative
    if len(hull) == 1 and held == greedy:
        return "She has no alternative that gains more, so no budget changes this."
    if solution.search:
        how = "kept" if held == greedy else "changed"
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
