"""The report: one HTML file that holds its data, its styles and Plotly, and asks for nothing."""

from dataclasses import asdict, dataclass
from importlib.resources import files
from typing import Any

from persincent_spark.allocation.summary import LIMITS_SHOWN, describe_terms
from persincent_spark.display import number
from persincent_spark.errors import InputError, warn
from persincent_spark.progress import stage
from persincent_spark.report import receivers, tables, units
from persincent_spark.report.drawing import Spec
from persincent_spark.report.facts import NothingToShowError, ReportFacts
from persincent_spark.report.figures import FIGURES
from persincent_spark.report.headline import gain_text, headline, people
from persincent_spark.report.simulation import SimulationFile, read_simulation
from persincent_spark.spelling import spell
from persincent_spark.storage.publish import publish_file
from persincent_spark.version import __version__

TITLE = "Personalised incentives"


@dataclass(frozen=True, kw_only=True)
class Report:
    """What `write_report` wrote.

    Attributes:
        path, bytes: The file and its size.
        figures: The names of the figures on the page, as `Run.plot` takes them.
        left_out: The parts that needed the input, if it was not found.
    """

    path: str
    bytes: int
    figures: list[str]  # the names that `figure` takes
    left_out: list[str]  # the parts that needed the input, if it was not found


def check_page_name(out: str) -> None:
    """Refuse a name that a browser would not open as a page."""
    if not out.lower().endswith((".html", ".htm")):
        raise InputError(f"the report's name must end in .html, unlike {out}")


def write_page(
    facts: ReportFacts, out: str, simulation: Any, title: str | None, overwrite: bool
) -> Report:
    """Draw every figure that the run has, and publish the page at `out`."""
    summary, engine = facts.summary, facts.run.engine
    check_page_name(out)
    played = None if simulation is None else read_simulation(simulation, engine)
    if played and played.is_of_other_input(summary):
        warn("the simulation was made on another input than the run's, as the page will say")
    store, target = engine.locate(out)
    with publish_file(
        store, target, overwrite=overwrite, inputs=[summary.input["location"]]
    ) as file:
        left_out = _left_out(facts)
        drawn, absent = _draw(facts)
        with stage("writing the page"):
            page = _render(facts, drawn, absent, played, left_out, title or TITLE)
            content = page.encode(errors="replace")
            file.write(content)
    return Report(path=target, bytes=len(content), figures=list(drawn), left_out=left_out)


def _left_out(facts: ReportFacts) -> list[str]:
    if facts.instance is not None:
        _ = facts.details  # a changed input is refused here, before any other work
        return []
    parts = ["the comparison with other policies"] * facts.has_utilities
    parts += ["one individual's options"]
    parts += [f"the change in {units.label(name)}" for name in facts.extra]
    where = facts.summary.input["location"] or "a table in memory"
    warn(
        f"the run's input ({where}) was not found, so the report leaves out {'; '.join(parts)}. "
        f"Give it with {spell('input')}"
    )
    return parts


def _draw(facts: ReportFacts) -> tuple[dict[str, Spec], dict[str, str]]:
    """The figures that this run has, and why it lacks the others."""
    drawn, absent = {}, {}
    for name, draw in FIGURES.items():
        try:
            if name != "policies" or facts.has_utilities:
                drawn[name] = draw(facts)
        except NothingToShowError as reason:
            absent[name] = str(reason)
    return drawn, absent


def _slider(facts: ReportFacts) -> dict[str, Any]:
    summary, thinned = facts.summary, facts.thinned
    own = summary.spent if summary.budget is None else summary.budget
    start = next((at for at, b in enumerate(thinned.budgets) if b >= own), len(thinned.budgets) - 1)
    stops = [
        asdict(headline(answer, facts))
        | {"x": answer.budget, "y": facts.units.total.scaled(answer.welfare_gain)}
        for answer in thinned.answers
    ]
    return {
        "start": start,
        "is_on_curve": facts.solution.on_curve and thinned.budgets[start] == summary.budget,
        "stops": stops,
        "run": asdict(headline(facts.solution.totals, facts)),
    }


def _render(
    facts: ReportFacts,
    drawn: dict[str, Spec],
    absent: dict[str, str],
    played: SimulationFile | None,
    left_out: list[str],
    title: str,
) -> str:
    from jinja2 import Environment, FunctionLoader, StrictUndefined
    from plotly.offline import get_plotlyjs

    def resource(name: str) -> str:
        return files("persincent_spark.report").joinpath(name).read_text(encoding="utf-8")

    environment = Environment(
        loader=FunctionLoader(resource),
        autoescape=True,
        undefined=StrictUndefined,
    )
    environment.globals |= {
        "label": units.label,
        "percent": units.percent,
        "number": number,
        "people": people,
        "gain_text": gain_text,
        "tables": tables,
        "most_limits": LIMITS_SHOWN,
        "most_dots": receivers.MOST_DOTS,
    }
    return environment.get_template("page.html").render(
        title=title,
        facts=facts,
        summary=facts.summary,
        solution=facts.solution,
        units=facts.units,
        terms=describe_terms(facts.grids.terms, facts.summary.money_unit),
        drawn=drawn,
        absent=absent,
        played=played,
        left_out=left_out,
        slider=_slider(facts),
        version=__version__,
        style=resource("page.css"),
        script=resource("page.js"),
        plotly=get_plotlyjs(),
    )
