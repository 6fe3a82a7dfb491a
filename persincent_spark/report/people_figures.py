"""Figures of who is paid, for what, and what other policies would pay."""

import numpy as np

from persincent_spark.allocation.columns import SPENT
from persincent_spark.analysis.comparison import TITLES
from persincent_spark.report import drawing
from persincent_spark.report.details import DrawnOption
from persincent_spark.report.drawing import BLUE, GREY, SKY, Spec, axis, dots, literal, named
from persincent_spark.report.facts import NothingToShowError, ReportFacts
from persincent_spark.units import percent

MOST_LABELS, MOST_BARS = 10, 40
CELL_WIDTH = 76  # in pixels: a narrower matrix scrolls
LABEL_SIZE = (0.25, 0.06)  # as shares of the width and the height, on a phone


def incentives(facts: ReportFacts) -> Spec:
    """Incentive against gain for those who are paid, with both histograms."""
    spread, units, price = facts.spread, facts.units, facts.summary.marginal_price
    words = facts.words
    few = spread.dots.shape[1] < 200
    style = {"size": 8 if few else 4, "opacity": 0.8 if few else 0.4}
    data = [dots(words.people.title(), spread.dots[0], spread.dots[1], BLUE, **style)]
    padded = [
        [low - 0.04 * (high - low), high + 0.04 * (high - low)]
        for low, high in spread.edges[:, [0, -1]].tolist()
    ]
    if (
        price and not facts.constraints.change_costs
    ):  # whose gains count from another place than costs
        reach = [0, padded[0][1]]
        data.append(
            drawing.line(
                "Marginal price",
                reach,
                [0, reach[1] / price],
                drawing.VERMILION,
                dash="dash",
            )
        )
    heads = words.people.title()
    middles = (spread.edges[:, 1:] + spread.edges[:, :-1]) / 2
    histogram = {"type": "bar", "marker": {"color": SKY}, "showlegend": False}
    data += [
        drawing.trace(heads, middles[0], spread.people[0], yaxis="y2", **histogram),
        drawing.trace(heads, spread.people[1], middles[1], xaxis="x2", **histogram)
        | {"orientation": "h"},
    ]
    counts = {"nticks": 3, "tickfont": {"size": 11}, "tickangle": 0}
    return drawing.spec(
        data,
        axis(
            units.money.titled(f"{words.offer.title()} per {words.person}"),
            domain=[0, 0.8],
            range=padded[0],
        ),
        axis(
            units.own.titled(f"{words.gain.title()} per {words.person}"),
            domain=[0, 0.78],
            range=padded[1],
        ),
        height=440,
        xaxis2=axis(heads, domain=[0.83, 1], anchor="y", side="top", **counts | {"nticks": 2}),
        yaxis2=axis(heads, domain=[0.82, 1], anchor="x", **counts),
        bargap=0.08,
    )


def transitions(facts: ReportFacts) -> Spec:
    """The matrix of alternatives before and after."""
    if not facts.summary.shifted:
        raise NothingToShowError("Nobody is shifted: everyone stays on her default.")
    found, everyone = facts.transitions, facts.summary.people
    names = [*map(drawing.wrapped, found.names), "all others"]
    stayed, lines = np.diag(found.stayed), 1 + max(name.count("<br>") for name in names)
    rows, columns = (np.flatnonzero((found.moved + stayed).any(axis=side)) for side in (1, 0))
    moved, stayed = (cells[np.ix_(rows, columns)] for cells in (found.moved, stayed))

    verbs = ("stay", "move") if facts.has_utilities else ("without", "with an offer")

    def cell(moving: float, staying: float) -> str:
        if moving and staying:  # among all the others
            return f"{cell(moving, 0)} {verbs[1]}<br>{cell(0, staying)} {verbs[0]}"
        return literal(percent(moving + staying, everyone)) if moving or staying else ""

    def layer(verb: str, people: np.ndarray, light: str, dark: str) -> Spec:
        return {
            "type": "heatmap",
            "name": verb,
            "z": [[value or None for value in row] for row in people.tolist()],
            "zmin": 0,
            "zmax": float(people.max()) or 1,
            "colorscale": [[0, light], [1, dark]],
            "showscale": False,
            "hoverongaps": False,
            "hovertemplate": f"%{{z:,.6~r}} {facts.words.people} {verb}<extra></extra>",
            "xgap": 3,
            "ygap": 3,
        }

    ticks = {"tickangle": 0, "tickfont": {"size": 11 if len(columns) > 5 else 12}}
    texts = [
        {
            "x": x,
            "y": y,
            "text": text,
            "showarrow": False,
            "font": {"size": 12 - 2 * ("<br" in text)},
        }
        for y, x in np.ndindex(moved.shape)
        if (text := cell(moved.item(y, x), stayed.item(y, x)))
    ]
    return drawing.spec(
        [layer(verbs[0], stayed, "#ECEFF2", "#ECEFF2"), layer(verbs[1], moved, "#E1F1FB", SKY)],
        drawing.categories(
            "After" if facts.has_utilities else "Offer",
            [names[at] for at in columns],
            side="top",
            **ticks,
        ),
        drawing.categories("Before", [names[at] for at in rows], autorange="reversed"),
        height=110 + (30 + 14 * lines) * len(rows) + 14 * lines,
        annotations=texts,
        meta={"least_width": 120 + CELL_WIDTH * len(columns)},
        showlegend=False,
    )


def individual(facts: ReportFacts) -> Spec:
    """One individual's alternatives and her hull."""
    facts.require_fixed_costs(": `explain` gives her costs under the plan.")
    example, units = facts.details.example, facts.units
    if example is None:
        raise NothingToShowError("Nobody has a step to take.")
    crowded, everything = example.alternatives > MOST_LABELS, example.extremes + example.others
    spans = np.ptp([(o.cost, o.gain) for o in everything], axis=0)
    below: list[DrawnOption] = []

    def side(option: DrawnOption) -> str:
        """A label goes above its point where it would run into one that lies below."""
        gaps = (np.abs([option.cost - o.cost, option.gain - o.gain]) for o in below)
        if any((gap <= spans * LABEL_SIZE).all() for gap in gaps):
            return "top"
        below.append(option)
        return "bottom"

    def drawn(
        name: str, options: list[DrawnOption], colour: str, place: str, **style: object
    ) -> Spec:
        names = [named(o.name) + " (default)" * o.is_default for o in options]
        texts = [
            name if not crowded or o.is_default or o.is_assigned else ""
            for name, o in zip(names, options, strict=True)
        ]
        points = dots(name, [o.cost for o in options], [o.gain for o in options], colour, **style)
        return points | {
            "mode": "markers+text",
            "text": texts,
            "hovertext": names,
            "textposition": [
                f"{side(o) if text else 'bottom'} {place}"
                for text, o in zip(texts, options, strict=True)
            ],
        }

    hull = drawn("LP-extremes", example.extremes, BLUE, "right", size=9)
    data = [hull | {"mode": "lines+markers+text", "line": {"color": BLUE}}]
    if example.others:
        faint = {"symbol": "x", "size": 6 if crowded else 8, "opacity": 0.5 if crowded else 1}
        data.append(drawn("Never efficient", example.others, GREY, "center", **faint))
    if offered := [o for o in everything if o.is_assigned and not o.is_default]:
        ring = {"symbol": "circle-open", "size": 17, "line": {"width": 2.5}}
        data.append(
            dots("Offered", [offered[0].cost], [offered[0].gain], drawing.VERMILION, **ring)
        )

    def room(values: list[float], share: float) -> list[float]:
        span = (max(values) - min(values)) or 1
        return [min(values) - 0.12 * span, max(values) + share * span]

    return drawing.spec(
        data,
        axis(
            units.money.titled("Incentive needed" if facts.has_utilities else "Cost"),
            range=room([o.cost for o in everything], 0.3),
        ),
        axis(
            units.own.titled(facts.words.gain.title()),
            range=room([o.gain for o in everything], 0.08),
        ),
        showlegend=True,
    )


def groups(facts: ReportFacts) -> Spec:
    """The money spent on each group."""
    found = facts.groups.shown()
    if not facts.paid:
        raise NothingToShowError("Nobody is paid.")
    found = found if len(found) <= MOST_BARS else found[: MOST_BARS - 1] + found[-1:]
    names = [literal(group.name("groups", drawing.LONGEST_NAME)) for group in found]
    colours = [GREY if group.stands_for > 1 else BLUE for group in found]
    spent = [facts.grids.spent.value(group.totals[SPENT]) for group in found]
    return drawing.spec(
        [drawing.bars("Spent", spent, colours, hovertext=names)],
        axis(facts.units.money.titled("Spent")),
        drawing.categories("Group", names, range=[len(found) - 0.5, -0.5]),
        height=100 + 18 * len(found),
    )


def policies(facts: ReportFacts) -> Spec:
    """The cost of at least the run's gain under each subsidy."""
    comparison, money = facts.comparison, facts.units.money
    if facts.summary.welfare_gain <= 0:
        raise NothingToShowError("The run gains nothing, so there is nothing to compare.")
    paying = [p for p in comparison.policies[:3] if p.reaches_target]
    costs = [policy.regulator_cost for policy in paying]
    texts, reach = drawing.labelled(costs, [money.bare(money.up(cost)) for cost in costs])
    colours = [BLUE, *["#B9C2CB"] * (len(paying) - 1)]
    names = [TITLES[policy.name].replace(" ", "<br>") for policy in paying]
    return drawing.spec(
        [drawing.bars("Cost", costs, colours, **texts)],
        axis(money.titled("Cost of reaching the gain"), range=reach),
        drawing.categories(None, names, autorange="reversed"),
        height=90 + 52 * len(paying),
    )
