"""An evaluation's figure."""

import numpy as np
import pyarrow as pa

from persincent_spark.analysis.evaluation.summary import EvaluationSummary, Z
from persincent_spark.report import drawing
from persincent_spark.report.drawing import BLUE, GREY, ORANGE, VERMILION, Spec, axis, line
from persincent_spark.report.units import Unit, label

_BAND = "rgba(0, 114, 178, 0.16)"


def _titled(name: str, unit: str | None) -> str:
    return Unit(unit and label(unit)).titled(name)


def figure(summary: EvaluationSummary, curve: pa.Table | None, max_budget: float | None) -> Spec:
    """The measured curve with its band, up to `max_budget`; without one, the gain by group."""
    gain = axis(_titled("Gain", summary.welfare_unit))
    if curve is None or len(curve) < 2:
        return _by_group(summary, gain)
    shown = np.searchsorted(curve["budget"].to_numpy(), max_budget or np.inf) + 1
    values = curve.slice(0, shown).to_pydict()
    x = values["budget"]
    band = line("95% interval", x + x[::-1], values["upper"] + values["lower"][::-1], BLUE, width=0)
    data = [
        band | {"fill": "toself", "fillcolor": _BAND, "hoverinfo": "skip"},
        line("Measured", x, values["measured_gain"], BLUE),
        line("Predicted", x, values["predicted_gain"], ORANGE, dash="dot"),
    ]
    if summary.has_baseline:
        data.append(line("Untargeted", x, values["untargeted_gain"], GREY, dash="dash"))
    if summary.against:
        name = f"Measured, with {drawing.named(summary.against.column)}"
        data.append(line(name, x, values["against_gain"], VERMILION, dash="dashdot"))
    if summary.settings["limited"]:
        point = drawing.dots("Within the limits", [summary.spent], [summary.measured_gain], BLUE)
        data.append(point | {"error_y": {"array": [Z * summary.standard_error]}})
    is_marked = summary.budget is not None and summary.budget <= x[-1]
    marks = drawing.upright(summary.budget or 0.0, "Budget") if is_marked else {}
    return drawing.spec(
        data, axis(_titled("Budget", summary.money_unit)), gain, height=420, **marks
    )


def _by_group(summary: EvaluationSummary, gain: Spec) -> Spec:
    known = (each for each in summary.groups or () if not each.is_too_few)
    groups = sorted(known, key=lambda each: -each.spent)[:12]
    rows, places = [summary, *groups], range(len(groups) + 1)
    names = ["All", *(drawing.named("(no group)" if g.group is None else g.group) for g in groups)]
    measured = drawing.dots(
        "Measured, with 95% interval", [r.measured_gain for r in rows], places, BLUE
    )
    data = [
        measured | {"error_x": {"array": [Z * (r.standard_error or 0.0) for r in rows]}},
        drawing.dots(
            "Predicted", [r.predicted_gain for r in rows], places, ORANGE, symbol="diamond"
        ),
    ]
    labels = drawing.categories(None, names, range=[len(rows) - 0.5, -0.5])
    return drawing.spec(data, gain | {"rangemode": "tozero"}, labels, height=150 + 36 * len(rows))
