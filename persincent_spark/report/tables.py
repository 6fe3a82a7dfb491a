"""The tables of a run's page."""

from persincent_spark.allocation.changes import KINDS
from persincent_spark.allocation.columns import GAINED, PEOPLE, SPENT
from persincent_spark.allocation.exact_totals import HEADS
from persincent_spark.allocation.limits.constraint import OF_PRICES as OF_PRICES  # MOVED
from persincent_spark.allocation.limits.constraint import limit_columns as limit_columns  # MOVED
from persincent_spark.analysis.comparison import TITLES, PolicyEffects
from persincent_spark.display import rounded_down, rounded_up
from persincent_spark.page_parts import BLANK, Column, PageTable, amounts, people
from persincent_spark.report.breakdown import Breakdown
from persincent_spark.report.facts import ReportFacts
from persincent_spark.report.flows import AFTER, BEFORE
from persincent_spark.report.simulation import SimulatedRule, SimulationFile
from persincent_spark.units import label, percent, readable, signed

RULES = {"paper": "Expected-loss offers", "single": "One priced offer", "menu": "Priced menu"}
RULES |= {"posted": "A posted rate"}


def _totals(facts: ReportFacts, pairs: list[tuple[float, float]]) -> tuple[Column, Column]:
    units = facts.units
    return (
        amounts("Spent", units.money, (spent for spent, _ in pairs)),
        amounts(units.gain, units.total, (gain for _, gain in pairs)),
    )


def policies(facts: ReportFacts) -> PageTable:
    """Each policy's cost and effects."""
    units, found = facts.units, facts.comparison.policies

    def rate(policy: PolicyEffects) -> str:
        if policy.rate is None:
            return BLANK if policy.reaches_target else "falls short"
        if policy.name == "flat_subsidy":
            return f"{units.cost_text(policy.rate)} per person"
        return units.price.text(units.price.up(policy.rate))

    return PageTable.of(
        "policies",
        ("Policy", [TITLES[p.name] for p in found]),
        amounts("Public cost", units.money, (p.regulator_cost for p in found), rounded_up),
        amounts("People's net gain", units.money, (p.utility_change for p in found), rounded_down),
        amounts(units.gain, units.total, (p.welfare_gain for p in found), rounded_down),
        people("People shifted", (p.people_shifted for p in found)),
        ("Rate", [rate(p) for p in found]),
        note="A negative public cost is revenue. People's net gain is what they receive, less what "
        "they pay and what the change is worth to them. The tax charges everyone for the harm that "
        "her best alternative would avoid. Enforcement imposes this plan's choices without paying.",
    )


def receivers(facts: ReportFacts, name: str, column: str, found: Breakdown) -> PageTable:
    """The totals by one column, with any floors and caps of groups."""
    grids, words, money, parts = facts.grids, facts.words, facts.units.money, found.shown()
    scales = {SPENT: grids.spent, GAINED: grids.gained, PEOPLE: grids.people, HEADS: grids.people}
    spent, gain, paid, heads = ([g.value(p.totals[n]) for p in parts] for n, g in scales.items())
    is_group = column == "group"
    columns = [
        (
            "Group" if is_group else label(column),
            [each.name("groups" if is_group else "values") for each in parts],
        ),
        *_totals(facts, list(zip(spent, gain, strict=True))),
        people(words.paid, paid),
        (f"Share of its {words.people}", list(map(percent, paid, heads))),
    ]
    if is_group and facts.group_budgets:
        names = [each.value if each.stands_for == 1 else ... for each in parts]
        columns += facts.group_budgets.page_columns(names, money)
    titles = money.titled("Spent"), facts.units.own.titled(facts.units.gain), words.paid
    in_csv = {
        title: lambda part, n=n, grid=grid: grid.value(part.totals[n])
        for title, (n, grid) in zip((*titles, words.people.title()), scales.items(), strict=True)
    }
    lost = len(facts.bound_groups) - len(found.pinned) if is_group else 0
    note = f"Another {lost:,} groups are at a floor or a cap: the summary lists them." * (lost > 0)
    return PageTable.of(name, *columns, note=note, csv=found.csv(column, in_csv))


def moves(facts: ReportFacts) -> PageTable:
    """The moves between alternatives, or the offers, that gain most."""
    grids, found = facts.grids, facts.transitions.largest
    totals = [(grids.spent.value(m[SPENT]), grids.gained.value(m[GAINED])) for m in found]
    names = "The moves that gain most", [f"{label(m[BEFORE])} → {label(m[AFTER])}" for m in found]
    if not facts.has_utilities:
        names = "The offers of most benefit", [label(move[AFTER]) for move in found]
    count = people(facts.words.people.title(), (grids.people.value(m[PEOPLE]) for m in found))
    return PageTable.of("moves", names, count, *_totals(facts, totals))


def changes(facts: ReportFacts) -> PageTable:
    """How many offers are new, changed and withdrawn, and their money where it can be told."""
    found = [facts.changes.get(kind, {}) for kind in KINDS]
    columns = [
        (f"{facts.words.offer.title()}s", [kind.title() for kind in KINDS]),
        people("Records" if facts.has_weights else "Number", (e.get("count", 0) for e in found)),
    ]
    for title, name in () if facts.has_weights else (("Before", "before"), ("Now", "now")):
        columns.append(amounts(title, facts.units.money, (each.get(name, 0.0) for each in found)))
    return PageTable.of("changes", *columns)


def extra(facts: ReportFacts) -> PageTable:
    """The change in each extra column."""
    shifted, found, words = facts.summary.people_shifted, facts.details.changes, facts.words
    relative = [signed(percent(c.change, abs(c.before))) if c.before else BLANK for c in found]
    each = [
        signed(readable(c.change / shifted)) if shifted and not c.unknown else BLANK for c in found
    ]
    whom = "shifted individuals" if facts.has_utilities else "customers with an offer"
    notes = [
        f"The change in {label(c.column)} leaves out {c.unknown:,} of the {whom}, for a missing "
        "value."
        for c in found
        if c.unknown
    ]
    return PageTable.of(
        "extra",
        ("Column", [label(c.column) for c in found]),
        ("Total before", [readable(c.before) for c in found]),
        ("Change", [signed(readable(c.change)) for c in found]),
        ("Relative change", relative),
        ("Per person shifted" if facts.has_utilities else "Per offer", each),
        note=" ".join([f"Totals over all {words.people}, in each column's own unit.", *notes]),
    )


def simulation(facts: ReportFacts, played: SimulationFile) -> PageTable:
    """Each simulated rule, beside perfect information."""

    def title(row: SimulatedRule) -> str:
        if row.rule is None:
            return "Perfect information"
        return RULES.get(row.rule, label(row.rule)) + f", {row.rounds} rounds" * (row.rounds > 1)

    rows, perfect = played.rows, played.rows[0].welfare_gain
    rules = {row.rule for row in rows}
    notes = {
        "Only accepted offers are paid.": True,
        "Expected-loss offers pay what the change should cost someone on average.": "paper"
        in rules,
        "Priced offers are sized for the most gain in all, knowing that many will be refused.": (
            rules & {"single", "menu"}
        ),
        "Several rounds assume that nobody holds out for a better offer.": (
            any(row.rounds > 1 for row in rows)
        ),
    }
    return PageTable.of(
        "simulation",
        ("Rule", [title(row) for row in rows]),
        ("Gain kept", [percent(row.welfare_gain, perfect) if perfect else BLANK for row in rows]),
        *_totals(facts, [(row.spent, row.welfare_gain) for row in rows]),
        people("Offers made", (row.proposed for row in rows)),
        people("Accepted", (row.accepted for row in rows)),
        note=" ".join(note for note, holds in notes.items() if holds),
    )
