"""All that a report can show of a run. Each part is small, and is computed on first use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from persincent_spark.allocation.coupons.stating import forecast_of
from persincent_spark.allocation.curve import at_steps
from persincent_spark.allocation.exact_totals import paid, with_totals
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import input_of, is_missing, reopen
from persincent_spark.allocation.solution import Constraint, OnPage, Totals
from persincent_spark.allocation.summary import constraints_of, is_stopped_by_price
from persincent_spark.analysis.compare import NEEDS_UTILITIES, compare_run
from persincent_spark.analysis.comparison import Comparison
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.offers.campaign import check_settings
from persincent_spark.offers.files import ReadFiles
from persincent_spark.offers.setup import CampaignSetup, CampaignState, read_input
from persincent_spark.page_parts import BarChart, GroupBounds
from persincent_spark.progress import stage
from persincent_spark.report import details, flows, receivers, thinning
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions
from persincent_spark.units import Units, headcount

MEASURED_BENEFIT = "Benefit, as measured"


class NothingToShowError(InputError):
    """This run has no such figure. The message is a sentence that a page can show in its place."""


@dataclass(frozen=True, kw_only=True)
class Vocabulary:
    """The reader's words: a transport board's, or a promotions team's. Nouns are in lower case."""

    title: str
    person: str
    people: str
    offer: str
    gain: str
    paid: str  # heads a count of those who get an offer
    how: str  # before that count, in the answer

    def count(self, people: float) -> str:
        """Such as "1 person" or "12 people"."""
        return f"{headcount(people)} {self.person if people == 1 else self.people}"


INCENTIVES = Vocabulary(
    title="Personalised incentives",
    person="person",
    people="people",
    offer="incentive",
    gain="gain",
    paid="People paid",
    how="by shifting",
)
COUPONS = Vocabulary(
    title="Personalised offers",
    person="customer",
    people="customers",
    offer="offer",
    gain="benefit",
    paid="Customers with an offer",
    how="with offers to",
)


def average_price(totals: Totals) -> float | None:
    """The spend for each unit of gain, if both are positive."""
    if totals.spent > 0 and totals.welfare_gain > 0:
        return totals.spent / totals.welfare_gain
    return None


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
        self.run = run
        self.summary = run.summary
        self.solution = run.solution
        self.grids = run.solution.curve.grids
        self.greedy = run.solution.plain  # the run's point of the curve
        self.constraints = run.solution.constraints
        self.forecast = forecast_of(run.summary, run.solution.curve)
        self.is_measured = run.summary.measured_gain is not None
        self.has_utilities = not run.has_costs
        self.has_weights = run.has_weights
        self.words = INCENTIVES if self.has_utilities else COUPONS
        self.individual = individual
        self.extra = extra
        self._input = input
        self._max_budget = max_budget
        self._by = by

    def check_arguments(self) -> None:
        """Refuse a wrong column or individual, or a changed input, before any other work."""
        _ = self.by
        if self.instance is not None:
            _ = self.details

    @cached_property
    def units(self) -> Units:
        summary = self.summary
        noun = "welfare" if self.has_utilities else "benefit"
        units = Units.named(summary.money_unit, summary.welfare_unit, summary.welfare_gain, noun)
        if not self.has_utilities:
            return replace(units, gain="Predicted benefit")
        if "emissions" in summary.columns or (units.is_mass and summary.baseline_social < 0):
            return replace(units, gain="Emissions avoided", avoided=True)
        return units

    @cached_property
    def on_page(self) -> list[OnPage]:
        """What each kind of constraint beside the budget adds to the page."""
        records = "records" if self.has_weights else "people"
        return [each.on_page(self.summary, self.units, records) for each in self._as_asked]

    @cached_property
    def _as_asked(self) -> Sequence[Constraint]:
        """Those beside the budget, with the user's own bounds and not those less their reserves."""
        if self.summary.planned is None:
            return self.constraints.others
        return constraints_of(self.summary, self.solution.curve.starts.schema).others

    @property
    def gain(self) -> float:
        """That which the page leads with: as measured, if it was."""
        measured = self.summary.measured_gain
        return self.summary.welfare_gain if measured is None else measured

    @cached_property
    def own_budget(self) -> float:
        """Where the run lies along the curve: at its budget, or at the least that would do."""
        summary = self.summary
        if summary.budget is not None and not is_stopped_by_price(summary):
            return summary.budget
        if self.forecast.is_certain or not self.solution.on_curve:
            return max(summary.spent, 0.0)
        return self.forecast.needs(at_steps(self.solution.curve.as_if_whole(), summary.steps))

    @cached_property
    def charts(self) -> dict[str, BarChart]:
        """The constraints' own figures."""
        return {name: chart for each in self.on_page for name, chart in each.charts.items()}

    @cached_property
    def group_bounds(self) -> GroupBounds | None:
        """The constraint on each group's spend, if there is one."""
        return next((each for each in self._as_asked if isinstance(each, GroupBounds)), None)

    @property
    def what_changes_costs(self) -> str | None:
        """The noun of a constraint under which options do not cost what the input says."""
        effective = self.constraints.effective
        return next((each.noun for each in effective if each.is_interactive), None)

    @property
    def dividing_price(self) -> float | None:
        """The marginal price, unless the plan's gains count from another place than its costs."""
        return None if self.constraints.change_costs else self.summary.marginal_price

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
            message = str(error).replace(f"as {spell('keep')}", f"as {spell('extra')}")
            raise InputError(message) from None

    def _required_instance(self) -> Instance:
        if self.instance is None:
            raise NothingToShowError("This needs the run's input, which was not found.")
        return self.instance

    @cached_property
    def thinned(self) -> thinning.ThinnedCurve:
        if noun := self.what_changes_costs:
            raise NothingToShowError(f"This run has {noun}, which its curve does not know.")
        with stage("thinning the curve"):
            return thinning.thin(self.forecast, self.greedy, self._max_budget)

    @cached_property
    def _allocation_with_totals(self) -> Frame:
        return with_totals(self.solution.allocation, self.grids, self.by).materialize()

    @cached_property
    def by(self) -> list[str]:
        """The allocation's columns to total the money by."""
        if not self._by:
            return []
        unfit = "individual", "incentive", "gain", "weight"
        return receivers.columns_named(self._by, self.solution.allocation.schema, unfit)

    @cached_property
    def shares(self) -> flows.SharesByBudget:
        budgets = self.thinned.grid_budgets
        with stage("following the alternatives"):
            return flows.shares(self.solution.curve, self._allocation_with_totals, budgets)

    @cached_property
    def transitions(self) -> flows.Transitions:
        with stage("following the alternatives"):
            return flows.transitions(self._allocation_with_totals, self.grids)

    @cached_property
    def spread(self) -> receivers.PaymentSpread:
        if not self.paid:
            raise NothingToShowError("Nobody is paid.")
        with stage("binning the incentives"):
            return receivers.spread(self._allocation_with_totals, self.grids)

    @cached_property
    def groups(self) -> receivers.Breakdown:
        if "group" not in self.summary.columns:
            raise NothingToShowError("The run's input has no groups.")
        pinned = self.group_bounds.pinned_groups() if self.group_bounds else []
        return self.by_column("group", pinned)

    def by_column(self, column: str, pinned: Sequence[Any] = ()) -> receivers.Breakdown:
        """The totals by one column of the allocation."""
        with stage("totalling who is paid"):
            return receivers.by_column(self._allocation_with_totals, column, pinned)

    @cached_property
    def changes(self) -> dict[str, dict[str, Any]]:
        """By kind of change: the `count`, and the incentives `before` and `now`."""
        totals: Aggregates = {
            "before": ("sum", "previous_incentive"),
            "now": ("sum", "incentive"),
            "count": ("count", "change"),
        }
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
        terms = dict(self.grids.terms.given())
        terms.pop("margin", None)
        if "holdout" not in terms:
            terms.pop("seed", None)
        options = TableOptions(**summary.input["options"] | {"keep": ()})
        try:
            with quietly(), stage("pricing a real campaign"):
                settings = check_settings(budget=summary.budget, **terms)
                table = input_of(self.run, self._input)
                rows = read_input(self.run.engine, table, options, settings)
                setup = CampaignSetup.of(rows, ReadFiles(settings))
                _, expected = setup.plan(CampaignState()).find_prices()
                return float(expected.gain)
        except InputError:
            return None

    @cached_property
    def details(self) -> details.InputDetails:
        instance = self._required_instance()
        with stage("reading the input"):
            example = None
            if not self.constraints.change_costs:
                example = details.pick_example(self.run, self.individual)
            return details.read_details(self.run, instance, example, self.extra)

    @cached_property
    def comparison(self) -> Comparison:
        if not self.has_utilities:
            raise NothingToShowError(NEEDS_UTILITIES)
        if noun := self.what_changes_costs:
            raise NothingToShowError(f"This run has {noun}, which other policies would ignore.")
        return compare_run(self.run, self._required_instance())
