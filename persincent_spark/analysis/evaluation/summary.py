"""An evaluation's summary, as `summary.json` holds it and as it prints."""

import math
import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any

from persincent_spark.display import (
    Z_95,
    Block,
    Printable,
    TextTable,
    number,
    rounded_up,
    span_text,
)
from persincent_spark.storage.publish import NEWEST_VERSIONS
from persincent_spark.version import __version__

KIND = "evaluation"
GROUPS_SHOWN = 12
TOO_FEW = "too few to tell"
BASELINE_KEYS = ("untargeted_gain", "targeting_gain", "targeting_standard_error")
OF_PLAN = "of the plan"  # `among` those to whom it gives an offer
POOLED_SHARES = "pooled_shares"  # a setting: arms' shares were taken over all groups together


@dataclass(frozen=True, kw_only=True)
class MeasuredTotals:
    """A policy's totals: what it spends, what its model predicts, and what was measured."""

    spent: float
    predicted_gain: float
    measured_gain: float | None  # None for a group with too few individuals or events to tell
    standard_error: float | None
    untargeted_gain: float | None = None  # None without a baseline, as are the next two
    targeting_gain: float | None = None
    targeting_standard_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class MeasuredGroup(MeasuredTotals):
    """One group's part of the totals."""

    group: Any
    measured_spend: float | None = None
    spend_standard_error: float | None = None
    fixed_costs: float | None = None  # with those two: the part of the spend that is certain

    @property
    def is_too_few(self) -> bool:
        """Whether nothing was measured."""
        return self.measured_gain is None


@dataclass(frozen=True, kw_only=True)
class MeasuredRival:
    """A second model's policy at the same budget. `difference` is the first's gain less its own."""

    column: str
    spent: float
    predicted_gain: float
    measured_gain: float
    standard_error: float
    difference: float
    difference_standard_error: float
    area: float | None = None  # between the two measured curves, up to the budget
    area_standard_error: float | None = None


@dataclass(frozen=True)
class MeasuredOffer:
    """What is paid for one alternative, without fixed costs. In a log, for random offers too."""

    alternative: str
    spent: float
    measured_spend: float
    spend_standard_error: float
    chance: float | None = None  # in a log: the mean of those who got it, by face value


@dataclass(frozen=True, kw_only=True)
class HoldoutComparison:
    """Whose outcomes were compared."""

    among: str  # "everyone", OF_PLAN, or "within reach": those whom the run's policy may pay
    treated: int
    held_out: int
    treated_mean: float
    held_out_mean: float

    @property
    def whom(self) -> str:
        """`among`, for a sentence."""
        if self.among == OF_PLAN:
            return "those to whom the plan gives an offer"
        return "everyone" if self.among == "everyone" else "those whom the policy may pay"


@dataclass(frozen=True, kw_only=True)
class EvaluationSummary(MeasuredTotals, Printable):
    """What a policy was measured to gain: the keys of an evaluation's `summary.json`.

    The main attributes are `spent`, `predicted_gain`, `measured_gain`, `standard_error`,
    `untargeted_gain` and `targeting_gain`. docs/format.md defines them all.
    """

    format_version: int = NEWEST_VERSIONS[KIND]
    kind: str = KIND
    package_version: str = __version__
    measured_gain: float
    standard_error: float
    budget: float | None
    untargeted_spent: float | None = None
    area: float | None = None  # between the measured curve and the baseline, up to the budget
    area_standard_error: float | None = None
    measured_spend: float | None = None  # this and the next four: if it is known what was paid
    spend_standard_error: float | None = None
    cost_per_unit: float | None = None
    cost_per_unit_interval: list[float] | None = None
    by_alternative: list[MeasuredOffer] | None = None
    chance_pull: list[float] | None = None  # in a log: with its standard error
    mean_chances: dict[str, float] | None = None
    alternatives: list[str] | None = None
    offers: float | None = None  # the people who get one
    groups: list[MeasuredGroup] | None = None
    against: MeasuredRival | None = None
    holdout: HoldoutComparison | None = None
    individuals: int
    people: float
    rejected: int = 0
    folds: int
    curve_points: int = 0
    money_unit: str | None
    welfare_unit: str | None
    columns: dict[str, str]
    settings: dict[str, Any]
    input: dict[str, Any]
    engine: str
    notes: list[str] = field(default_factory=list)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of `measured_gain`."""
        margin = Z_95 * self.standard_error
        return self.measured_gain - margin, self.measured_gain + margin

    @property
    def has_baseline(self) -> bool:
        """Whether the policy can be compared with offers at random, which ignore any limits."""
        return self.untargeted_gain is not None

    @property
    def why_no_baseline(self) -> str:
        """For an experiment that has none."""
        if self.settings["limited"]:
            return "offers at random would not keep the limits"
        return "some customers had no chance of the offers that would be given out at random"

    @property
    def noun(self) -> str:
        """What its individuals are called. A table of costs and benefits has customers."""
        is_of_coupons = self.holdout is None or self.alternatives is not None
        return "customers" if is_of_coupons else "individuals"

    @property
    def spend_interval(self) -> tuple[float, float] | None:
        """The 95% confidence interval of `measured_spend`."""
        if self.measured_spend is None:
            return None
        margin = Z_95 * (self.spend_standard_error or 0.0)
        return self.measured_spend - margin, self.measured_spend + margin

    @property
    def fixed_costs(self) -> float:
        """The part of `spent` and of `measured_spend` that is paid for every offer."""
        return float(self.settings.get("fixed_cost") or 0.0) * (self.offers or 0.0)

    @property
    def paid_for_random_offers(self) -> float:
        """What a log paid beside the plan's own offers, without fixed costs."""
        if not self.holdout or self.measured_spend is None:
            return 0.0
        in_all = math.fsum(each.measured_spend for each in self.by_alternative or ())
        beyond = in_all - (self.measured_spend - self.fixed_costs)
        return beyond if beyond > 1e-6 * in_all else 0.0

    def to_dict(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return {"format_version": self.format_version} | asdict(self)

    def assumptions(self) -> list[str]:
        """What the measurement rests on, one sentence each."""
        units = self.noun
        if self.columns.get("cluster", self.columns["individual"]) != self.columns["individual"]:
            units = "clusters"
        independence = f"Different {units} do not affect each other's outcomes."
        if self.holdout:
            return [
                "Those held out got nothing, and everyone else got what was allocated.",
                "Outcomes are in the unit of the predicted gain, and recorded alike for everyone.",
                independence,
            ]
        if "score" in self.columns:
            design = "The scores are unbiased."
        elif "propensity" in self.columns:
            design = "Assignment was random."
        elif "group" in self.columns and not self.settings.get(POOLED_SHARES):
            design = "Assignment was random, with the same chances within each group."
        else:
            design = "Assignment was random, with the same chances for everyone."
        return [design, "The predictions were not fitted on these outcomes.", independence]

    def _money(self, amount: float) -> str:
        return number(rounded_up(amount), self.money_unit)

    def _with_error(self, value: float | None, error: float | None) -> str:
        return self._estimate(value, error, self.welfare_unit)

    def _estimate(self, value: float | None, error: float | None, unit: str | None) -> str:
        value = value or 0.0
        error = error or 0.0
        return (
            f"{number(value, unit)} (standard error {number(error)}; 95% interval "
            f"{number(value - Z_95 * error)} to {number(value + Z_95 * error)})"
        )

    def _gain_rows(self) -> list[tuple[str, str]]:
        limit = "no limit" if self.budget is None else f"budget {self._money(self.budget)}"
        if self.settings.get("policy"):
            limit = "by the policy"
        elif self.holdout and self.holdout.among == OF_PLAN:
            limit = "on the plan's own offers"
        rows = [
            (
                "Spent" if self.measured_spend is None else "Predicted spend",
                f"{self._money(self.spent)} ({limit})",
            ),
            ("Predicted gain", number(self.predicted_gain, self.welfare_unit)),
            ("Measured gain", self._with_error(self.measured_gain, self.standard_error)),
        ]
        rows += self._spend_rows()
        if self.has_baseline:
            gain = number(self.untargeted_gain, self.welfare_unit)
            spent = self._money(self.untargeted_spent or 0.0)
            added = self._with_error(self.targeting_gain, self.targeting_standard_error)
            rows.append(("Untargeted", f"{gain} for {spent}, given out at random"))
            rows.append(("From targeting", added))
            if self.area is not None:
                area = self._estimate(self.area, self.area_standard_error, None)
                rows.append(("Area above it", f"{area}, in money times gain"))
        elif not self.holdout:
            rows.append(("Untargeted", f"no baseline: {self.why_no_baseline}"))
        if rival := self.against:
            gain = self._with_error(rival.measured_gain, rival.standard_error)
            difference = self._with_error(rival.difference, rival.difference_standard_error)
            rows.append((f"With {rival.column}", gain))
            rows.append(("Difference", difference))
            if rival.area is not None:
                area = self._estimate(rival.area, rival.area_standard_error, None)
                rows.append(("Area between them", f"{area}, in money times gain"))
        return rows

    def _spend_rows(self) -> list[tuple[str, str]]:
        if self.measured_spend is None:
            return []
        spend = self._estimate(self.measured_spend, self.spend_standard_error, self.money_unit)
        if self.cost_per_unit is None:
            cost = "none, since no gain was measured"
        elif self.cost_per_unit_interval is None:
            cost = f"{number(self.cost_per_unit)} (with no upper end, since the gain may be 0)"
        else:
            span = span_text(self.cost_per_unit_interval)
            cost = f"{number(self.cost_per_unit)} (95% interval {span})"
        rows = [("Measured spend", spend), ("Cost per unit gained", cost)]
        if beyond := self.paid_for_random_offers:
            rows.append(("Random offers", f"were paid a further {number(beyond, self.money_unit)}"))
        return rows

    def _sample_rows(self) -> list[tuple[str, str]]:
        individuals = f"{self.individuals:,}"
        if self.rejected:
            individuals += f", and {self.rejected:,} set aside"
        rows = [("Visits" if "period" in self.columns else self.noun.capitalize(), individuals)]
        if held := self.holdout:
            compared = f"{held.treated:,} with {held.held_out:,} held out, among {held.whom}"
            means = f"{number(held.treated_mean)} against {number(held.held_out_mean)}"
            rows.append(("Compared", compared))
            rows.append(("Mean outcome", means))
        roles = [
            role if role == header else f"{role} = {header}"
            for role, header in self.columns.items()
        ]
        rows.append(("Columns", ", ".join(roles)))
        return rows

    def _group_row(self, group: MeasuredGroup, width: int) -> list[str]:
        name = "(no group)" if group.group is None else str(group.group)
        cells = [name, number(group.spent), number(group.predicted_gain)]
        if group.is_too_few:
            cells.append(TOO_FEW)
            return cells + ["" for _ in range(len(cells), width)]
        cells += [number(group.measured_gain), number(group.standard_error)]
        if self.has_baseline:
            cells += [number(getattr(group, key)) for key in BASELINE_KEYS]
        return cells

    def _group_blocks(self) -> list[Block]:
        if not self.groups:
            return []
        header = ["Group", "Spent", "Predicted", "Measured", "Error"]
        if self.has_baseline:
            header += ["Untargeted", "From targeting", "Error"]
        largest = sorted(self.groups, key=lambda each: -each.spent)[:GROUPS_SHOWN]
        blocks: list[Block] = [
            TextTable([self._group_row(each, len(header)) for each in largest], header)
        ]
        if more := len(self.groups) - len(largest):
            blocks.append(f"  ... and {more:,} more groups, in the summary's `groups`")
        return blocks

    def _blocks(self) -> list[Block]:
        paragraphs = [f"Take care: {note}." for note in self.notes]
        paragraphs.append(f"This assumes: {' '.join(self.assumptions())}")
        blocks: list[Block] = [TextTable(self._gain_rows() + self._sample_rows())]
        blocks += self._group_blocks()
        blocks += [textwrap.fill(each, 88) for each in paragraphs]
        return blocks
