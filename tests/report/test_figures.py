"""Each figure's numbers, against pandas on the run's own tables."""

import re

import numpy as np
import pytest
from plotly.graph_objects import Figure

from persincent_spark import InputError, figure, solve
from persincent_spark.report.facts import ReportFacts
from persincent_spark.report.figures import FIGURES
from tests.report import runs
from tests.support import CASES, frame


@pytest.fixture(scope="module", params=["commuters", "coupons"])
def run(request):
    table = runs.commuters(1000) if request.param == "commuters" else runs.coupons()
    table = table.assign(weight=1 + table.individual % 5 / 4, group=table.individual % 3)
    return solve(table, 200, welfare_unit="points")  # a unit that figures do not rescale


def traces(run, name, **options):
    return {trace.name: trace for trace in figure(run, name, **options).data}


def test_every_figure_is_valid_plotly_with_labelled_axes():
    run = solve(runs.commuters(300), 20, **runs.UNITS)
    for name, draw in FIGURES.items():
        Figure(draw(ReportFacts(run._data)))  # refuses any setting that Plotly does not know
        layout = figure(run, name).layout
        for trace in figure(run, name).data:  # hover text says what a value is, in its unit
            assert re.search(r"(?i)EUR|CO2|people", trace.hovertemplate), (name, trace.name)
        assert layout.xaxis.title.text and (layout.yaxis.title.text or layout.yaxis.ticktext)


def test_the_curve_is_drawn_through_its_own_points(run):
    drawn = figure(run, "curve", max_budget=300).data[0]
    assert (drawn.x[0], drawn.x[-1]) == (0, 300) and len(drawn.x) > 50
    assert list(drawn.y) == [run.at(budget).summary.welfare_gain for budget in drawn.x]


def test_the_upper_bound_at_the_budget_is_the_gain_plus_the_gap(run):
    drawn, summary = traces(run, "bound"), run.summary
    bound = np.interp(summary.budget, drawn["Upper bound"].x, drawn["Upper bound"].y)
    assert bound == pytest.approx(summary.welfare_gain + summary.gap_bound, rel=1e-12)
    assert drawn["Split item"].x == (run.curve.spent[summary.steps],)


def test_prices_are_those_of_each_budget(run):
    drawn = traces(run, "prices")
    for at in (20, 200, -1):
        answer = run.at(drawn["Marginal price"].x[at]).summary
        assert drawn["Marginal price"].y[at] == answer.marginal_price
        assert drawn["Average price"].y[at] == answer.spent / answer.welfare_gain


def test_shares_are_those_of_each_budgets_allocation(run):
    drawn = {
        name.split(", from")[0].replace("&#37;", "%"): t
        for name, t in traces(run, "shares").items()
    }
    for at in (0, 1, 57, -1):
        plan = frame(run.at(next(iter(drawn.values())).x[at]).allocation)
        before, after = (
            100 * plan.groupby(side).weight.sum() / plan.weight.sum()
            for side in ("default_alternative", "alternative")
        )
        assert set(after.index) <= set(drawn)
        for name, trace in drawn.items():
            assert trace.y[at] == pytest.approx(after.get(name, 0) - before.get(name, 0), abs=1e-10)


def test_the_matrix_is_the_allocations_cross_table(run):
    drawn, plan = figure(run, "transitions"), frame(run.allocation)
    rows, columns = (
        [text.replace("&#37;", "%") for text in axis.ticktext]
        for axis in (drawn.layout.yaxis, drawn.layout.xaxis)
    )
    cells = {
        (before, after): layer.z[y][x]
        for layer in drawn.data
        for y, before in enumerate(rows)
        for x, after in enumerate(columns)
        if layer.z[y][x]
    }
    assert cells == plan.groupby(["default_alternative", "alternative"]).weight.sum().to_dict()


def test_the_matrix_of_many_alternatives_loses_nobody():
    run = runs.ODD["many"]()
    drawn = traces(run, "transitions")
    moved, stayed = (np.nansum(np.array(drawn[n].z, dtype=float)) for n in ("move", "stay"))
    assert (moved, moved + stayed) == (run.summary.people_shifted, run.summary.people)


def test_dots_and_histograms_are_of_the_shifted(run):
    dots, split, incentives, gains = figure(run, "incentives").data
    plan = frame(run.allocation).query("alternative != default_alternative")
    assert sorted(zip(dots.x, dots.y, strict=True)) == sorted(
        zip(plan.incentive, plan.gain, strict=True)
    )
    assert split.y[1] / split.x[1] == pytest.approx(run.summary.split_item.efficiency)
    for values, counts in ((plan.incentive, incentives.y), (plan.gain, gains.x)):
        span = (min(values.min(), 0), values.max())
        assert list(counts) == list(np.histogram(values, 40, span, weights=plan.weight)[0])


def test_one_individuals_lp_extremes():
    drawn = traces(solve(CASES / "commuters.csv", 1), "individual", individual="ana")
    hull = drawn["LP-extremes"]
    assert (hull.text, hull.x, hull.y) == (("car (default)", "bus", "bike"), (0, 1, 4), (0, 6, 9))
    assert drawn["Never efficient"].text == ("walk",) and drawn["Offered"].x == (1,)


def test_a_figure_that_the_run_lacks_is_refused_with_the_reason():
    run = solve(CASES / "coupons.csv")
    reasons = {
        "pie": "choose from",
        "bound": "no split",
        "groups": "no groups",
        "policies": "costs",
        "loads": "no figure 'loads'",
    }
    for name, reason in reasons.items():
        with pytest.raises(InputError, match=reason):
            figure(run, name)
