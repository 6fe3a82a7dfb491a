"""The report's figures, one at a time, for notebooks."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from persincent_spark.errors import InputError
from persincent_spark.report import curve_figures, people_figures
from persincent_spark.report.drawing import Spec, bar_chart
from persincent_spark.report.facts import ReportFacts

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

FIGURES: dict[str, Callable[[ReportFacts], Spec]] = {
    "curve": curve_figures.curve,
    "bound": curve_figures.bound,
    "prices": curve_figures.prices,
    "shares": curve_figures.shares,
    "incentives": people_figures.incentives,
    "transitions": people_figures.transitions,
    "individual": people_figures.individual,
    "groups": people_figures.groups,
    "policies": people_figures.policies,
}


def as_plotly(spec: Spec) -> "Figure":
    """A figure as a Plotly object."""
    from plotly.graph_objects import Figure

    # Older releases of Plotly lack a few of the settings, which are only cosmetic.
    return Figure(spec["data"], spec["layout"] | {"template": "none"}, skip_invalid=True)


def plotly_figure(facts: ReportFacts, name: str) -> "Figure":
    """The run's figure called `name`."""
    if name in facts.charts:
        return as_plotly(bar_chart(facts.charts[name]))
    if name not in FIGURES:
        known = ", ".join([*FIGURES, *facts.charts])
        raise InputError(f"this run has no figure {name!r}; choose from {known}")
    return as_plotly(FIGURES[name](facts))
