"""The result of `simulate`, and how it reads."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from persincent_spark.allocation.appraisal import Appraisal
from persincent_spark.display import Block, Printable, TextTable, number, to_pandas
from persincent_spark.documents import with_checksum
from persincent_spark.offers.campaign import TARIFFS
from persincent_spark.offers.claims import money_text
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import FORMAT_VERSION, publish_json

if TYPE_CHECKING:
    import pandas


KIND = "simulation"
_OF_APPRAISAL = {
    "Participants' surplus": "participant_surplus",
    "Net benefit": "net_benefit",
    "Benefit-cost ratio": "benefit_cost_ratio",
}


@dataclass(frozen=True, kw_only=True)
class Performance:
    """One rule's totals: means over the replications.

    With several, `intervals` are those of the means, at 95%. `spend_interval` and `gain_interval`
    are the 95% ranges of a single campaign.
    """

    rule: str
    rounds: int
    spent: float
    proposed: float
    accepted: float
    welfare_gain: float
    share: float | None  # of the perfect-information gain
    intervals: dict[str, tuple[float, float]] | None
    spend_interval: tuple[float, float] | None = None  # of `honoured_spend`
    gain_interval: tuple[float, float] | None = None
    honoured_spend: float = 0.0  # if every acceptance were paid; `spent` stops at the budget
    overspend_frequency: float = 0.0  # the share of replications in which that passes the budget
    largest_overspend: float = 0.0
    contacts: float = 0.0  # over all rounds
    deadweight: float = 0.0  # paid to those who would have moved anyway
    limits: list[dict[str, Any]] | None = None
    appraisal: Appraisal | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Simulation(Printable):
    """How offer rules fare against true utilities.

    Attributes:
        rules: For each rule and number of rounds: `spent`, `proposed`, `accepted`, `welfare_gain`
            and its `share` of the perfect-information gain.
        perfect_information: The same for `solve` on the true utilities.
        posted: The same for one rate for everybody, which needs no personal data. With
            limits it is a fair tariff, whose rate is lower only where a cap binds.
        proposed, accepted, spent, welfare_gain, deadweight: Those of the first rule.
        spend_interval, gain_interval: With replications, the 95% ranges of one campaign of it.
        model_error: The relative standard error of people's response, if it is known.
        utilities: "given" or "drawn".
    """

    format_version: int = FORMAT_VERSION
    kind: str = KIND
    proposed: float
    accepted: float
    spent: float
    welfare_gain: float
    spend_interval: tuple[float, float] | None
    gain_interval: tuple[float, float] | None
    deadweight: float
    model_error: float | None
    perfect_information_gain: float
    budget: float
    perfect_information: Performance
    rules: list[Performance]
    individuals: int
    utilities: str  # "given" or "drawn"
    settings: dict[str, Any]
    scenario: dict[str, Any] | None
    input: dict[str, Any]
    engine: str
    posted: Performance | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `persincent simulate --json` prints."""
        return with_checksum(asdict(self))

    def to_frame(self) -> "pandas.DataFrame":
        """One row for perfect information, then one for each rule and number of rounds."""
        return to_pandas(map(vars, [self.perfect_information, *self.rules]))

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [_totals_table(self)]
        if any(each.limits for each in _with_baseline(self)):
            blocks.append(_limits_table(self))
        return [*blocks, _note(self)]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the JSON file that `write_report` reads."""
        publish_json(path, self.to_dict(), overwrite, self.input["location"])


def _with_baseline(result: Simulation) -> list[Performance]:
    if result.posted is None or result.posted in result.rules:
        return result.rules
    return [*result.rules, result.posted]


def _title(column: Performance) -> str:
    if column.rounds > 1:
        return f"{column.rule.capitalize()}, {column.rounds} rounds"
    return column.rule.capitalize()


def _whole(value: float) -> str:
    return f"{value:,.0f}"


def _percent(value: float) -> str:
    return f"{value:.1%}"


def _cell(column: Performance, name: str, show: Callable[[float], str]) -> str:
    """One of its totals, with the reach of its interval if that is more than rounding."""
    value = getattr(column, name)
    if value is None:
        return "none"
    reach = column.intervals[name][1] - value if column.intervals else 0.0
    return f"{show(value)} ± {show(reach)}" if reach > 1e-9 * value else show(value)


def _span(interval: tuple[float, float] | None) -> str:
    return " to ".join(map(number, interval or ()))


def _totals_table(result: Simulation) -> TextTable:
    columns = [result.perfect_information, *_with_baseline(result)]

    def row(title: str, name: str, show: Callable[[float], str] = number) -> list[str]:
        return [title, *(_cell(column, name, show) for column in columns)]

    rates = [_percent(c.accepted / c.proposed) if c.proposed else "none" for c in columns]
    contacts = ["-" if c.rule in TARIFFS else _cell(c, "contacts", _whole) for c in columns]
    rows = [
        row("Budget spent", "spent"),
        row("Incentives proposed", "proposed", _whole),
        row("Incentives accepted", "accepted", _whole),
        ["Acceptance rate", *rates],
        row("Welfare gain", "welfare_gain"),
        row("Share of the gain", "share", _percent),
        ["People contacted", *contacts],
        row("Spend if all are paid", "honoured_spend"),
        ["Over the budget in", *(f"{c.overspend_frequency:.0%} of runs" for c in columns)],
        ["By at most", *(number(c.largest_overspend) for c in columns)],
    ]
    if result.gain_interval:
        rows.insert(5, ["Range of one run's gain", *(_span(c.gain_interval) for c in columns)])
        rows.insert(-2, ["Range of that spend", *(_span(c.spend_interval) for c in columns)])
    has_turnover = result.settings.get("turnover") or result.settings.get("true_turnover")
    if has_turnover or any(each.deadweight for each in columns):
        rows.append(row("Paid for no change", "deadweight"))
    if any(each.appraisal for each in columns):
        for title, name in _OF_APPRAISAL.items():
            rows.append(
                [
                    title,
                    *(number(getattr(c.appraisal, name)) if c.appraisal else "-" for c in columns),
                ]
            )
    return TextTable(rows, ["", *map(_title, columns)])


def _limit_cell(limit: dict[str, Any]) -> str:
    if limit["over_max"]:
        return f"{number(limit['value'])} (over in {limit['over_max']:.0%})"
    return number(limit["value"])


def _limits_table(result: Simulation) -> TextTable:
    columns = [each for each in _with_baseline(result) if each.limits]
    rows = []
    for by_rule in zip(*(each.limits or () for each in columns), strict=True):
        limit = by_rule[0]
        bounds = ["" if limit[side] is None else number(limit[side]) for side in ("min", "max")]
        rows.append([limit["name"], *bounds, *map(_limit_cell, by_rule)])
    return TextTable(rows, ["Limit", "Min", "Max", *map(_title, columns)])


def _note(result: Simulation) -> str:
    is_synthetic = result.scenario and result.scenario.get("synthetic")
    who = "synthetic individuals" if is_synthetic else "individuals"
    budget = money_text(result.scenario)(result.budget)
    note = f"{result.individuals:,} {who}, a budget of {budget}. "
    if result.utilities == "given":
        return note + "The utilities are the input's."
    what = "The utilities"
    if result.model_error and not result.settings["true_scale"]:
        what += f", and a true model within its standard error of {result.model_error:.1%},"
    note += f"{what} were drawn with seed {result.settings['seed']}"
    if result.settings["replications"] > 1:
        note += f": means of {result.settings['replications']} draws, with 95% intervals and ranges"
    return note + "."
