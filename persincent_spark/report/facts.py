"""All that a report can show of a run. Each part is small, and is computed on first use."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from persincent_spark.allocation.congestion.totals import FacilityTotals
from persincent_spark.allocation.exact_totals import with_totals
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import input_of, is_missing, reopen
from persincent_spark.allocation.solution import GroupTotals
from persincent_spark.analysis.compare import NEEDS_UTILITIES, compare_run
from persincent_spark.analysis.comparison import Comparison
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly, require_number
from persincent_spark.offers.campaign import check_settings
from persincent_spark.offers.setup import Setup, State, read_input
from persincent_spark.progress import stage
from persincent_spark.report import details, flows, receivers, thinning
from persincent_spark.report.breakdown import Breakdown, columns_named
from persincent_spark.report.units import Units
from persincent_spark.report.words import COUPONS, INCENTIVES
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions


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
        if max_budget is not None:
            max_budget = require_number("max_budget", max_budget, positive=True)
        self.run, self.summary, self.solution = run, run.summary, run.solution
        self.grids = run.solution.curve.grids
        self.greedy = run.solution.greedy or run.solution.totals  # the run's point of the curve
        self.has_utilities = "cost" not in run.summary.columns
        self.has_weights = "weight" in run.summary.columns
        self.words = INCENTIVES if self.has_utilities else COUPONS
        self.paid = run.summary.congestion.paid if run.summary.congestion else run.summary.shifted
        self.extra, self._by = extra, by
        self._input, self.individual, self._max_budget = input, individual, max_budget

    @cached_property
    def units(self) -> Units:
        return Units.of(self.summary, self.summary.welfare_gain)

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
        if self.solution.is_congested:
            raise NothingToShowError("This run has congestion, which its curve does not know.")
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
        groups = self.solution.groups or ()
        return [each for each in groups if each.binding in ("cap", "floor") or each.unused_floor]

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
    def facilities(self) -> list[FacilityTotals]:
        """From those whose load changes most."""
        if not (self.summary.congestion and self.summary.congestion.facilities):
            raise NothingToShowError("This run has no congestion.")
        found = self.summary.congestion.facilities
        return sorted(found, key=lambda each: -abs(each.load_after - each.load_before))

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
        if not (self.has_utilities and summary.budget and self.instance) or summary.congestion:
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
                return float(Setup.of(rows, settings).plan(State()).find_prices()[1].gain)
        except InputError:
            return None

    @cached_property
    def details(self) -> details.Details:
        instance = self._needing_input()
        with stage("reading the input"):
            offer = None if self.solution.is_congested else details.pick(self.run, self.individual)
            return details.details(self.run, instance, offer, self.extra)

    @cached_property
    def comparison(self) -> Comparison:
        if not self.has_utilities:
            raise InputError(NEEDS_UTILITIES)
        if self.solution.is_congested:
            raise NothingToShowError("This run has congestion, which other policies would ignore.")
        return compare_run(self.run, self._needing_input())
