"""A run's summary, as `summary.json` holds it and as it prints."""

import textwrap
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa

from persincent_spark.allocation.columns import GAINED, SHIFTED, SPENT
from persincent_spark.allocation.congestion.totals import CongestionTotals
from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.solution import GroupTotals, LimitTotals, Solution, Totals
from persincent_spark.allocation.terms import Terms
from persincent_spark.display import (
    Block,
    Printable,
    TextTable,
    number,
    rounded_down,
    rounded_up,
    spend_and_gain,
)
from persincent_spark.documents import typed
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import Grid
from persincent_spark.storage.publish import NEWEST_VERSIONS
from persincent_spark.tables.limit_columns import MEASURES
from persincent_spark.version import __version__

KIND = "run"
L = TypeVar("L", bound=LimitTotals)
GROUPS_SHOWN, LIMITS_SHOWN = 12, 30
PREDICTED = (
    "The gain adds up the input's benefits. If a model predicted them, the true gain may be far "
    "less: `evaluate` measures it, on an experiment or against a hold-out."
)


@dataclass(frozen=True, kw_only=True)
class Summary(Totals, Printable):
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
    greedy: Totals | None = None  # the plain greedy's, beside another method's
    search: dict[str, Any] | None = None
    groups: list[GroupTotals] | None = None
    limits: list[LimitTotals] | None = None
    cost_of_limits: float | None = None
    oversized: int = 0  # options left out, since each alone passes the budget or a cap on spend
    congestion: CongestionTotals | None = None
    changes: dict[str, int] | None = None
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
        money, welfare = self.money_unit, self.welfare_unit
        per = f"{money + ' ' if money else ''}per {welfare or 'unit of welfare'}"
        if self.budget is None:
            limit = "no limit"
        elif self.budget < 0:  # the answer to a query, where offers save money
            limit = "no budget needed"
        else:
            limit = f"budget {number(rounded_up(self.budget), money)}"
        shifted = f"{self.shifted:,} of {self.individuals:,} individuals"
        if "weight" in self.columns:
            shifted += (
                f", standing for {number(self.people_shifted)} of {number(self.people)} people"
            )
        gap = f"at most {number(self.gap_bound, welfare)} more is possible"
        optimum = "reached" if self.optimal else gap
        is_congested = bool(self.congestion and self.congestion.iterations)
        has_steps = self.limits is None and not is_congested
        is_predicted = "cost" in self.columns
        spent, gain = spend_and_gain(self.spent, self.welfare_gain, money, welfare)
        rows = [
            ("Spent", f"{spent} ({limit})"),
            ("Predicted gain" if is_predicted else "Welfare gain", gain),
            ("Shifted", f"{shifted} ({self.people_shifted / (self.people or 1):.2%})"),
            *(self.congestion.lines() if self.congestion else ()),
            *[("Steps", f"{self.steps:,} of {self.total_steps:,}")] * has_steps,
            ("Bound", f"{gap} at the same loads") if is_congested else ("Optimum", optimum),
        ]
        if self.curve_steps is not None:
            kept = number(rounded_down(self.settings["curve_to"]), money)
            rows.append(("Curve", f"kept up to a spend of {kept} ({self.curve_steps:,} steps)"))
        if self.spent > 0 and self.welfare_gain > 0:
            rows.append(("Average price", number(self.spent / self.welfare_gain, per)))
        if self.split_item:
            item = f"{self.split_item.individual} to {self.split_item.alternative}"
            rows.append(
                ("Marginal price", f"{number(self.marginal_price, per)} (split item: {item})")
            )
        elif self.marginal_price:
            rows.append(("Marginal price", number(self.marginal_price, per)))
        if terms := Terms.of(self.settings).describe(partial(number, unit=money)):
            rows.append(("Terms", terms))
        if self.greedy and not is_congested:
            name = "Greedy" if self.cost_of_limits is None else "Without limits"
            spent, gain = spend_and_gain(
                self.greedy.spent, self.greedy.welfare_gain, money, welfare
            )
            gains = "is predicted to gain" if is_predicted else "gains"
            rows.append((name, f"{gains} {gain} for {spent}"))
        if self.search and self.search["stopped_by"]:
            rows.append(
                ("Search", f"stopped by the {self.search['stopped_by']}; this is the best found")
            )
        if self.cost_of_limits is not None:
            rows.append(("Cost of limits", number(self.cost_of_limits, welfare)))
        if self.changes:
            rows.append(("Changes", ", ".join(f"{n:,} {kind}" for kind, n in self.changes.items())))
        if self.rejected:
            rows.append(("Set aside", f"{self.rejected:,} invalid individuals, in rejected/"))
        roles = (
            role if role == header else f"{role} = {header}"
            for role, header in self.columns.items()
        )
        return [
            *rows,
            ("Columns", ", ".join(roles)),
            ("Engine", f"{self.engine} ({self.engine_reason})"),
            *([("Plan", f"{self.plan} ({self.plan_reason})")] if self.plan else []),
            *([("Kernel", str(self.kernel))] if self.kernel not in (None, "numpy") else []),
        ]

    def caveats(self) -> list[str]:
        """What a reader must know before acting on the run, one sentence each."""
        if not self.scenario:
            return []
        whose = " for a synthetic population" if self.scenario.get("synthetic") else ""
        return [
            f"This is a scenario, not a payment list: the utilities were drawn at random{whose}, "
            "and another seed pays other people. For offers to send, use `persincent offer`."
        ]

    def _blocks(self) -> list[Block]:
        said = [*self.caveats(), *[PREDICTED] * ("cost" in self.columns)]
        notes = [textwrap.fill(note, 88) for note in said]
        gain = "Predicted gain" if "cost" in self.columns else "Gain"
        tables = *_limit_table(self.limits or []), *_group_table(self.groups or [], gain)
        if self.congestion:
            limited = bool(self.limits or self.groups)
            traffic = self.congestion.blocks(
                self.welfare_gain, self.welfare_unit, is_limited=limited
            )
            tables = *traffic, *tables
        return [TextTable(self.lines()), *tables, *notes]

    def to_dict(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        values = asdict(replace(self, groups=None))
        if self.groups is not None:  # `asdict` is slow on many
            values["groups"] = [dict(vars(each)) for each in self.groups]
        return {"format_version": self.format_version} | values

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Summary":
        """The summary that `to_dict` gave."""
        summary: Summary = typed(cls, values)
        summary._check()
        return summary

    def _check(self) -> None:
        """Refuse a summary that an edit has left unusable."""
        for totals in (self, self.greedy or self):
            if totals.split_item and not totals.split_item.efficiency > 0:
                raise ValueError("the split item has no efficiency")
        if any(isinstance(each.group, list | dict) for each in self.groups or ()):
            raise ValueError("a group's name is not a single value")
        if any(0 < abs(each.marginal_price or 0) < 1e-300 for each in self.groups or ()):
            raise ValueError("a group's marginal_price has no inverse")
        if self.marginal_price is not None and not self.marginal_price > 1e-300:
            raise ValueError("marginal_price has no inverse")
        if self.congestion:
            self.congestion.check()
            if self.congestion.iterations and self.greedy is None:
                raise ValueError("it has congestion, and lacks the plain greedy's totals")
        measures = typed(dict[str, int], self.input.get("measures", {}), "input.measures")
        for name, decimals in (("grid_decimals", self.grid_decimals), ("input.measures", measures)):
            if any(abs(each) > 300 for each in decimals.values()):
                raise ValueError(f"{name} is {decimals}")
        for limit in self.limits or ():
            if not {limit.measure, limit.denominator} <= {*measures, *MEASURES}:
                raise ValueError(f"the limit {limit.name} has an unknown measure")
            bounds = {"min": limit.min, "max": limit.max}
            if any(bounds.get(side) is None or m <= 0 for side, m in limit.multipliers.items()):
                raise ValueError(f"the limit {limit.name} has impossible multipliers")
        needed: dict[str, dict[str, Any]] = {
            "input": {"location": str | None, "fingerprint": str, "options": dict[str, Any]},
            "settings": {"round_to": float | None},
            "curve_origin": dict.fromkeys((SPENT, GAINED, SHIFTED), int),
            "search": {"stopped_by": str | None},
        }
        if self.limits is not None:
            needed["search"]["linear_gap"] = float
        if self.curve_steps is not None:
            needed["settings"]["curve_to"] = float
        for name, kinds in needed.items():
            values = getattr(self, name)
            for key, kind in kinds.items() if values is not None else ():
                if key not in values:
                    raise ValueError(f"{name} lacks {key}")
                typed(kind, values[key], f"{name}.{key}")
        typed(list[str], self.input.get("per_individual", []), "input.per_individual")


def kept_steps(summary: Summary) -> int:
    """The number of rows of the run's curve."""
    return summary.total_steps if summary.curve_steps is None else summary.curve_steps


def keys_of(solution: Solution) -> dict[str, Any]:
    """The summary's keys that describe a solution."""
    if solution.congestion:
        method = "congestion"
    elif solution.groups and not solution.limits and not solution.search:
        method = "groups"
    elif solution.limits is not None:
        method = "limits"
    else:
        method = "exact" if solution.search else "greedy"
    keys = "greedy", "search", "groups", "limits", "cost_of_limits", "oversized", "congestion"
    return vars(solution.totals) | {
        "method": method,
        **{key: getattr(solution, key) for key in keys},
    }


def solution_of(summary: Summary, curve: Curve, allocation: Callable[[], Frame]) -> Solution:
    """The solution that a summary describes: the reverse of `keys_of`."""
    totals = Totals(**{each.name: getattr(summary, each.name) for each in fields(Totals)})
    grids = {name: Grid(decimals) for name, decimals in summary.input.get("measures", {}).items()}
    groups = summary.groups and _typed(summary.groups, curve.starts.schema)
    parts = summary.greedy, groups, summary.search, summary.limits
    return Solution(totals, curve, allocation, *parts, grids, summary.congestion, summary.oversized)


def _typed(groups: list[GroupTotals], schema: pa.Schema) -> list[GroupTotals]:
    """With names of the input's type: JSON has made text of dates, times and decimals."""
    try:
        kind = schema.field("group").type
        if not (pa.types.is_temporal(kind) or pa.types.is_decimal(kind)):
            return groups
        names = pa.array([each.group for each in groups]).cast(kind).to_pylist()
    except (pa.ArrowException, KeyError, OverflowError):  # a damaged run, which `verify` reports
        return groups
    return [replace(each, group=name) for each, name in zip(groups, names, strict=True)]


def by_importance(limits: list[L]) -> list[L]:
    """The limits in their own order; if there are too many to show, those that bind first."""
    return sorted(limits, key=lambda each: len(limits) > LIMITS_SHOWN and not each.binding)


def limit_cells(limit: LimitTotals, show: Callable[[float], str] = number) -> list[str]:
    """Its min, max, value and price. A share is in percent, and its price is per point."""
    scale, sign = (100, "%") if limit.per == "total" else (1, "")
    cells = [v if v is None else v * scale for v in (limit.min, limit.max, limit.value)]
    price = show(limit.price / scale) + " a point" * bool(sign and limit.price)
    return [*("" if cell is None else show(cell) + sign for cell in cells), price]


def _limit_table(limits: list[LimitTotals]) -> list[Block]:
    if not limits:
        return []
    rows = [
        [each.name, *limit_cells(each), "yes" if each.binding else "no"]
        for each in by_importance(limits)[:LIMITS_SHOWN]
    ]
    note = "  A price is the welfare that relaxing the limit by one would bring, at the margin."
    if len(limits) > LIMITS_SHOWN:
        note = f"  ... and {len(limits) - LIMITS_SHOWN:,} more, in the summary's `limits`\n{note}"
    return [TextTable(rows, ("Limit", "Min", "Max", "Value", "Price", "Binds")), note]


def _group_table(groups: list[GroupTotals], gain_title: str) -> list[Block]:
    groups = sorted(groups, key=lambda each: -each.spent)
    rows = [
        [
            "(no group)" if each.group is None else str(each.group),
            *map(number, (each.min_spend, each.max_spend, each.spent, each.welfare_gain)),
            number(each.marginal_price),
            each.binding,
            number(each.unused_floor),
        ]
        for each in groups[:GROUPS_SHOWN]
    ]
    header = ("Group", "Floor", "Cap", "Spent", gain_title, "Price", "Binding", "Unused floor")
    blocks: list[Block] = [TextTable(rows, header)] if groups else []
    if len(groups) > GROUPS_SHOWN:
        blocks.append(
            f"  ... and {len(groups) - GROUPS_SHOWN:,} more groups, in the summary's `groups`"
        )
    return blocks
