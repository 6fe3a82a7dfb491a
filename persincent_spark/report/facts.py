"""All that a report can show of a run. Each part is small, and is computed on first use."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from persincent_spark.allocation.exact_totals import paid, with_totals
from persincent_spark.allocation.groups.constraint import GroupBudgets, GroupTotals
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import input_of, is_missing, reopen
from persincent_spark.allocation.solution import OnPage
from persincent_spark.analysis.compare import NEEDS_UTILITIES, compare_run
from persincent_spark.analysis.comparison import Comparison
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.offers.campaign import check_settings
from persincent_spark.offers.planning import CampaignSetup, CampaignState, read_input
from persincent_spark.page_parts import BarChart
from persincent_spark.progress import stage
from persincent_spark.report import details, flows, receivers, thinning
from persincent_spark.report.breakdown import Breakdown, columns_named
from persincent_spark.report.words import COUPONS, INCENTIVES
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions
from persincent_spark.units import Units


class NothingToShowError(InputError):
    """This run has no such figure. The message is a sentence that a page can show in its place."""


class ReportFacts:
    """The data behind a run's figures and tables."""

    def __init__(
        self,
        run: RunData,
        *,
        input: TableLike | None = None,
        individual: Any = None,
        max_budget: float | None = None,
        extra: Sequence[str] = (),
        by: Sequence[str] = (),
    ) -> None:
        self.run, self.summary, self.solution = run, run.summary, run.solution
        self.grids = run.solution.curve.grids
        self.greedy = run.solution.plain  # the run's point of the curve
        self.constraints = run.solution.constraints
        self.group_budgets = self.constraints.find(GroupBudgets)
        self.has_utilities = not run.has_costs
        self.has_weights = run.has_weights
        self.words = INCENTIVES if self.has_utilities else COUPONS
        self.extra, self._by = extra, by
        self._input, self.individual, self._max_budget = input, individual, max_budget

    @cached_property
    def units(self) -> Units:
        summary = self.summary
        noun = "welfare" if self.has_utilities else "benefit"
        units = Units.named(summary.money_unit, summary.welfare_unit, summary.welfare_gain, noun)
        if not self.has_utilities:
            return replace(units, gain="Predicted benefit")
        is_mass = units.price.size != 1
        if "emissions" in summary.columns or (is_mass and summary.baseline_social < 0):
            return replace(units, gain="Emissions avoided", avoided=True)
        return units

    @cached_property
    def on_page(self) -> list[OnPage]:
        """What each kind of constraint beside the budget adds to the page."""
        records = "records" if self.has_weights else "people"
        return [each.on_page(self.summary, self.units, records) for each in self.constraints.others]

    @cached_property
    def charts(self) -> dict[str, BarChart]:
        """The constraints' own figures."""
        return {name: chart for each in self.on_page for name, chart in each.charts.items()}

    def of_bounds(self, phrase: str) -> str:
        """`phrase`, with "the limits" or the like for its {}; nothing if there are none."""
        return phrase.format(self.constraints.bounds) if self.constraints.bounds else ""

    def require_fixed_costs(self, why: str) -> None:
        """For a figure that would be wrong of a plan that changes what options cost."""
        for each in self.constraints.effective:
            if each.is_interactive:
                raise NothingToShowError(f"This run has {each.noun}{why}")

    @cached_property
    def paid(self) -> int:
        """How many individuals get an offer."""
        if self.constraints.change_costs:  # some are paid to stay, and some move unpaid
            return paid(self.solution.allocation).count()
        return self.summary.shifted

    @cached_property
    def instance(self) -> Instance | None:
        """The input; None if none was given and the run's own is no longer there."""
        try:
            with stage("reading the input"):
                return reopen(self.run, self._input, keep=self.extra)
        except InputError as error:
            if is_missing(self.run, self._input):
                return None
            raise InputError(
                str(error).replace(f"as {spell('keep')}", f"as {spell('extra')}")
            ) from None

    def _needing_input(self) -> Instance:
        if self.instance is None:
            raise NothingToShowError("This needs the run's input, which was not found.")
        return self.instance

    @cached_property
    def thinned(self) -> thinning.ThinnedCurve:
        self.require_fixed_costs(", which its curve does not know.")
        with stage("thinning the curve"):
            return thinning.thin(self.solution.curve, self.greedy, self._max_budget)

    @cached_property
    def _totalled(self) -> Frame:
        return with_totals(self.solution.allocation, self.grids, self.by).materialize()

    @cached_property
    def by(self) -> list[str]:
        """The allocation's columns to total the money by."""
        unfit = "individual", "incentive", "gain", "weight"
        return columns_named(self._by, self.solution.allocation.schema, unfit) if self._by else []

    @cached_property
    def shares(self) -> flows.Shares:
        limits = self.thinned.limits
        with stage("following the alternatives"):
            return flows.shares(self.solution.curve, self._totalled, limits)

    @cached_property
    def transitions(self) -> flows.Transitions:
        with stage("following the alternatives"):
            return flows.transitions(self._totalled, self.grids)

    @cached_property
    def spread(self) -> receivers.Spread:
        if not self.paid:
            raise NothingToShowError("Nobody is paid.")
        with stage("binning the incentives"):
            return receivers.spread(self._totalled, self.grids)

    @cached_property
    def bound_groups(self) -> list[GroupTotals]:
        """The groups that their own floor or cap stops, or whose floor keeps money idle."""
        return self.group_budgets.held_back if self.group_budgets else []

    @cached_property
    def groups(self) -> Breakdown:
        if "group" not in self.summary.columns:
            raise NothingToShowError("The run's input has no groups.")
        return self.by_column("group", [each.group for each in self.bound_groups])

    def by_column(self, column: str, pinned: Sequence[Any] = ()) -> Breakdown:
        """The totals by one column of the allocation."""
        with stage("totalling who is paid"):
            return receivers.by_column(self._totalled, column, pinned)

    @cached_property
    def changes(self) -> dict[str, dict[str, Any]]:
        """By kind of change: the `count`, and the incentives `before` and `now`."""
        totals: Aggregates = {"before": ("sum", "previous_incentive"), "now": ("sum", "incentive")}
        totals = {**totals, "count": ("count", "change")}
        rows = self.run.tables["changes"]().total(["change"], totals).fetch().to_pylist()
        return {row["change"]: row for row in rows}

    @cached_property
    def campaign_gain(self) -> float | None:
        """What one round of offers should gain at this budget, without limits, if it can be told.

        The input must have a choice model's columns, and its scale.
        """
        summary = self.summary
        if not (self.has_utilities and summary.budget and self.instance):
            return None
        if any(each.is_interactive for each in self.constraints.given):
            return None
        terms = self.grids.terms.given()
        terms = {
            n: v for n, v in terms.items() if n != "margin" and (n != "seed" or "holdout" in terms)
        }
        options = TableOptions(**summary.input["options"] | {"keep": ()})
        try:
            with quietly(), stage("pricing a real campaign"):
                settings = check_settings(budget=summary.budget, **terms)
                rows = read_input(
                    self.run.engine, input_of(self.run, self._input), options, settings
                )
                return float(
                    CampaignSetup.of(rows, settings).plan(CampaignState()).find_prices()[1].gain
                )
        except InputError:
            return None

    @cached_property
    def details(self) -> details.Details:
        instance = self._needing_input()
        with stage("reading the input"):
            offer = (
                None if self.constraints.change_costs else details.pick(self.run, self.individual)
            )
            return details.details(self.run, instance, offer, self.extra)

    @cached_property
    def comparison(self) -> Comparison:
        if not self.has_utilities:
            raise InputError(NEEDS_UTILITIES)
        self.require_fixed_costs(", which other policies would ignore.")
        return compare_run(self.run, self._needing_input())
