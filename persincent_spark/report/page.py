"""The page about a run: its parts put together, the explorer of other budgets, and its close."""

from collections.abc import Collection
from typing import Any

from persincent_spark.allocation.solution import THE_BUDGET
from persincent_spark.allocation.summary import is_stopped_by_price
from persincent_spark.errors import warn
from persincent_spark.page_parts import PagePart, Shown
from persincent_spark.report import answer, thinning
from persincent_spark.report.document import NO_INTERACTION, Page, Report, claimed
from persincent_spark.report.facts import ReportFacts
from persincent_spark.report.figures import curve_caption, draw_all
from persincent_spark.report.sections import sections
from persincent_spark.report.simulation import read_simulation
from persincent_spark.spelling import spell
from persincent_spark.units import label


def write_page(
    facts: ReportFacts, out: str, simulation: Any, title: str | None, overwrite: bool
) -> Report:
    """Draw every figure that the run has, and publish the page at `out`."""
    summary, engine = facts.summary, facts.run.engine
    with claimed(engine, out, summary.input["location"], overwrite) as file:
        if simulation is not None:
            simulation = read_simulation(simulation, engine)
            if simulation.is_of_other_input(summary):
                warn(
                    "the simulation was made on another input than the run's, as the page will say"
                )
        facts.check_arguments()
        left_out = _left_out(facts)
        notices = list(summary.notes)
        if left_out:
            notices.insert(0, _warn_of_missing_input(facts, "; ".join(left_out)))
        doubts = answer.doubts(facts, simulation)
        figures = draw_all(facts)
        page = Page(
            title=title or facts.words.title,
            sentence=answer.sentence(facts),
            answer=answer.paragraphs(facts),
            doubts=doubts,
            tiles=answer.tiles(facts),
            scenario=summary.scenario,
            notices=notices,
            explorer=_explorer(facts) if "curve" in figures else None,
            sections=list(sections(facts, figures, simulation)),
            method=_method(facts, figures),
            assumptions=_assumptions(facts),
            input=summary.input,
            figures=figures,
            left_out=left_out,
        )
        return file.write(page)


def _left_out(facts: ReportFacts) -> list[str]:
    """The parts that need the input, if it was not found."""
    if facts.instance is not None:
        return []
    parts = []
    if not facts.constraints.change_costs:
        if facts.has_utilities:
            parts.append("the comparison with other policies")
        parts.append("one individual's options" if facts.has_utilities else "one customer's offers")
    return parts + [f"the change in {label(name)}" for name in facts.extra]


def _warn_of_missing_input(facts: ReportFacts, left_out: str) -> str:
    """Warn whoever writes the page, and return a notice for those who read it."""
    where = facts.summary.input["location"] or "a table in memory"
    warn(
        f"the run's input ({where}) was not found, so the report leaves out {left_out}. Give it "
        f"with {spell('input')}"
    )
    return (
        f"The run's input was not found, so this page leaves out {left_out}. To include that, "
        "write the report again with --input."
    )


def _explorer(facts: ReportFacts) -> dict[str, Any]:
    """What page.js needs to answer any budget or target."""
    summary, curve, units = facts.summary, facts.solution.curve, facts.units
    budget = facts.own_budget
    stops = sorted({*facts.thinned.stops, budget})
    points = thinning.points_of_whole_curve(facts.forecast, stops)
    reaches = "reaches" if facts.has_utilities else f"is {answer.foreseen(facts)} to reach"
    return {
        "stops": stops,
        "start": stops.index(budget),
        "end": curve.kept_to,
        "points": {
            "step": points.step.tolist(),
            "spent": points.spent.tolist(),
            "needs": None if facts.forecast.is_certain else points.needs.tolist(),
            "gain": points.gained.tolist(),
            "people": points.people.tolist(),
        },
        "own": {
            "budget": budget,
            "spent": summary.spent,
            "gain": facts.gain,
            "people": summary.people_shifted,
            "note": "This is the plan. Type a budget or a target, or move the slider.",
        },
        "note": _what_if_note(facts),
        "isLimited": bool(facts.constraints.bounds),
        "caption": _explorer_caption(facts),
        "money": vars(units.money),
        "gain": vars(units.in_sentences),
        "words": vars(facts.words) | answer.verbs(facts) | {"reaches": reaches},
        "titles": {"budget": units.money.titled("Budget"), "target": units.total.titled("Target")},
    }


def _what_if_note(facts: ReportFacts) -> str:
    if facts.constraints.bounds:
        return (
            f"What if: this is not the plan. For an answer within {facts.constraints.bounds}, "
            "solve again with that budget."
        )
    if facts.solution.on_curve:
        return "What if: this is not the plan."
    added = facts.summary.welfare_gain - facts.greedy.welfare_gain
    if added > 0:
        return (
            "What if, by the quick method and without the plan's exact search, which added "
            f"{facts.units.gain_text(added)} at its own budget."
        )
    return "What if, by the quick method and without the plan's exact search."


def _explorer_caption(facts: ReportFacts) -> str:
    units, bounds, end = facts.units, facts.constraints.bounds, facts.thinned.end
    if facts.has_utilities:
        said = ["What each budget can buy."]
    else:
        said = [f"What each budget is {answer.foreseen(facts)} to buy."]
    if not facts.forecast.is_certain:
        said.append("Each keeps a reserve against overspending.")
    if bounds:
        said.append(f"The curve ignores {bounds}.")
    elif not facts.solution.on_curve:
        said.append("The curve is the quick method's, and the plan's exact search can beat it.")
    if end is None:
        kept_to = units.money.down(facts.solution.curve.kept_to or 0.0)
        said.append(f"This run keeps the curve only up to {units.money.text(kept_to)}.")
    elif not facts.is_measured:  # a measured gain may be highest before the end
        brings = "brings" if facts.has_utilities else "is predicted to bring"
        most = f"{units.reached_text(end.gained)}, for {units.cost_text(end.spent)}"
        if bounds:
            said.append(f"Without them, the most that any budget {brings} is {most}.")
        else:
            said.append(f"The most that any budget {brings} is {most}.")
    return " ".join(said)


def _method(facts: ReportFacts, figures: Collection[str]) -> list[PagePart]:
    """The closing section, which alone uses the method's own terms."""
    words = facts.words
    if not facts.summary.total_steps:
        return []
    said = [
        f"The quick method takes one step at a time, each from a {words.person}'s {words.offer} to "
        "a dearer one, most efficient first. It stops at the first step that does not fit: the "
        "split item."
    ]
    said += dict.fromkeys(each.method for each in facts.on_page if each.method)
    if facts.solution.search:
        said.append("An exact search then tried other combinations.")
    said.append(_guarantee(facts))
    caption = "The curve close to the budget. No plan at all lies above the dotted line."
    if not facts.forecast.is_as_curve:
        caption = (
            "The curve close to the budget, by the input's own figures. No plan with the same "
            "expected spend lies above the dotted line."
        )
    parts: list[PagePart] = [" ".join(said), Shown("bound", curve_caption(facts, caption))]
    if "individual" in figures:
        parts.append(Shown("individual", _example_caption(facts)))
    return parts


def _guarantee(facts: ReportFacts) -> str:
    summary, constraints = facts.summary, facts.constraints
    kept = []
    if summary.budget is not None:
        kept.append(THE_BUDGET)
    if constraints.bounds:
        kept.append(constraints.bounds)
    subject = f"No plan within {' and '.join(kept)}" if kept else "No plan"
    scopes = [each.scope for each in constraints.effective if each.is_interactive]
    if is_stopped_by_price(summary):
        scopes.append("that spends no more")
    subject = " ".join([subject, *scopes])
    if facts.is_measured:
        subject = f"By the predictions, no{subject.removeprefix('No')}"
    if summary.optimal:
        return f"{subject} does better than this one."
    return f"{subject} beats this one by more than {facts.units.gain_text(summary.gap_bound)}."


def _example_caption(facts: ReportFacts) -> str:
    example = facts.details.example
    assert example
    noun = "individual" if facts.has_utilities else "customer"
    # An id may be personal, so it is shown only on request.
    who = f"one {noun}" if facts.individual is None else f"{noun} {label(example.individual)}"
    if example.alternatives > len(example.options):
        who += f" (a selection of {example.alternatives:,})"
    if facts.has_utilities:
        said = [f"The alternatives of {who}, with the incentive that each needs."]
    else:
        said = [f"The possible offers of {who}."]
    said.append("The line joins her LP-extremes, which give the most for the money.")
    if facts.constraints.bounds:
        said.append(f"What she gets also depends on {facts.constraints.bounds}.")
    elif example.extremes[-1].is_assigned:
        said.append("She is at its end, so a larger budget brings her nothing more.")
    else:
        said.append("A large enough budget takes her to its end.")
    return " ".join(said)


def _assumptions(facts: ReportFacts) -> list[str]:
    summary, units, words = facts.summary, facts.units, facts.words
    if facts.has_utilities:
        said = [
            "Each person's preferences are known, and she accepts an incentive that leaves her at "
            "least as well off as without it.",
        ]
        interactions = [each.interaction for each in facts.on_page if each.interaction]
        said += interactions or [NO_INTERACTION]
    elif facts.grids.has_redemption:
        said = [
            "Each offer is paid only if it is used. Customers use theirs independently, whatever "
            "is offered to others."
        ]
    else:
        said = ["Each offer costs and brings what the input says, whatever is offered to others."]
    period = f"Money and {words.gain}s cover the same period as the input."
    if units.is_mass:
        period += " “t” is a metric ton, 1,000 kg."
    said.append(period)
    if multiple := summary.settings["round_to"]:
        said.append(f"Amounts are rounded up to multiples of {units.money.text(multiple)}.")
    if terms := facts.grids.terms.describe(units.money.text, has_costs=not facts.has_utilities):
        said.append(f"The programme's terms: {terms}.")
    everyone = words.count(summary.people)
    if facts.has_weights:
        size = f"The input has {summary.individuals:,} records, which stand for {everyone}."
    else:
        size = f"The input has {everyone}."
    if summary.rejected:
        size += f" Another {summary.rejected:,} were invalid and set aside."
    return [*said, size]
