"""What page.js needs to answer any budget or target."""

from typing import Any

from persincent_spark.report import thinning
from persincent_spark.report.answer import verbs
from persincent_spark.report.facts import ReportFacts


def explorer(facts: ReportFacts) -> dict[str, Any]:
    """The curve's points, the slider's stops, and the words around an answer."""
    summary, solution, units, thinned = facts.summary, facts.solution, facts.units, facts.thinned
    own = max(summary.spent, 0.0) if summary.budget is None else summary.budget
    stops = sorted({*thinned.stops, own})
    points = thinning.whole(solution.curve, stops)
    note = "What if: this is not the plan."
    if facts.constraints.bounds:
        note += facts.of_bounds(" For an answer within {}, solve again with that budget.")
    elif not solution.on_curve:
        more = summary.welfare_gain - facts.greedy.welfare_gain
        note = "What if, by the quick method and without the plan's exact search"
        note += f", which added {units.gain_text(more)} at its own budget." if more > 0 else "."
    reaches = "reaches" if facts.has_utilities else "is predicted to reach"
    return {
        "stops": stops,
        "start": stops.index(own),
        "end": solution.curve.kept_to,
        "points": {
            "step": points.step.tolist(),
            "spent": points.spent.tolist(),
            "gain": points.gained.tolist(),
            "people": points.people.tolist(),
        },
        "own": {
            "budget": own,
            "spent": summary.spent,
            "gain": summary.welfare_gain,
            "people": summary.people_shifted,
            "note": "This is the plan. Type a budget or a target, or move the slider.",
        },
        "note": note,
        "isLimited": bool(facts.constraints.bounds),
        "caption": _caption(facts),
        "money": vars(units.money),
        "gain": vars(units.in_sentences),
        "words": vars(facts.words) | verbs(facts) | {"reaches": reaches},
        "titles": {"budget": units.money.titled("Budget"), "target": units.total.titled("Target")},
    }


def _caption(facts: ReportFacts) -> str:
    solution, units = facts.solution, facts.units
    said = [f"What each budget {'can' if facts.has_utilities else 'is predicted to'} buy."]
    if facts.constraints.bounds:
        said.append(facts.of_bounds("The curve ignores {}."))
    elif not solution.on_curve:
        said.append("The curve is the quick method's, and the plan's exact search can beat it.")
    if most := facts.thinned.most:
        gain, cost = units.reached_text(most[1]), units.cost_text(most[0])
        start = "Without them, the" if facts.constraints.bounds else "The"
        brings = "brings" if facts.has_utilities else "is predicted to bring"
        return " ".join([*said, f"{start} most that any budget {brings} is {gain}, for {cost}."])
    kept = units.money.text(units.money.down(solution.curve.kept_to or 0.0))
    return " ".join([*said, f"This run keeps the curve only up to {kept}."])
