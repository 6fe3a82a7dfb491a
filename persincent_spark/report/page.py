"""The page about a run."""

from contextlib import suppress
from typing import Any

from persincent_spark.errors import warn
from persincent_spark.report import answer, sections
from persincent_spark.report.document import Page, Report, claimed
from persincent_spark.report.drawing import Spec, bar_chart
from persincent_spark.report.explorer import explorer
from persincent_spark.report.facts import NothingToShowError, ReportFacts
from persincent_spark.report.figures import FIGURES
from persincent_spark.report.simulation import read_simulation
from persincent_spark.spelling import spell
from persincent_spark.units import label


def write_page(
    facts: ReportFacts, out: str, simulation: Any, title: str | None, overwrite: bool
) -> Report:
    """Draw every figure that the run has, and publish the page at `out`."""
    summary, engine = facts.summary, facts.run.engine
    with claimed(engine, out, summary.input["location"], overwrite) as target:
        played = None if simulation is None else read_simulation(simulation, engine)
        if played and played.is_of_other_input(summary):
            warn("the simulation was made on another input than the run's, as the page will say")
        _ = facts.by  # a wrong column is refused here, before any other work
        left_out = _left_out(facts)
        doubts, drawn = answer.doubts(facts, played), _draw(facts)
        missing = (
            f"The run's input was not found, so this page leaves out {'; '.join(left_out)}. To "
            "include that, write the report again with --input."
        )
        page = Page(
            title=title or facts.words.title,
            sentence=answer.sentence(facts),
            answer=answer.paragraphs(facts),
            doubts=doubts,
            tiles=answer.tiles(facts),
            scenario=summary.scenario,
            notices=[*[missing] * bool(left_out), *summary.notes],
            explorer=explorer(facts) if "curve" in drawn else None,
            sections=list(sections.sections(facts, drawn, played)),
            method=sections.method(facts, drawn),
            assumptions=sections.assumptions(facts),
            input=summary.input,
            figures=drawn,
            left_out=left_out,
        )
        return target.write(page)


def _left_out(facts: ReportFacts) -> list[str]:
    if facts.instance is not None:
        _ = facts.details  # a changed input is refused here
        return []
    parts = ["the comparison with other policies"] * facts.has_utilities
    parts = [] if facts.constraints.change_costs else [*parts, "one individual's options"]
    parts += [f"the change in {label(name)}" for name in facts.extra]
    where = facts.summary.input["location"] or "a table in memory"
    if parts:
        warn(
            f"the run's input ({where}) was not found, so the report leaves out "
            f"{'; '.join(parts)}. Give it with {spell('input')}"
        )
    return parts


def _draw(facts: ReportFacts) -> dict[str, Spec]:
    drawn = {}
    for name, draw in FIGURES.items():
        with suppress(NothingToShowError):
            if name != "policies" or facts.has_utilities:
                drawn[name] = draw(facts)
    return drawn | {name: bar_chart(chart) for name, chart in facts.charts.items()}
