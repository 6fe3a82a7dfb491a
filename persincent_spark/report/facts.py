"""All that a report can show of a run. Each part is small, and is computed on first use."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from persincent_spark.allocation.exact_totals import with_totals
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import is_missing, reopen
from persincent_spark.analysis.compare import NEEDS_UTILITIES, compare_run
from persincent_spark.analysis.comparison import Comparison
from persincent_spark.engines.base import Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, require_number
from persincent_spark.progress import stage
from persincent_spark.report import details, flows, receivers, thinning
from persincent_spark.report.units import Units
from persincent_spark.spelling import spell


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
    ) -> None:
        if max_budget is not None:
            max_budget = require_number("max_budget", max_budget, positive=True)
        self.run, self.summary, self.solution = run, run.summary, run.solution
        self.grids = run.solution.curve.grids
        self.greedy = run.solution.greedy or run.solution.totals  # the run's point of the curve
        self.has_utilities = "cost" not in run.summary.columns
        self.limits_name = "the limits" if run.solution.limits else "the groups' limits"
        self.extra = extra
        self._input, self._individual, self._max_budget = input, individual, max_budget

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
        with stage("thinning the curve"):
            return thinning.thin(self.solution.curve, self.greedy, self._max_budget)

    @cached_property
    def _totalled(self) -> Frame:
        return with_totals(self.solution.allocation, self.grids).materialize()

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
        if not self.summary.shifted:
            raise NothingToShowError("Nobody is shifted, so no incentive is paid.")
        with stage("binning the incentives"):
            return receivers.spread(self._totalled, self.grids)

    @cached_property
    def groups(self) -> list[receivers.Group]:
        if "group" not in self.summary.columns:
            raise NothingToShowError("The run's input has no groups.")
        with stage("totalling the groups"):
            return receivers.groups(self._totalled, self.grids)

    @cached_property
    def details(self) -> details.Details:
        instance = self._needing_input()
        with stage("reading the input"):
            offer = details.pick(self.run, self._individual)
            return details.details(self.run, instance, offer, self.extra)

    @cached_property
    def comparison(self) -> Comparison:
        if not self.has_utilities:
            raise InputError(NEEDS_UTILITIES)
        return compare_run(self.run, self._needing_input())
