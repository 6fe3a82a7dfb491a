"""The page's tables, as text."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from persincent_spark.allocation.columns import GAINED, PEOPLE, SPENT
from persincent_spark.allocation.summary import LIMITS_SHOWN, by_importance, limit_cells
from persincent_spark.analysis.comparison import TITLES, PolicyEffects
from persincent_spark.display import number
from persincent_spark.report.facts import ReportFacts
from persincent_spark.report.flows import AFTER, BEFORE
from persincent_spark.report.people_figures import group_name
from persincent_spark.report.simulation import SimulatedRule, SimulationFile
from persincent_spark.report.units import Unit, label, percent, signed

RULES = {"paper": "Expected-loss offers", "single": "One priced offer", "menu": "Priced menu"}
RULES |= {"posted": "A posted rate"}
BINDING = {"cap": "its cap", "floor": "its floor", "budget": "the budget", "none": "nothing"}
BLANK = "–"
Column = tuple[str, list[str]]


@dataclass(frozen=True)
class PageTable:
    """The first cell of a row is its heading."""

    name: str
    header: list[str]
    rows: list[tuple[str, ...]]

    @classmethod
    def of(cls, name: str, *columns: Column) -> "PageTable":
        header, cells = zip(*columns, strict=True)
        return cls(name, list(header), list(zip(*cells, strict=True)))


def _amounts(title: str, unit: Unit, values: Iterable[float | None]) -> Column:
    """All with the same decimals, or 1.159 under 1,727.03 would read as a thousand."""
    scaled = [value and unit.scaled(value) for value in values]
    largest = max((abs(value) for value in scaled if value), default=1.0)
    decimals = max(2, 2 - math.floor(math.log10(largest)))

    def cell(value: float | None) -> str:
        if not value or not 1e-6 <= largest < 1e15:
            return BLANK if value is None else number(value)
        if abs(value) < 10**-decimals / 2:
            return f"{'<' if value > 0 else '>-'}{10**-decimals:.{decimals}f}"
        return f"{value:,.{decimals}f}"

    return unit.titled(title), [cell(value) for value in scaled]


def _people(title: str, counts: Iterable[float]) -> Column:
    """Weights make fractions of people, which matter only among few."""
    counts = list(counts)
    whole = max(counts) >= 100 or all(count == round(count) for count in counts)
    if not whole:
        return _amounts(title, Unit(None), counts)
    return title, ["<1" if 0 < count < 1 else number(round(count)) for count in counts]


def _totals(facts: ReportFacts, pairs: list[tuple[float, float]]) -> tuple[Column, Column]:
    units = facts.units
    return (
        _amounts("Spent", units.money, (spent for spent, _ in pairs)),
        _amounts(units.gain, units.total, (gain for _, gain in pairs)),
    )


def policies(facts: ReportFacts) -> PageTable:
    """Each policy's cost and effects."""
    units, found = facts.units, facts.comparison.policies

    def rate(policy: PolicyEffects) -> str:
        if policy.rate is None:
            return BLANK if policy.reaches_target else "falls short"
        if policy.name == "flat_subsidy":
            return f"{units.money.text(policy.rate)} per person"
        return units.price.text(policy.rate)

    return PageTable.of(
        "policies",
        ("Policy", [TITLES[p.name] for p in found]),
        _amounts("Public cost", units.money, (p.regulator_cost for p in found)),
        _amounts("People's net gain", units.money, (p.utility_change for p in found)),
        _amounts(units.gain, units.total, (p.welfare_gain for p in found)),
        _people("People shifted", (p.people_shifted for p in found)),
        ("Rate", [rate(p) for p in found]),
    )


def groups(facts: ReportFacts) -> PageTable:
    """Each group's totals, with any floor and cap."""
    found, money = facts.groups, facts.units.money
    columns = [
        ("Group", [group_name(group) for group in found]),
        *_totals(facts, [(group.spent, group.welfare_gain) for group in found]),
        _people("People shifted", (group.people_shifted for group in found)),
        ("Share of its people", [percent(g.people_shifted, g.people) for g in found]),
    ]
    if limits := {each.group: each for each in facts.summary.groups or ()}:
        own = [limits.get(group.name) if group.stands_for == 1 else None for group in found]
        columns += [
            _amounts("Floor", money, (each.min_spend if each else None for each in own)),
            _amounts("Cap", money, (each.max_spend if each else None for each in own)),
            ("Stopped by", [BINDING.get(e.binding, e.binding) if e else BLANK for e in own]),
        ]
    return PageTable.of("groups", *columns)


def limits(facts: ReportFacts) -> PageTable:
    """Each limit's use and price."""
    shown = by_importance(facts.summary.limits or [])[:LIMITS_SHOWN]
    cells = zip(*map(limit_cells, shown), strict=True)
    titled = zip(("Min", "Max", "Value", "Price"), cells, strict=True)
    return PageTable.of(
        "limits",
        ("Limit", [label(each.name, 80) for each in shown]),
        *((title, [cell or BLANK for cell in column]) for title, column in titled),
    )


def moves(facts: ReportFacts) -> PageTable:
    """The moves between alternatives that gain most."""
    grids, found = facts.grids, facts.transitions.largest
    totals = [(grids.spent.value(m[SPENT]), grids.gained.value(m[GAINED])) for m in found]
    return PageTable.of(
        "moves",
        ("The moves that gain most", [f"{label(m[BEFORE])} → {label(m[AFTER])}" for m in found]),
        _people("People", (grids.people.value(move[PEOPLE]) for move in found)),
        *_totals(facts, totals),
    )


def extra(facts: ReportFacts) -> PageTable:
    """The change in each extra column."""
    shifted, found = facts.summary.people_shifted, facts.details.changes
    relative = [signed(percent(c.change, abs(c.before))) if c.before else BLANK for c in found]
    each = [
        signed(number(c.change / shifted)) if shifted and not c.unknown else BLANK for c in found
    ]
    return PageTable.of(
        "extra",
        ("Column", [label(c.column) for c in found]),
        ("Total before", [number(c.before) for c in found]),
        ("Change", [signed(number(c.change)) for c in found]),
        ("Relative change", relative),
        ("Per person shifted", each),
    )


def simulation(facts: ReportFacts, played: SimulationFile) -> PageTable:
    """Each simulated rule, beside perfect information."""

    def title(row: SimulatedRule) -> str:
        if row.rule is None:
            return "Perfect information"
        return RULES.get(row.rule, label(row.rule)) + f", {row.rounds} rounds" * (row.rounds > 1)

    rows, perfect = played.rows, played.rows[0].welfare_gain
    return PageTable.of(
        "simulation",
        ("Rule", [title(row) for row in rows]),
        ("Gain kept", [percent(row.welfare_gain, perfect) if perfect else BLANK for row in rows]),
        *_totals(facts, [(row.spent, row.welfare_gain) for row in rows]),
        _people("Offers made", (row.proposed for row in rows)),
        _people("Accepted", (row.accepted for row in rows)),
    )
