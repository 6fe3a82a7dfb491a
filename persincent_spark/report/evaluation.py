"""The figure and the page about an evaluation."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from persincent_spark.analysis.evaluation.summary import (
    GROUPS_SHOWN,
    OF_PLAN,
    TOO_FEW,
    EvaluationSummary,
    MeasuredGroup,
    MeasuredRival,
    MeasuredTotals,
)
from persincent_spark.display import Z_95
from persincent_spark.engines.base import Engine
from persincent_spark.page_parts import PageTable, Section, Shown, amounts
from persincent_spark.report import drawing
from persincent_spark.report.document import Page, Report, Tile, claimed
from persincent_spark.report.drawing import BLUE, GREY, ORANGE, VERMILION, Spec, axis, line
from persincent_spark.units import Unit, Units, label, readable

TITLE = "A policy, measured"
_BAND_COLOUR = "rgba(0, 114, 178, 0.16)"
_ONE_POINT = "The measured gain with its 95% range, and the prediction."


def _axis(name: str, unit: str | None) -> Spec:
    return axis(Unit(unit and label(unit)).titled(name))


def _largest_first(groups: Sequence[MeasuredGroup] | None) -> list[MeasuredGroup]:
    return sorted(groups or (), key=lambda each: -each.spent)


def evaluation_figure(
    summary: EvaluationSummary, curve: pa.Table | None, max_budget: float | None
) -> Spec:
    """The measured curve with its band, up to `max_budget`; without a curve, the gain by group."""
    if curve is None or len(curve) < 2:
        return _gain_by_group(summary)
    shown = np.searchsorted(curve["budget"].to_numpy(), max_budget or np.inf) + 1
    values = curve.slice(0, shown).to_pydict()
    x = values["budget"]
    band = line("95% interval", x + x[::-1], values["upper"] + values["lower"][::-1], BLUE, width=0)
    data = [
        band | {"fill": "toself", "fillcolor": _BAND_COLOUR, "hoverinfo": "skip"},
        line("Measured", x, values["measured_gain"], BLUE),
        line("Predicted", x, values["predicted_gain"], ORANGE, dash="dot"),
    ]
    if summary.has_baseline:
        data.append(line("Untargeted", x, values["untargeted_gain"], GREY, dash="dash"))
    if summary.against:
        name = f"Measured, with {drawing.named(summary.against.column)}"
        data.append(line(name, x, values["against_gain"], VERMILION, dash="dashdot"))
    if summary.settings["limited"] or summary.settings.get("policy"):
        name = "The policy" if summary.settings.get("policy") else "Within the limits"
        point = drawing.dots(name, [summary.spent], [summary.measured_gain], BLUE)
        data.append(point | {"error_y": {"array": [Z_95 * summary.standard_error]}})
    marks = {}
    if summary.budget is not None and summary.budget <= x[-1]:
        marks = drawing.vertical_line(summary.budget, "Budget")
    across = _axis("Budget", summary.money_unit)
    return drawing.spec(data, across, _axis("Gain", summary.welfare_unit), height=420, **marks)


def _gain_by_group(summary: EvaluationSummary) -> Spec:
    groups = [each for each in _largest_first(summary.groups) if not each.is_too_few]
    rows: list[MeasuredTotals] = [summary]
    names = ["All"]
    for each in groups[:GROUPS_SHOWN]:
        rows.append(each)
        names.append(drawing.named("(no group)" if each.group is None else each.group))
    places = range(len(rows))
    measured = [row.measured_gain for row in rows]
    margins = [Z_95 * (row.standard_error or 0.0) for row in rows]
    predicted = [row.predicted_gain for row in rows]
    data = [
        drawing.dots("Measured, with 95% interval", measured, places, BLUE)
        | {"error_x": {"array": margins}},
        drawing.dots("Predicted", predicted, places, ORANGE, symbol="diamond"),
    ]
    gain = _axis("Gain", summary.welfare_unit) | {"rangemode": "tozero"}
    labels = drawing.categories(None, names, range=[len(rows) - 0.5, -0.5])
    return drawing.spec(data, gain, labels, height=150 + 36 * len(rows))


def _range(units: Units, value: float, error: float) -> str:
    margin = Z_95 * error
    return f"{units.total.signed(value - margin)} to {units.total.text(value + margin)}"


def _verdict(value: float, error: float, *, above: str, unclear: str, below: str) -> str:
    """The words for a 95% interval that lies above 0, that holds it, or that lies below."""
    if value > Z_95 * error:
        return above
    if value < -Z_95 * error:
        return below
    return unclear


def _on_gain(summary: EvaluationSummary, units: Units) -> str:
    gain, error = summary.measured_gain, summary.standard_error
    said = f"With 95% confidence, the true gain is {_range(units, gain, error)}."
    if abs(gain) <= Z_95 * error:
        said += " So these data do not show that the policy gains anything."
    verdict = _verdict(
        summary.predicted_gain - gain,
        error,
        above="more than that range allows",
        unclear="which is within that range",
        below="less than that range allows",
    )
    return f"{said} The prediction was {units.total.text(summary.predicted_gain)}, {verdict}."


def _on_targeting(summary: EvaluationSummary, units: Units) -> str:
    added = summary.targeting_gain or 0.0
    error = summary.targeting_standard_error or 0.0
    verdict = _verdict(
        added,
        error,
        above="Targeting does better",
        unclear="These data cannot tell whether targeting does better",
        below="The targeted policy does worse",
    )
    spend = units.cost_text(summary.untargeted_spent or 0.0)
    if summary.measured_spend is not None:
        spend = f"a predicted spend of {spend}"
    return (
        f"Given out at random, {spend} would gain "
        f"{units.total.text(summary.untargeted_gain or 0.0)}. {verdict}: the difference is "
        f"{_range(units, added, error)}."
    )


def _on_rival(rival: MeasuredRival, units: Units) -> str:
    difference, error = rival.difference, rival.difference_standard_error
    verdict = _verdict(
        difference,
        error,
        above="This policy does better",
        unclear="These data cannot tell which does better",
        below="This policy does worse",
    )
    return (
        f"The policy from {label(rival.column)} gains {units.total.text(rival.measured_gain)}. "
        f"{verdict}: the difference is {_range(units, difference, error)}."
    )


def _on_spend(summary: EvaluationSummary, units: Units) -> str:
    money = units.money
    said = (
        f"With 95% confidence, the true spend is {money.span(summary.spend_interval or ())}. The "
        f"prediction was {units.cost_text(summary.spent)}."
    )
    if summary.cost_per_unit_interval:
        said += f" The average price is {units.price.span(summary.cost_per_unit_interval)}."
    if beyond := summary.paid_for_random_offers:
        said += f" That leaves out the {money.text(beyond)} that random offers were paid."
    return said


def _answer(summary: EvaluationSummary, units: Units) -> Iterator[str]:
    yield _on_gain(summary, units)
    if summary.measured_spend is not None:
        yield _on_spend(summary, units)
    if summary.has_baseline:
        differs_from_baseline = summary.targeting_gain or summary.targeting_standard_error
        if differs_from_baseline:
            yield _on_targeting(summary, units)
    elif not summary.holdout:
        yield f"What targeting adds is not measured, since {summary.why_no_baseline}."
    if summary.against:
        yield _on_rival(summary.against, units)


def _tiles(summary: EvaluationSummary, units: Units) -> dict[str, Tile]:
    money, total = units.money, units.total
    if summary.settings.get("policy"):
        limit = "by the policy"
    elif summary.holdout and summary.holdout.among == OF_PLAN:
        limit = "on the plan's own offers"
    elif summary.budget is None:
        limit = "with no budget limit"
    else:
        limit = f"of a budget of {units.cost_text(summary.budget)}"
    interval = _range(units, summary.measured_gain, summary.standard_error)
    tiles = {
        "spent": Tile.rounded("Spent", summary.spent, money.up(summary.spent), money, limit),
        "measured_gain": Tile.of("Measured gain", summary.measured_gain, total, interval),
        "predicted_gain": Tile.of("Predicted gain", summary.predicted_gain, total, "by the model"),
    }
    if interval_of_spend := summary.spend_interval:
        del tiles["spent"]
        spend = Tile.of(
            "Measured spend", summary.measured_spend, money, money.span(interval_of_spend)
        )
        tiles = {"measured_spend": spend} | tiles
    if summary.has_baseline:
        untargeted, added = summary.untargeted_gain, summary.targeting_gain
        interval = _range(units, added or 0.0, summary.targeting_standard_error or 0.0)
        tiles["untargeted_gain"] = Tile.of("Untargeted", untargeted, total, "at random")
        tiles["targeting_gain"] = Tile.of("From targeting", added, total, interval)
    tiles["standard_error"] = Tile.of(
        "Standard error", summary.standard_error, total, "of the measured gain"
    )
    return tiles


def _group_table(summary: EvaluationSummary, units: Units) -> PageTable:
    groups = _largest_first(summary.groups)
    total = units.total
    margins = [None if g.standard_error is None else Z_95 * g.standard_error for g in groups]
    title, gains = amounts("Measured", total, [each.measured_gain for each in groups])
    gains = [TOO_FEW if g.is_too_few else gain for g, gain in zip(groups, gains, strict=True)]
    columns = [
        ("Group", [label(each.group) for each in groups]),
        amounts("Spent", units.money, [each.spent for each in groups]),
        amounts("Predicted", total, [each.predicted_gain for each in groups]),
        (title, gains),
        amounts("Give or take", total, margins),
    ]
    if summary.has_baseline:
        columns.append(amounts("Untargeted", total, [each.untargeted_gain for each in groups]))
    note = "Ranges have 95% confidence each, so about one in twenty misses by chance."
    return PageTable.of("groups", *columns, note=note)


def _sections(summary: EvaluationSummary, units: Units) -> Iterator[Section]:
    if held := summary.holdout:
        said = (
            f"Among {held.whom}, {held.treated:,} who were not held out had a mean outcome of "
            f"{readable(held.treated_mean)}, and {held.held_out:,} who were had "
            f"{readable(held.held_out_mean)}."
        )
        yield Section("How was it measured?", [said, Shown("curve", _ONE_POINT)])
    elif summary.curve_points < 2:
        said = "There is no curve, since these data measure no other budget."
        yield Section("What does each budget gain?", [said, Shown("curve", _ONE_POINT)])
    else:
        caption = "The measured gain at each budget with its 95% range, and the prediction."
        if summary.has_baseline:
            caption += " The dashed line is the gain from giving the budget out at random."
        if summary.settings["limited"]:
            caption += " The curves ignore the limits; the point keeps them."
        yield Section("What does each budget gain?", [Shown("curve", caption)])
    if summary.groups:
        yield Section("Where does the gain come from?", [_group_table(summary, units)])


def _headline(summary: EvaluationSummary, units: Units) -> str:
    spend = summary.spent if summary.measured_spend is None else summary.measured_spend
    spending = "Saving" if spend < 0 else "Spending"
    spent = units.money.text(abs(units.money.up(spend)))
    does = "gain" if summary.measured_gain >= 0 else "lose"
    gain = units.total.text(abs(summary.measured_gain))
    return f"{spending} {spent} is measured to {does} {gain}."


def write_evaluation_page(
    summary: EvaluationSummary,
    drawn: Spec,
    engine: Engine,
    out: str,
    title: str | None,
    overwrite: bool,
) -> Report:
    """Publish the page at `out`."""
    units = Units.named(summary.money_unit, summary.welfare_unit, 0.0, "benefit")
    how = "on an experiment"
    if summary.holdout and summary.holdout.among == OF_PLAN:
        how = "against those whom a draw left without their offer"
    elif summary.holdout:
        how = "against its hold-out"
    doubts = [f"This was measured {how}, and holds for people like those in it."]
    doubts += [f"Take care: {note}." for note in summary.notes]
    counted = "visits" if "period" in summary.columns else summary.noun
    page = Page(
        title=title or TITLE,
        sentence=_headline(summary, units),
        answer=list(_answer(summary, units)),
        doubts=doubts,
        tiles=_tiles(summary, units),
        sections=list(_sections(summary, units)),
        assumptions=[*summary.assumptions(), f"The input has {summary.individuals:,} {counted}."],
        input=summary.input,
        figures={"curve": drawn},
    )
    with claimed(engine, out, summary.input["location"], overwrite) as file:
        return file.write(page)
