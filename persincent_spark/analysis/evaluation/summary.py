"""An evaluation's summary, as `summary.json` holds it and as it prints."""

import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any

from persincent_spark.display import Block, Printable, TextTable, number, rounded_up
from persincent_spark.storage.publish import FORMAT_VERSION
from persincent_spark.version import __version__

KIND = "evaluation"
Z = 1.959964  # standard errors on each side of a 95% interval
GROUPS_SHOWN = 12
TOO_FEW = "too few to tell"


@dataclass(frozen=True, kw_only=True)
class Measured:
    """A policy's totals: what it spends, what its model predicts, and what was measured."""

    spent: float
    predicted_gain: float
    measured_gain: float | None  # None for a group with too few individuals or events to tell
    standard_error: float | None
    untargeted_gain: float | None = None  # None without a baseline, as are the next two
    targeting_gain: float | None = None
    targeting_standard_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class MeasuredGroup(Measured):
    """One group's part of the totals."""

    group: Any

    @property
    def is_too_few(self) -> bool:
        """Whether nothing was measured. Version 1 stored a group with no events as 0 ± 0."""
        is_empty = self.spent != 0 and self.measured_gain == 0 and self.standard_error == 0
        return self.measured_gain is None or is_empty


@dataclass(frozen=True, kw_only=True)
class Rival:
    """A second model's policy at the same budget. `difference` is the first's gain less its own."""

    column: str
    spent: float
    predicted_gain: float
    measured_gain: float
    standard_error: float
    difference: float
    difference_standard_error: float


@dataclass(frozen=True, kw_only=True)
class HoldOut:
    """Whose outcomes were compared."""

    among: str  # "everyone", or "within reach": those whom the run's policy may pay
    treated: int
    held_out: int
    treated_mean: float
    held_out_mean: float


@dataclass(frozen=True, kw_only=True)
class EvaluationSummary(Measured, Printable):
    """What a policy was measured to gain: the keys of an evaluation's `summary.json`.

    The main attributes are `spent`, `predicted_gain`, `measured_gain`, `standard_error`,
    `untargeted_gain` and `targeting_gain`. docs/format.md defines them all.
    """

    format_version: int = FORMAT_VERSION
    kind: str = KIND
    package_version: str = __version__
    measured_gain: float
    standard_error: float
    budget: float | None
    untargeted_spent: float | None = None
    groups: list[MeasuredGroup] | None = None
    against: Rival | None = None
    holdout: HoldOut | None = None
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
        return (
            self.measured_gain - Z * self.standard_error,
            self.measured_gain + Z * self.standard_error,
        )

    @property
    def has_baseline(self) -> bool:
        """Whether the policy can be compared with offers at random, which ignore any limits."""
        return self.untargeted_gain is not None and not self.settings["limited"]

    @property
    def why_no_baseline(self) -> str:
        """For an experiment that has none."""
        if self.settings["limited"]:
            return "offers at random would not keep the limits"
        return "some individuals had no chance of the offers that would be given out at random"

    def to_dict(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return {"format_version": self.format_version} | asdict(self)

    def assumptions(self) -> list[str]:
        """What the measurement rests on, one sentence each."""
        unit = "individuals" if "cluster" not in self.columns else "clusters"
        apart = f"Different {unit} do not affect each other's outcomes."
        if self.holdout:
            return [
                "Those held out got nothing, and everyone else got what was planned.",
                "Outcomes are in the unit of the predicted gain, and recorded alike for everyone.",
                apart,
            ]
        drawn = "The scores are unbiased." if "score" in self.columns else "Assignment was random."
        if not {"score", "propensity"} & self.columns.keys():
            by_group = "group" in self.columns and self.format_version > 1
            whom = "within each group" if by_group else "for everyone"
            drawn = f"Assignment was random, with the same chances {whom}."
        return [drawn, "The predictions were not fitted on these outcomes.", apart]

    def _with_error(self, value: float | None, error: float | None) -> str:
        value, error = value or 0.0, error or 0.0
        return (
            f"{number(value, self.welfare_unit)} (standard error {number(error)}; 95% interval "
            f"{number(value - Z * error)} to {number(value + Z * error)})"
        )

    def _lines(self) -> list[tuple[str, str]]:
        money, welfare = self.money_unit, self.welfare_unit
        limit = "no limit"
        if self.budget is not None:
            limit = f"budget {number(rounded_up(self.budget), money)}"
        rows = [
            ("Spent", f"{number(rounded_up(self.spent), money)} ({limit})"),
            ("Predicted gain", number(self.predicted_gain, welfare)),
            ("Measured gain", self._with_error(self.measured_gain, self.standard_error)),
        ]
        if self.has_baseline:
            gain, spent = (
                number(self.untargeted_gain, welfare),
                number(rounded_up(self.untargeted_spent or 0.0), money),
            )
            rows += [
                ("Untargeted", f"{gain} for {spent}, given out at random"),
                (
                    "From targeting",
                    self._with_error(self.targeting_gain, self.targeting_standard_error),
                ),
            ]
        elif not self.holdout:
            rows.append(("Untargeted", f"no baseline: {self.why_no_baseline}"))
        if other := self.against:
            rows += [
                (
                    f"With {other.column}",
                    self._with_error(other.measured_gain, other.standard_error),
                ),
                ("Difference", self._with_error(other.difference, other.difference_standard_error)),
            ]
        counted = f"{self.individuals:,}"
        if self.rejected:
            counted += f", and {self.rejected:,} set aside"
        rows.append(("Individuals", counted))
        if held := self.holdout:
            whom = "everyone" if held.among == "everyone" else "those whom the policy may pay"
            rows += [
                ("Compared", f"{held.treated:,} with {held.held_out:,} held out, among {whom}"),
                (
                    "Mean outcome",
                    f"{number(held.treated_mean)} against {number(held.held_out_mean)}",
                ),
            ]
        roles = (r if r == header else f"{r} = {header}" for r, header in self.columns.items())
        return [*rows, ("Columns", ", ".join(roles))]

    def _group_table(self) -> list[Block]:
        groups = sorted(self.groups or (), key=lambda each: -each.spent)
        header = ["Group", "Spent", "Predicted", "Measured", "Error"]
        if self.has_baseline:
            header += ["Untargeted", "From targeting", "Error"]
        rows = []
        for each in groups[:GROUPS_SHOWN]:
            cells = [number(getattr(each, name)) for name in Measured.__dataclass_fields__]
            if each.is_too_few:
                cells[2:] = [TOO_FEW, "", "", "", ""]
            name = "(no group)" if each.group is None else str(each.group)
            rows.append([name, *cells][: len(header)])
        blocks: list[Block] = [TextTable(rows, header)] if rows else []
        if (more := len(groups) - GROUPS_SHOWN) > 0:
            blocks.append(f"  ... and {more:,} more groups, in the summary's `groups`")
        return blocks

    def _blocks(self) -> list[Block]:
        notes = [f"Take care: {note}." for note in self.notes]
        said = (*notes, f"This assumes: {' '.join(self.assumptions())}")
        return [
            TextTable(self._lines()),
            *self._group_table(),
            *(textwrap.fill(each, 88) for each in said),
        ]
