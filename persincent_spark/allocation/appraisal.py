"""An appraisal: what a result is worth in money, beside what it costs. Runs and offers share it."""

from dataclasses import dataclass, field

from persincent_spark.display import Block, TextTable, number, rounded_down, rounded_up, span_text
from persincent_spark.page_parts import BLANK, PageTable, Section
from persincent_spark.units import Units

_TITLES = {
    "value_of_gain": "Value of the gain",
    "participant_surplus": "Participants' surplus",
    "time_savings": "Time savings",
    "spend": "Cost",
    "net_benefit": "Net benefit",
    "benefit_cost_ratio": "Benefit-cost ratio",
    "cost_per_unit": "Cost per unit of gain",
    "deadweight": "Of the cost, paid for no change",
}


@dataclass(frozen=True, kw_only=True)
class Appraisal:
    """In money. The net benefit is the three benefits less the spend."""

    value_of_gain: float
    participant_surplus: float  # what those who are paid get, beyond what they give up
    time_savings: float | None  # everyone's gain from new delays; None without congestion
    spend: float
    net_benefit: float
    benefit_cost_ratio: float | None  # None if nothing is spent,
    cost_per_unit: float | None  # or gained
    deadweight: float = 0.0
    intervals: dict[str, list[float]] = field(default_factory=dict)  # 95%, by field

    @classmethod
    def of(
        cls, value: float, *, spend: float, gain: float, surplus: float, time_savings: float | None
    ) -> "Appraisal":
        """`value` is that of a unit of gain."""
        benefits = value * gain + surplus + (time_savings or 0.0)
        return cls(
            value_of_gain=value * gain,
            participant_surplus=surplus,
            time_savings=time_savings,
            spend=spend,
            net_benefit=benefits - spend,
            benefit_cost_ratio=benefits / spend if spend > 0 else None,
            cost_per_unit=spend / gain if gain > 0 else None,
        )

    def check(self) -> None:
        """Refuse ranges that an edit has left unusable."""
        if any(len(each) != 2 for each in self.intervals.values()):
            raise ValueError("a range of the appraisal is not two numbers")

    def _shown(self) -> list[str]:
        names = [name for name in _TITLES if getattr(self, name) is not None]
        return [name for name in names if name != "deadweight" or self.deadweight]

    def blocks(self, money_unit: str | None, title: str = "Appraisal") -> list[Block]:
        """For a printed summary."""
        rows = [[_TITLES[name], number(getattr(self, name))] for name in self._shown()]
        header = [title, money_unit or "Money"]
        if self.intervals:
            header.append("95% range")
            for row, name in zip(rows, self._shown(), strict=True):
                row.append(span_text(self.intervals[name]) if name in self.intervals else "")
        return [TextTable(rows, header)]

    def text(self, name: str, units: Units) -> str:
        """One of its figures, for a page."""
        if name == "benefit_cost_ratio":
            return f"{self.benefit_cost_ratio:,.2f}"
        return (units.price if name == "cost_per_unit" else units.money).text(getattr(self, name))

    def span(self, name: str, units: Units) -> str:
        """The same for its range, which is empty if there is none."""
        if name not in self.intervals:
            return ""
        low, high = self.intervals[name]
        if name == "benefit_cost_ratio":
            return f"{rounded_down(low, 2):,.2f} to {rounded_up(high, 2):,.2f}"
        return (units.price if name == "cost_per_unit" else units.money).span((low, high))

    def sentence(self, value: float, units: Units) -> str:
        """The ratio, and what it would be on the gain alone."""
        if self.benefit_cost_ratio is None:
            return ""
        ratio = f"the benefits are {self.benefit_cost_ratio:,.2f} times the cost"
        if span := self.span("benefit_cost_ratio", units):
            ratio += f" (95% range {span})"
        said = f"With {units.noun} valued at {units.price.text(value)}, {ratio}."
        if self.time_savings:
            without = self.benefit_cost_ratio - self.time_savings / self.spend
            said += f" Without the time savings, they are {without:z,.2f} times the cost."
        alone = self.value_of_gain / self.spend
        if f"{alone:.2f}" != f"{self.benefit_cost_ratio:.2f}":
            said += f" The gain in {units.noun} alone is worth {alone:z,.2f} times the cost."
        return said

    def section(self, value: float, units: Units, notes: str) -> Section:
        """For a page. `notes` say what the figures cover."""
        names = self._shown()
        columns = [
            ("Part", ["Cost of the gain" if n == "cost_per_unit" else _TITLES[n] for n in names]),
            ("Figure", [self.text(name, units) for name in names]),
        ]
        if self.intervals:
            columns.append(("95% range", [self.span(name, units) or BLANK for name in names]))
        meaning = "The participants' surplus is what they are paid, less what they give up."
        if self.time_savings is not None:
            meaning += " Time savings are those of the input's people, and not of other traffic."
        table = PageTable.of("appraisal", *columns, note=f"{meaning} {notes}".rstrip())
        return Section("Is it worth the money?", [self.sentence(value, units), table])
