"""The result of `simulate`, and how it reads."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from persincent_spark.display import Block, Printable, TextTable, number, to_pandas
from persincent_spark.documents import with_checksum
from persincent_spark.offers.summary import in_units
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import FORMAT_VERSION, publish_json

if TYPE_CHECKING:
    import pandas


KIND = "simulation"


@dataclass(frozen=True, kw_only=True)
class Performance:
    """One rule's totals: means over the replications, with 95% `intervals` if there are several."""

    rule: str
    rounds: int
    spent: float
    proposed: float
    accepted: float
    welfare_gain: float
    share: float | None  # of the perfect-information gain
    intervals: dict[str, tuple[float, float]] | None
    honoured_spend: float = 0.0  # if every acceptance were paid; `spent` stops at the budget
    overspend_frequency: float = 0.0  # the share of replications in which that passes the budget
    largest_overspend: float = 0.0
    contacts: float = 0.0  # over all rounds
    deadweight: float = 0.0  # paid to those who would have moved anyway
    limits: list[dict[str, Any]] | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Simulation(Printable):
    """How offer rules fare against true utilities.

    Attributes:
        rules: For each rule and number of rounds: `spent`, `proposed`, `accepted`, `welfare_gain`
            and its `share` of the perfect-information gain.
        perfect_information: The same for `solve` on the true utilities.
        posted: The same for one rate for everybody, which needs no personal data.
        proposed, accepted, spent, welfare_gain: Those of the first rule.
        utilities: "given" or "drawn".
    """

    format_version: int = FORMAT_VERSION
    kind: str = KIND
    proposed: float
    accepted: float
    spent: float
    welfare_gain: float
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
        return [_table(self), *_limits(self), _note(self)]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the JSON file that `write_report` reads."""
        publish_json(path, self.to_dict(), overwrite, self.input["location"])


def _table(result: Simulation) -> TextTable:
    columns = [result.perfect_information, *_with_baseline(result)]

    def row(title: str, name: str) -> list[str]:
        return [title, *(_cell(column, name) for column in columns)]

    rates = [f"{c.accepted / c.proposed:.1%}" if c.proposed else "none" for c in columns]
    rows = [
        row("Budget spent", "spent"),
        row("Incentives proposed", "proposed"),
        row("Incentives accepted", "accepted"),
        ["Acceptance rate", *rates],
        row("Welfare gain", "welfare_gain"),
        row("Share of the gain", "share"),
        [
            "People contacted",
            *("-" if c.rule == "posted" else _cell(c, "contacts") for c in columns),
        ],
        row("Spend if all are paid", "honoured_spend"),
        ["Over the budget in", *(f"{c.overspend_frequency:.0%} of runs" for c in columns)],
        ["By at most", *(number(c.largest_overspend) for c in columns)],
        *[row("Paid for no change", "deadweight")] * bool(result.settings.get("turnover")),
    ]
    return TextTable(rows, ["", *map(_title, columns)])


def _with_baseline(result: Simulation) -> list[Performance]:
    posted = result.posted
    return [*result.rules, posted] if posted and posted not in result.rules else result.rules


def _title(column: Performance) -> str:
    return column.rule.capitalize() + (f", {column.rounds} rounds" if column.rounds > 1 else "")


def _limits(result: Simulation) -> list[Block]:
    columns = [each for each in _with_baseline(result) if each.limits]

    def cell(limit: dict[str, Any]) -> str:
        over = f" (over in {limit['over_max']:.0%})" if limit["over_max"] else ""
        return number(limit["value"]) + over

    rows = [
        [own[0]["name"], *("" if own[0][n] is None else number(own[0][n]) for n in ("min", "max"))]
        + [cell(limit) for limit in own]
        for own in zip(*(each.limits or () for each in columns), strict=True)
    ]
    return [TextTable(rows, ["Limit", "Min", "Max", *map(_title, columns)])] if rows else []


def _cell(column: Performance, name: str) -> str:
    value = getattr(column, name)
    if value is None:
        return "none"
    show = {"share": "{:.1%}".format, "proposed": "{:,.0f}".format, "accepted": "{:,.0f}".format}
    show["contacts"] = show["proposed"]
    text = show.get(name, number)
    reach = column.intervals[name][1] - value if column.intervals else 0.0
    return f"{text(value)} ± {text(reach)}" if reach > 1e-9 * value else text(value)


def _note(result: Simulation) -> str:
    times, seed = result.settings["replications"], result.settings["seed"]
    synthetic = "synthetic " if result.scenario and result.scenario.get("synthetic") else ""
    budget = in_units(result.scenario)[0](result.budget)
    note = f"{result.individuals:,} {synthetic}individuals, a budget of {budget}. "
    if result.utilities == "given":
        return note + "The utilities are the input's."
    note += f"The utilities were drawn with seed {seed}"
    return note + (f": means of {times} draws, with 95% intervals." if times > 1 else ".")
