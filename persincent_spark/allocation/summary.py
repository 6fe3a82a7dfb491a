"""A run's figures, as `summary.json` holds them."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from persincent_spark import __version__
from persincent_spark.tables.publish import FORMAT_VERSION

KIND = "run"


@dataclass(frozen=True)
class SplitItem:
    """The first step that does not fit."""

    individual: Any
    alternative: Any
    efficiency: float


@dataclass(frozen=True)
class Figures:
    """An allocation's totals, relative to everyone's default, and its distance from the optimum."""

    budget: float | None
    spent: float
    welfare_gain: float
    steps: int
    shifted: int
    people_shifted: float
    marginal_price: float | None
    split_item: SplitItem | None
    gap_bound: float
    optimal: bool


@dataclass(frozen=True)
class GroupFigures:
    """One group's share of a run with group budgets."""

    group: Any
    min_spend: float | None
    max_spend: float | None
    spent: float
    welfare_gain: float
    marginal_price: float | None
    binding: str  # what stops its next step: "cap", "floor", "budget" or "none"
    unused_floor: float


@dataclass(frozen=True, kw_only=True)
class Summary(Figures):
    """Everything in `summary.json`; docs/runs.md defines each key."""

    format_version: int = FORMAT_VERSION
    kind: str = KIND
    package_version: str = __version__
    method: str = "greedy"  # or "exact", or "groups"
    individuals: int
    people: float
    rejected: int
    baseline_social: float
    total_steps: int
    greedy: Figures | None = None  # the plain greedy's, beside another method's
    search: dict[str, Any] | None = None
    groups: list[GroupFigures] | None = None
    cost_of_limits: float | None = None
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
    stage_seconds: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": self.format_version} | asdict(self)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Summary":
        values = _typed(cls, values)
        if values.get("greedy"):
            values["greedy"] = Figures(**_typed(Figures, values["greedy"]))
        if values.get("groups") is not None:
            values["groups"] = [GroupFigures(**_typed(GroupFigures, g)) for g in values["groups"]]
        return cls(**values)


def _typed(kind: type, values: dict[str, Any]) -> dict[str, Any]:
    """Keys that a later release added within this format version are left out."""
    known = {each.name: values[each.name] for each in fields(kind) if each.name in values}
    if known.get("split_item"):
        known["split_item"] = SplitItem(**_typed(SplitItem, known["split_item"]))
    return known
