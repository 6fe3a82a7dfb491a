"""Figures of a run with congestion."""

from persincent_spark.report import drawing
from persincent_spark.report.drawing import BLUE, GREY, VERMILION, Spec, axis, named
from persincent_spark.report.facts import NothingToShowError, ReportFacts

MOST_BARS = 20


def gains(facts: ReportFacts) -> Spec:
    """What the plain greedy promises and keeps, and what the plan gains."""
    found, unit = facts.summary.congestion, facts.units.total
    if not (found and found.iterations):
        raise NothingToShowError("This run has no delays that change.")
    values = found.greedy_promises, found.greedy_keeps, facts.summary.welfare_gain
    names = ["Promised,<br>ignoring traffic", "Kept<br>of that", "This plan"]
    labels = [unit.bare(unit.down(each)) for each in values]
    texts, reach = drawing.labelled([*map(unit.scaled, values)], labels)
    bars = drawing.bars("Gain", [*map(unit.scaled, values)], ["#B9C2CB", GREY, BLUE], **texts)
    return drawing.spec(
        [bars],
        axis(unit.titled(facts.units.gain), range=reach),
        drawing.categories(None, names, autorange="reversed"),
        height=240,
    )


def loads(facts: ReportFacts) -> Spec:
    """The change in each facility's load."""
    found = facts.facilities[:MOST_BARS]
    changes, names = (
        [e.load_after - e.load_before for e in found],
        [named(e.facility) for e in found],
    )
    colours = [VERMILION if change > 0 else BLUE for change in changes]
    return drawing.spec(
        [drawing.bars("Change", changes, colours, hovertext=names)],
        axis("Change in load" if "load" in facts.summary.columns else "Change in load (people)"),
        drawing.categories("Facility", names, range=[len(found) - 0.5, -0.5]),
        height=110 + 18 * len(found),
    )
