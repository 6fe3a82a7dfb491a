"""The figures of a run: those against the budget, then those of who is paid and for what."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from persincent_spark.allocation.columns import SPENT
from persincent_spark.analysis.comparison import TITLES
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Floats
from persincent_spark.report import drawing
from persincent_spark.report.details import DrawnOption, ExampleIndividual
from persincent_spark.report.drawing import (
    BLUE,
    GREY,
    LIGHT_GREY,
    SKY,
    VERMILION,
    Spec,
    axis,
    dots,
    line,
    literal,
    named,
)
from persincent_spark.report.facts import (
    MEASURED_BENEFIT,
    NothingToShowError,
    ReportFacts,
    average_price,
)
from persincent_spark.report.thinning import is_cheapest_from_here
from persincent_spark.units import percent

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

LOG_BEYOND = 10  # times the median price
MOST_LABELS = 10
MOST_BARS = 40
FEW_DOTS = 200  # fewer are drawn large
CELL_WIDTH = 76  # in pixels: a narrower matrix scrolls
LABEL_SIZE = (0.25, 0.06)  # as shares of the width and the height, on a phone


def curve_caption(facts: ReportFacts, caption: str) -> str:
    """For a figure that is read off the curve, which knows no constraint but the budget."""
    if facts.constraints.bounds:
        return f"{caption} This ignores {facts.constraints.bounds}."
    return caption


def _curve_name(facts: ReportFacts, name: str = "") -> str:
    name = name or ("Welfare curve" if facts.has_utilities else "Predicted benefit")
    if facts.constraints.bounds:
        return f"{name}, without {facts.constraints.bounds}"
    return name


def _leading_gain(facts: ReportFacts) -> str:
    return MEASURED_BENEFIT if facts.is_measured else facts.units.gain


def _budget_axis(facts: ReportFacts) -> Spec:
    thinned = facts.thinned
    if len(set(thinned.budgets)) < 2:
        if thinned.end is None:
            raise NothingToShowError("This run keeps the curve only up to a spend of 0.")
        raise NothingToShowError("No budget would change anything.")
    return axis(facts.units.money.titled("Budget"), range=[0, thinned.budgets[-1]], nticks=6)


def _lines_by_budget(facts: ReportFacts, data: list[Spec], x: Spec, y: Spec, **layout: Any) -> Spec:
    """A figure that marks the run's budget, and whose hover text lists all lines at one budget."""
    x = x | {"unifiedhovertitle": {"text": f"{x['title']['text']}: %{{x}}"}}
    budget = facts.summary.budget
    if budget is not None and 0 < budget < facts.thinned.budgets[-1]:
        layout |= drawing.vertical_line(budget, "budget")
    return drawing.spec(data, x, y, hovermode="x unified", **layout)


def _curve_hover(facts: ReportFacts, budgets: list[float], gains: list[float]) -> Spec:
    """Hover text whose figures hold when they are typed back. page.js has a twin."""
    money, total = facts.units.money, facts.units.total
    budget_title = literal(money.titled("Budget"))
    gain_title = literal(total.titled(_leading_gain(facts)))
    return {
        "customdata": [
            [money.bare(money.up(budget)), total.bare(total.down(gain))]
            for budget, gain in zip(budgets, gains, strict=True)
        ],
        "hovertemplate": f"{budget_title}: %{{customdata[0]}}<br>{gain_title}: %{{customdata[1]}}",
    }


def curve(facts: ReportFacts) -> Spec:
    """Welfare gain against the budget, with the run's own point."""
    x = _budget_axis(facts)
    thinned, summary, unit = facts.thinned, facts.summary, facts.units.total
    points, top = thinned.points, thinned.budgets[-1]
    first, last = thinned.answers[0], thinned.answers[-1]
    inside = (points.needs > thinned.budgets[0]) & (points.needs <= top)
    inside &= is_cheapest_from_here(points.needs)
    spent = np.r_[thinned.budgets[0], points.needs[inside], top]
    gained = np.r_[first.welfare_gain, points.gained[inside], last.welfare_gain]
    # With every step at hand, the staircase is the truth; else a step may lie between two points.
    is_staircase = last.steps - first.steps <= 2 * inside.sum()
    name = _curve_name(facts, MEASURED_BENEFIT if facts.is_measured else "")
    shape = "hv" if is_staircase else "linear"
    trace = line(name, spent, unit.scaled(gained), BLUE, shape=shape)
    trace |= _curve_hover(facts, spent.tolist(), gained.tolist())
    data = [trace | {"fill": "tozeroy", "fillcolor": "rgba(0, 114, 178, 0.08)"}]
    own = facts.own_budget
    if own not in thinned.budgets and facts.forecast.is_certain:
        own = max(summary.spent, 0)
    if own <= top:
        point = dots("This run", [own], [unit.scaled(facts.gain)], VERMILION)
        data.append(point | _curve_hover(facts, [own], [facts.gain]))
    y = axis(unit.titled(_leading_gain(facts)), rangemode="tozero")
    return drawing.spec(data, x, y, height=350)


def bound(facts: ReportFacts) -> Spec:
    """The curve and its upper bound, close to the split item."""
    greedy, units, near = facts.greedy, facts.units, facts.thinned.near_split
    if greedy.split_item is None or greedy.budget is None:
        raise NothingToShowError("The budget covers the whole curve, so there is no split item.")
    split = near.step == greedy.steps + 1
    data = [
        line(_curve_name(facts), near.spent, near.gained, BLUE, shape="hv"),
        line("Upper bound", near.spent, near.gained, drawing.GREEN, dash="dot"),
        dots("Split item", near.spent[split], near.gained[split], drawing.INK, symbol="diamond"),
    ]
    if not facts.constraints.bounds:  # with those, the gain can lie far below this close-up
        data.append(dots("This run", [greedy.budget], [facts.summary.welfare_gain], VERMILION))
    x = axis(
        units.money.titled("Budget" if facts.forecast.is_certain else "Budget less reserve"),
        nticks=5,
    )
    y = axis(units.own.titled(units.gain))
    return drawing.spec(data, x, y, **drawing.vertical_line(greedy.budget, "budget"))


def prices(facts: ReportFacts) -> Spec:
    """Marginal and average price against the budget."""
    x = _budget_axis(facts)
    thinned, unit = facts.thinned, facts.units.price
    marginal = unit.all_scaled(each.marginal_price for each in thinned.answers)
    average = unit.all_scaled(average_price(each) for each in thinned.answers)
    data = [
        line("Marginal price", thinned.budgets, marginal, VERMILION),
        line("Average price", thinned.budgets, average, BLUE, dash="dash"),
    ]
    known = [price for price in marginal if price]
    if known and max(known) > LOG_BEYOND * np.median(known):
        y = axis(f"{unit.titled('Price')}, log scale", type="log", dtick=1)
    else:
        y = axis(unit.titled("Price"), rangemode="tozero")
    return _lines_by_budget(facts, data, x, y)


def shares(facts: ReportFacts) -> Spec:
    """The change in each alternative's share against the budget."""
    x = _budget_axis(facts)
    everyone = facts.summary.people
    names = [named(each) for each in facts.shares.names]
    colours = list(drawing.PALETTE[: len(names)])
    if facts.shares.people[:, -1].any():
        names.append("all others")
        colours.append(GREY)
    data = []
    for at, (name, colour) in enumerate(zip(names, colours, strict=True)):
        before, after = facts.shares.people[0, at], facts.shares.people[1:, at]
        trace = line(
            f"{name}, from {literal(percent(before, everyone))}",
            facts.thinned.budgets,
            100 * (after - before) / everyone,
            colour,
            dash=drawing.DASHES[at % len(drawing.DASHES)],
        )
        trace["customdata"] = (100 * after / everyone).round(4).tolist()
        trace["hovertemplate"] = f"%{{customdata:.2f}}% of all {facts.words.people}"
        data.append(trace)
    return _lines_by_budget(facts, data, x, axis("Change in share (points)"), height=420)


def _padded(values: list[float], below: float, above: float) -> list[float]:
    """A range for an axis, wider than the values by these shares of their span."""
    low, high = min(values), max(values)
    span = (high - low) or 1
    return [low - below * span, high + above * span]


def incentives(facts: ReportFacts) -> Spec:
    """Incentive against gain for those who are paid, with both histograms."""
    spread, units, words = facts.spread, facts.units, facts.words
    people = words.people.title()
    x_range, y_range = (_padded(edges, 0.04, 0.04) for edges in spread.edges.tolist())
    if spread.dots.shape[1] < FEW_DOTS:
        style = {"size": 8, "opacity": 0.8}
    else:
        style = {"size": 4, "opacity": 0.4}
    data = [dots(people, spread.dots[0], spread.dots[1], BLUE, **style)]
    if price := facts.dividing_price:
        right = x_range[1]
        data.append(line("Marginal price", [0, right], [0, right / price], VERMILION, dash="dash"))
    middles = (spread.edges[:, 1:] + spread.edges[:, :-1]) / 2
    bars = {"type": "bar", "marker": {"color": SKY}, "showlegend": False}
    data += [
        drawing.trace(people, middles[0], spread.people[0], yaxis="y2", **bars),
        drawing.trace(people, spread.people[1], middles[1], xaxis="x2", orientation="h", **bars),
    ]
    x_title = units.money.titled(f"{words.offer.title()} per {words.person}")
    y_title = units.own.titled(f"{words.gain.title()} per {words.person}")
    ticks = {"tickfont": {"size": 11}, "tickangle": 0}
    return drawing.spec(
        data,
        axis(x_title, domain=[0, 0.8], range=x_range),
        axis(y_title, domain=[0, 0.78], range=y_range),
        height=440,
        xaxis2=axis(people, domain=[0.83, 1], anchor="y", side="top", nticks=2, **ticks),
        yaxis2=axis(people, domain=[0.82, 1], anchor="x", nticks=3, **ticks),
        bargap=0.08,
    )


def _heatmap(name: str, noun: str, people: Floats, light: str, dark: str) -> Spec:
    return {
        "type": "heatmap",
        "name": name,
        "z": [[value or None for value in row] for row in people.tolist()],
        "zmin": 0,
        "zmax": float(people.max()) or 1,
        "colorscale": [[0, light], [1, dark]],
        "showscale": False,
        "hoverongaps": False,
        "hovertemplate": f"%{{z:,.6~r}} {noun} {name}<extra></extra>",
        "xgap": 3,
        "ygap": 3,
    }


def transitions(facts: ReportFacts) -> Spec:
    """The matrix of alternatives before and after."""
    if not facts.summary.shifted:
        raise NothingToShowError("Nobody is shifted: everyone stays on her default.")
    names = [*map(drawing.wrapped, facts.transitions.names), "all others"]
    moved, stayed = facts.transitions.moved, np.diag(facts.transitions.stayed)
    rows = np.flatnonzero((moved + stayed).any(axis=1))
    columns = np.flatnonzero((moved + stayed).any(axis=0))
    moved, stayed = moved[np.ix_(rows, columns)], stayed[np.ix_(rows, columns)]
    stay, move = ("stay", "move") if facts.has_utilities else ("without", "with an offer")

    def share(people: float) -> str:
        return literal(percent(people, facts.summary.people))

    texts = []
    for y, x in np.ndindex(moved.shape):
        moving, staying = moved.item(y, x), stayed.item(y, x)
        if moving and staying:  # among all the others
            text, size = f"{share(moving)} {move}<br>{share(staying)} {stay}", 10
        elif moving or staying:
            text, size = share(moving + staying), 12
        else:
            continue
        texts.append({"x": x, "y": y, "text": text, "showarrow": False, "font": {"size": size}})
    layers = [
        _heatmap(stay, facts.words.people, stayed, "#ECEFF2", "#ECEFF2"),
        _heatmap(move, facts.words.people, moved, "#E1F1FB", SKY),
    ]
    after = drawing.categories(
        "After" if facts.has_utilities else "Offer",
        [names[at] for at in columns],
        side="top",
        tickangle=0,
        tickfont={"size": 11 if len(columns) > 5 else 12},
    )
    before = drawing.categories("Before", [names[at] for at in rows], autorange="reversed")
    lines = 1 + max(name.count("<br>") for name in names)
    return drawing.spec(
        layers,
        after,
        before,
        height=110 + (30 + 14 * lines) * len(rows) + 14 * lines,
        annotations=texts,
        meta={"least_width": 120 + CELL_WIDTH * len(columns)},
        showlegend=False,
    )


class _OptionLabels:
    """Labels one individual's points: below each, or above it where another is in the way."""

    def __init__(self, example: ExampleIndividual) -> None:
        self.is_crowded = example.alternatives > MOST_LABELS
        spans = np.ptp([(each.cost, each.gain) for each in example.options], axis=0)
        self._size = spans * LABEL_SIZE
        self._below: list[DrawnOption] = []

    def _place(self, option: DrawnOption) -> str:
        for other in self._below:
            distance = np.abs([option.cost - other.cost, option.gain - other.gain])
            if (distance <= self._size).all():
                return "top"
        self._below.append(option)
        return "bottom"

    def settings(self, options: list[DrawnOption], side: str) -> Spec:
        """For the trace of these options. In a crowd, only her default and her offer have one."""
        names, texts, positions = [], [], []
        for each in options:
            name = f"{named(each.name)} (default)" if each.is_default else named(each.name)
            is_labelled = not self.is_crowded or each.is_default or each.is_assigned
            text = name if is_labelled else ""
            place = self._place(each) if text else "bottom"
            names.append(name)
            texts.append(text)
            positions.append(f"{place} {side}")
        return {"text": texts, "hovertext": names, "textposition": positions}


def _option_dots(name: str, options: list[DrawnOption], colour: str, **style: Any) -> Spec:
    costs, gains = [each.cost for each in options], [each.gain for each in options]
    return dots(name, costs, gains, colour, **style)


def individual(facts: ReportFacts) -> Spec:
    """One individual's alternatives and her hull."""
    if noun := facts.what_changes_costs:
        raise NothingToShowError(f"This run has {noun}: `explain` gives her costs under the plan.")
    example, units = facts.details.example, facts.units
    if example is None:
        raise NothingToShowError("Nobody has a step to take.")
    labels = _OptionLabels(example)
    hull = _option_dots("LP-extremes", example.extremes, BLUE, size=9)
    hull |= labels.settings(example.extremes, "right")
    data = [hull | {"mode": "lines+markers+text", "line": {"color": BLUE}}]
    if example.others:
        style = {"size": 6, "opacity": 0.5} if labels.is_crowded else {"size": 8, "opacity": 1}
        others = _option_dots("Never efficient", example.others, GREY, symbol="x", **style)
        others |= labels.settings(example.others, "center")
        data.append(others | {"mode": "markers+text"})
    if offered := [each for each in example.options if each.is_assigned and not each.is_default]:
        ring = {"symbol": "circle-open", "size": 17, "line": {"width": 2.5}}
        data.append(_option_dots("Offered", offered[:1], VERMILION, **ring))
    x = axis(
        units.money.titled("Incentive needed" if facts.has_utilities else "Cost"),
        range=_padded([each.cost for each in example.options], 0.12, 0.3),
    )
    y = axis(
        units.own.titled(facts.words.gain.title()),
        range=_padded([each.gain for each in example.options], 0.12, 0.08),
    )
    return drawing.spec(data, x, y, showlegend=True)


def groups(facts: ReportFacts) -> Spec:
    """The money spent on each group."""
    rows = facts.groups.shown()
    if not facts.paid:
        raise NothingToShowError("Nobody is paid.")
    if len(rows) > MOST_BARS:
        rows = [*rows[: MOST_BARS - 1], rows[-1]]
    names = [literal(row.name("groups", drawing.LONGEST_NAME)) for row in rows]
    colours = [GREY if row.is_rest else BLUE for row in rows]
    spent = [facts.grids.spent.value(row.totals[SPENT]) for row in rows]
    return drawing.spec(
        [drawing.bars("Spent", spent, colours, hovertext=names)],
        axis(facts.units.money.titled("Spent")),
        drawing.categories("Group", names, range=[len(rows) - 0.5, -0.5]),
        height=100 + 18 * len(rows),
    )


def policies(facts: ReportFacts) -> Spec:
    """The cost of at least the run's gain under each subsidy."""
    comparison, money = facts.comparison, facts.units.money
    if facts.summary.welfare_gain <= 0:
        raise NothingToShowError("The run gains nothing, so there is nothing to compare.")
    plan_and_subsidies = comparison.policies[:3]
    shown = [each for each in plan_and_subsidies if each.reaches_target]
    costs = [each.regulator_cost for each in shown]
    texts = drawing.bar_texts(money.bare(money.up(cost)) for cost in costs)
    colours = [BLUE] + [LIGHT_GREY for _ in shown[1:]]
    names = [TITLES[each.name].replace(" ", "<br>") for each in shown]
    return drawing.spec(
        [drawing.bars("Cost", costs, colours, **texts)],
        axis(money.titled("Cost of reaching the gain"), range=drawing.range_for_texts(costs)),
        drawing.categories(None, names, autorange="reversed"),
        height=90 + 52 * len(shown),
    )


FIGURES: dict[str, Callable[[ReportFacts], Spec]] = {
    "curve": curve,
    "bound": bound,
    "prices": prices,
    "shares": shares,
    "incentives": incentives,
    "transitions": transitions,
    "individual": individual,
    "groups": groups,
    "policies": policies,
}


def draw_all(facts: ReportFacts) -> dict[str, Spec]:
    """Every figure that the run has, by name."""
    figures = {}
    for name, draw in FIGURES.items():
        with suppress(NothingToShowError):
            figures[name] = draw(facts)
    return figures | {name: drawing.bar_chart(chart) for name, chart in facts.charts.items()}


def plotly_figure(facts: ReportFacts, name: str) -> "Figure":
    """The run's figure called `name`, for a notebook."""
    if name in facts.charts:
        return drawing.as_plotly(drawing.bar_chart(facts.charts[name]))
    if name not in FIGURES:
        known = ", ".join([*FIGURES, *facts.charts])
        raise InputError(f"this run has no figure {name!r}; choose from {known}")
    return drawing.as_plotly(FIGURES[name](facts))
