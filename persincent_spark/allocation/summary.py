"""A run's summary, as `summary.json` holds it and as it prints."""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any

import pyarrow as pa

from persincent_spark.allocation.appraisal import Appraisal
from persincent_spark.allocation.columns import GAINED, SHIFTED, SPENT
from persincent_spark.allocation.congestion.constraint import Congestion
from persincent_spark.allocation.congestion.totals import CongestionTotals
from persincent_spark.allocation.coupons.words import (
    ChanceFigures,
    on_the_limits,
    on_the_risk,
    risk_text,
)
from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.groups.constraint import GroupBudgets, GroupTotals
from persincent_spark.allocation.limits.constraint import (
    Limits,
)
from persincent_spark.allocation.limits.totals import Limit, LimitTotals
from persincent_spark.allocation.solution import (
    Constraint,
    Constraints,
    Labels,
    Solution,
    Totals,
    budget_price,
)
from persincent_spark.allocation.terms import Terms
from persincent_spark.display import (
    Block,
    Printable,
    TextTable,
    number,
    range_text,
    rounded_down,
    rounded_up,
    spend_and_gain,
)
from persincent_spark.documents import typed
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import Grid
from persincent_spark.storage.publish import NEWEST_VERSIONS
from persincent_spark.version import __version__

KIND = "run"
Line = tuple[str, str]  # a label and its text
LEAST_INVERTIBLE = 1e-300
MOST_DECIMALS = 300  # of a grid, in either direction
PREDICTED = (
    "The gain adds up the input's benefits. If a model predicted them, the true gain may be far "
    "less: `evaluate` measures it, on an experiment or against a hold-out."
)
MEASURED = (
    "The measured gain is the predicted one, times the share of it that the evaluation found. It "
    "holds for customers like those in it, and for the same model."
)


@dataclass(frozen=True)
class PlannedFigures:
    """Those of the problem that was solved, where its bounds are not the user's own.

    They count every offer at its predicted mean, within each cap less its reserve.
    """

    totals: Totals
    greedy: Totals | None
    limits: list[LimitTotals] | None
    groups: list[GroupTotals] | None


@dataclass(frozen=True, kw_only=True)
class Summary(ChanceFigures, Totals, Printable):
    """A run's totals, its bound and how it was made: the keys of `summary.json`.

    The main attributes are `spent`, `welfare_gain`, `shifted`, `marginal_price`, `gap_bound` and
    `optimal`. docs/format.md defines them all.
    """

    format_version: int = NEWEST_VERSIONS[KIND]
    kind: str = KIND
    package_version: str = __version__
    method: str = "greedy"  # or "exact", "groups", "limits" or "congestion"
    individuals: int
    people: float
    rejected: int
    baseline_social: float
    total_steps: int
    curve_steps: int | None = None  # how many of them the run keeps, unless all
    gain_interval: list[float] | None = None  # of `measured_gain`, or over other drawn utilities
    appraisal: Appraisal | None = None
    greedy: Totals | None = None  # the plain greedy's, beside another method's
    search: dict[str, Any] | None = None
    groups: list[GroupTotals] | None = None
    limits: list[LimitTotals] | None = None
    cost_of_limits: float | None = None
    oversized: int = 0  # options left out, since each alone passes the budget or a cap on spend
    congestion: CongestionTotals | None = None
    changes: dict[str, int] | None = None
    planned: PlannedFigures | None = None
    money_unit: str | None
    welfare_unit: str | None
    scenario: dict[str, Any] | None
    columns: dict[str, str]
    settings: dict[str, Any]
    input: dict[str, Any]
    grid_decimals: dict[str, int]
    curve_origin: dict[str, int]
    engine: str
    engine_reason: str
    plan: str | None = None
    plan_reason: str | None = None
    kernel: str | None = None
    stage_seconds: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    run_id: str | None = None
    rounding: dict[str, float] | None = None

    def lines(self) -> list[tuple[str, str]]:
        """The main results as (label, text) pairs, rounded for reading."""
        constraints = constraints_of(self)
        own = [line for each in constraints.others for line in each.lines()]
        return [
            *_total_lines(self),
            *own,
            *_bound_lines(self, constraints),
            *_price_lines(self),
            *_comparison_lines(self, constraints),
            *_origin_lines(self),
        ]

    def caveats(self) -> list[str]:
        """What a reader must know before acting on the run, one sentence each."""
        said = doubts_of_limits(self)
        if self.spend_interval is not None:
            predicted = as_planned(self).spent
            return [on_the_risk(self, predicted, partial(number, unit=self.money_unit)), *said]
        if not self.scenario:
            return said
        whose = " for a synthetic population" if self.scenario.get("synthetic") else ""
        return [
            f"This is a scenario, not a payment list: the utilities were drawn at random{whose}, "
            "and another seed pays other people. For offers to send, use `persincent offer`."
        ]

    def _blocks(self) -> list[Block]:
        labels = labels_of(self)
        notes = self.caveats()
        if self.measured_gain is not None:
            notes.append(MEASURED)
        elif labels.is_predicted:
            notes.append(PREDICTED)
        lines = self.lines()
        if self.gain_interval and self.scenario:  # below the spend and the gain
            text = f"{range_text(self.gain_interval)}, {what_is_drawn(self)}"
            lines.insert(2, ("In other draws", text))
        blocks: list[Block] = [TextTable(lines)]
        for each in constraints_of(self).others:
            blocks += each.blocks(self, labels)
        if self.appraisal:
            blocks += self.appraisal.blocks(labels.money)
        return [*blocks, *(textwrap.fill(note, 88) for note in notes)]

    def to_dict(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        values = asdict(replace(self, groups=None))
        if self.groups is not None:  # `asdict` is slow on many
            values["groups"] = [dict(vars(each)) for each in self.groups]
        for each in (*(values["groups"] or ()), *(values["limits"] or ())):
            if each["risk"] is None:
                del each["risk"]
        return {"format_version": self.format_version} | values

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Summary":
        """The summary that `to_dict` gave."""
        summary: Summary = typed(cls, values)
        _check_stored(summary)
        if summary.planned is not None:
            _check_stored(as_planned(summary))
        return summary


def kept_steps(summary: Summary) -> int:
    """The number of rows of the run's curve."""
    return summary.total_steps if summary.curve_steps is None else summary.curve_steps


def as_planned(summary: Summary) -> Summary:
    """With the figures of the problem that was solved."""
    if (planned := summary.planned) is None:
        return summary
    others = {"greedy": planned.greedy, "limits": planned.limits, "groups": planned.groups}
    figures: dict[str, Any] = vars(planned.totals) | others
    return replace(summary, **figures, planned=None)


def doubts_of_limits(summary: Summary) -> list[str]:
    """With an evaluation: the bounds that it does not correct."""
    caps_groups = any(each.max_spend is not None for each in summary.groups or ())
    group = summary.columns.get("group", "group")
    return on_the_limits(summary.evaluation, summary.limits or (), caps_groups, group)


def rules_for_each(summary: Summary) -> list[Limit]:
    """The rules with a `*`, as they were written. `limits` has one for each value."""
    rules: list[Limit] = typed(list[Limit], summary.settings.get("rules_for_each", []), "settings")
    return rules


def is_stopped_by_price(summary: Summary) -> bool:
    """Whether `max_price` would hold the run back, whatever its budget."""
    most = summary.settings.get("max_price")
    return most is not None and (summary.marginal_price or 0.0) >= most * (1 - 1e-12)


def what_is_drawn(summary: Summary) -> str:
    """What its `gain_interval` allows for."""
    if (summary.scenario or {}).get("model_error"):
        return "over people's tastes and the model's coefficients"
    return "over people's tastes, with the model taken as exact"


def labels_of(summary: Summary) -> Labels:
    """What it calls its figures."""
    return Labels(summary.money_unit, summary.welfare_unit, "cost" in summary.columns)


def keys_of(solution: Solution) -> dict[str, Any]:
    """The summary's keys that describe a solution."""
    keys: dict[str, Any] = dict.fromkeys(("groups", "limits", "congestion"))
    for each in solution.beside_budget:
        keys |= each.summary_keys()
    if keys["congestion"]:
        method = "congestion"
    elif keys["groups"] and not keys["limits"] and not solution.search:
        method = "groups"
    elif keys["limits"] is not None:
        method = "limits"
    else:
        method = "exact" if solution.search else "greedy"
    return {
        **vars(solution.totals),
        **keys,
        "method": method,
        "greedy": solution.greedy,
        "search": solution.search,
        "oversized": solution.oversized,
        "cost_of_limits": solution.constraints.cost_of_bounds(solution.totals, solution.greedy),
    }


def constraints_of(summary: Summary, allocation: pa.Schema | None = None) -> Constraints:
    """The reverse of `keys_of`. With the `allocation`'s columns, groups have the input's type."""
    others: list[Constraint] = []
    if summary.congestion:
        has_limits = bool(summary.limits or summary.groups)
        others.append(Congestion(summary.congestion, has_limits, "load" not in summary.columns))
    if summary.limits is not None:
        measures = summary.input.get("measures", {})
        others.append(Limits(summary.limits, {name: Grid(each) for name, each in measures.items()}))
    if summary.groups:
        groups = GroupBudgets(summary.groups, budget_price(summary))
        others.append(groups if allocation is None else groups.typed_as(allocation))
    return Constraints.of(summary, others)


def solution_of(summary: Summary, curve: Curve, allocation: Callable[[], Frame]) -> Solution:
    """The solution that a summary describes."""
    summary = as_planned(summary)
    totals = Totals(**{each.name: getattr(summary, each.name) for each in fields(Totals)})
    others = constraints_of(summary, curve.starts.schema).others
    return Solution(
        totals, curve, allocation, others, summary.greedy, summary.search, summary.oversized
    )


def _check_stored(summary: Summary) -> None:
    """Refuse a summary that an edit has left unusable."""
    for totals in (summary, summary.greedy or summary):
        if totals.split_item and not totals.split_item.efficiency > 0:
            raise ValueError("the split item has no efficiency")
    if summary.marginal_price is not None and not summary.marginal_price > LEAST_INVERTIBLE:
        raise ValueError("marginal_price has no inverse")
    if len(summary.gain_interval or (0, 0)) != 2:
        raise ValueError("gain_interval is not two numbers")
    if summary.measured_gain is not None and summary.gain_interval is None:
        raise ValueError("measured_gain lacks its interval")
    if len(summary.spend_interval or (0, 0)) != 2:
        raise ValueError("spend_interval is not two numbers")
    typed(float, summary.input.get("largest_face", 0.0), "input.largest_face")
    typed(float, summary.settings.get("max_price", 0.0), "settings.max_price")
    if not 0 <= typed(float, summary.settings.get("overspend_risk", 0), "overspend_risk") < 1:
        raise ValueError("settings.overspend_risk is no chance")
    rules_for_each(summary)
    if summary.appraisal:
        summary.appraisal.check()
        _require(summary, "settings", value_of_welfare=float)
    measures = typed(dict[str, int], summary.input.get("measures", {}), "input.measures")
    for name, decimals in (("grid_decimals", summary.grid_decimals), ("input.measures", measures)):
        if any(abs(each) > MOST_DECIMALS for each in decimals.values()):
            raise ValueError(f"{name} is {decimals}")
    constraints = constraints_of(summary)
    for each in constraints.others:
        each.check_stored()
    if constraints.change_costs and summary.greedy is None:
        raise ValueError("it lacks the plain greedy's totals")

    _require(summary, "input", location=str | None, fingerprint=str, options=dict[str, Any])
    typed(list[str], summary.input.get("per_individual", []), "input.per_individual")
    _require(summary, "settings", round_to=float | None)
    _require(summary, "curve_origin", **dict.fromkeys((SPENT, GAINED, SHIFTED), int))
    if summary.curve_steps is not None:
        _require(summary, "settings", curve_to=float)
    if summary.search is not None:
        _require(summary, "search", stopped_by=str | None)
        if constraints.effective or "linear_gap" in summary.search:
            _require(summary, "search", linear_gap=float)


def _require(summary: Summary, name: str, /, **kinds: Any) -> None:
    """The mapping `name` has these keys, with values of these types."""
    values = getattr(summary, name)
    for key, kind in kinds.items():
        if key not in values:
            raise ValueError(f"{name} lacks {key}")
        typed(kind, values[key], f"{name}.{key}")


def _total_lines(summary: Summary) -> Iterator[Line]:
    labels = labels_of(summary)
    if summary.budget is None:
        limit = "no limit"
    elif summary.budget < 0:  # the answer to a query, where offers save money
        limit = "no budget needed"
    else:
        limit = f"budget {number(rounded_up(summary.budget), labels.money)}"
    spent, gain = spend_and_gain(summary.spent, summary.welfare_gain, labels.money, labels.welfare)
    if summary.spend_interval is None:
        yield "Spent", f"{spent} ({limit})"
    else:
        yield "Expected spend", f"{spent} ({limit}; {range_text(summary.spend_interval)})"
    if summary.measured_gain is not None and summary.gain_interval:
        measured = number(rounded_down(summary.measured_gain), labels.welfare)
        yield "Measured gain", f"{measured} ({range_text(summary.gain_interval)})"
    yield "Predicted gain" if labels.is_predicted else "Welfare gain", gain
    if summary.overspend_risk is not None and summary.budget is not None:
        yield "Risk of overspending", risk_text(summary.overspend_risk)
    if summary.largest_spend is not None:
        yield "If all are redeemed", number(rounded_up(summary.largest_spend), labels.money)
    if labels.is_predicted:
        yield "Offers", _share_of_everyone(summary, "customers", "customers")
    else:
        yield "Shifted", _share_of_everyone(summary, "individuals", "people")


def _share_of_everyone(summary: Summary, individuals: str, people: str) -> str:
    text = f"{summary.shifted:,} of {summary.individuals:,} "
    if "weight" not in summary.columns:
        text += individuals
    else:
        records = "records" if individuals == people else individuals
        weighted = f"{number(summary.people_shifted)} of {number(summary.people)} {people}"
        text += f"{records}, standing for {weighted}"
    return f"{text} ({summary.people_shifted / (summary.people or 1):.2%})"


def _bound_lines(summary: Summary, constraints: Constraints) -> Iterator[Line]:
    if not constraints.effective:
        yield "Steps", f"{summary.steps:,} of {summary.total_steps:,}"
    gap = f"at most {number(summary.gap_bound, summary.welfare_unit)} more is possible"
    if summary.spend_interval is not None:
        gap += ", even with no reserve"
    if constraints.change_costs:
        yield "Bound", f"{gap} {constraints.scope}"
    elif is_stopped_by_price(summary):
        yield "Optimum", "reached, for this spend" if summary.optimal else f"{gap}, for this spend"
    else:
        yield "Optimum", "reached" if summary.optimal else gap
    if summary.curve_steps is not None:
        kept = number(rounded_down(summary.settings["curve_to"]), summary.money_unit)
        yield "Curve", f"kept up to a spend of {kept} ({summary.curve_steps:,} steps)"


def _price_lines(summary: Summary) -> Iterator[Line]:
    money = summary.money_unit
    unit = summary.welfare_unit or f"unit of {labels_of(summary).gain}"
    per = f"{money or ''} per {unit}".lstrip()
    gain = summary.welfare_gain if summary.measured_gain is None else summary.measured_gain
    if summary.spent > 0 and gain > 0:
        yield "Average price", number(summary.spent / gain, per)
    if summary.evaluation is not None:
        per += ", as predicted"
    marginal = number(summary.marginal_price, per)
    if item := summary.split_item:
        yield "Marginal price", f"{marginal} (split item: {item.individual} to {item.alternative})"
    elif summary.marginal_price:
        yield "Marginal price", marginal
    if is_stopped_by_price(summary):
        yield "Stopped by", f"the maximum price of {number(summary.settings['max_price'], per)}"
    has_costs = labels_of(summary).is_predicted
    if terms := Terms.of(summary.settings).describe(
        partial(number, unit=money), has_costs=has_costs
    ):
        yield "Terms", terms


def _comparison_lines(summary: Summary, constraints: Constraints) -> Iterator[Line]:
    """Against the plain greedy, and against an earlier run."""
    labels = labels_of(summary)
    if summary.greedy and not constraints.change_costs:
        greedy = summary.greedy
        spent, gain = spend_and_gain(
            greedy.spent, greedy.welfare_gain, labels.money, labels.welfare
        )
        gains = "is predicted to gain" if labels.is_predicted else "gains"
        yield "Without limits" if constraints.bounds else "Greedy", f"{gains} {gain} for {spent}"
    if summary.search and summary.search["stopped_by"]:
        yield "Search", f"stopped by the {summary.search['stopped_by']}; this is the best found"
    if summary.cost_of_limits is not None:
        yield "Cost of limits", number(summary.cost_of_limits, labels.welfare)
    if summary.changes:
        yield "Changes", ", ".join(f"{count:,} {kind}" for kind, count in summary.changes.items())


def _origin_lines(summary: Summary) -> Iterator[Line]:
    """What was read, and where it ran."""
    if summary.rejected:
        whom = "customers" if labels_of(summary).is_predicted else "individuals"
        yield "Set aside", f"{summary.rejected:,} invalid {whom}, in rejected/"
    roles = [role if role == name else f"{role} = {name}" for role, name in summary.columns.items()]
    yield "Columns", ", ".join(roles)
    yield "Engine", f"{summary.engine} ({summary.engine_reason})"
    if summary.plan:
        yield "Plan", f"{summary.plan} ({summary.plan_reason})"
    if summary.kernel not in (None, "numpy"):
        yield "Kernel", str(summary.kernel)
