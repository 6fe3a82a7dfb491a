"""What all figures share. A figure is built as Plotly's plain JSON, which needs no import."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from persincent_spark.page_parts import BarChart, Tone
from persincent_spark.units import label

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

Spec = dict[str, Any]

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PURPLE, INK, GREY = "#56B4E9", "#CC79A7", "#1C2733", "#8793A0"
LIGHT_GREY, GRID_COLOUR = "#B9C2CB", "#E6EAEE"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
DASHES = ("solid", "dash", "dot", "dashdot")  # for print without colour
FONT = 'system-ui, -apple-system, "Segoe UI", Roboto, Helvetica, Arial, sans-serif'
LONGEST_NAME = 28


def literal(text: str) -> str:
    """`text` escaped for Plotly, which reads tags, `%{…}` and `$…$` in any label."""
    return re.sub(r"[&<>%$]", lambda found: f"&#{ord(found[0])};", text)


def named(value: Any) -> str:
    """An id or a name, short and safe as a Plotly label."""
    return literal(label(value, LONGEST_NAME))


def wrapped(value: Any) -> str:
    """A name on several lines, for the head of a narrow column."""
    return "<br>".join(map(literal, textwrap.wrap(label(value, LONGEST_NAME), 10)))


def axis(title: str | None, **more: Any) -> Spec:
    """An axis in the page's style."""
    return {
        "title": {"text": literal(title or ""), "standoff": 10},
        "automargin": True,
        "ticklabelstandoff": 6,
        "gridcolor": GRID_COLOUR,
        "zerolinecolor": LIGHT_GREY,
        "exponentformat": "B",
        "minexponent": 7,
        "separatethousands": True,
        "hoverformat": ",.6~r",
        **more,
    }


def categories(title: str | None, labels: list[str], **more: Any) -> Spec:
    """An axis of labels by position. Plotly would merge equal ones, and read some as numbers."""
    ticks = {"tickmode": "array", "tickvals": list(range(len(labels))), "ticktext": labels}
    return axis(title, showgrid=False, zeroline=False, ticks="", **ticks, **more)


def _floats(values: Iterable[Any]) -> list[float | None]:
    return [None if value is None else float(value) for value in values]


def trace(name: str, x: Iterable[Any], y: Iterable[Any], **more: Any) -> Spec:
    """A scatter trace. None leaves a gap."""
    return {"type": "scatter", "name": name, "x": _floats(x), "y": _floats(y), **more}


def line(name: str, x: Iterable[Any], y: Iterable[Any], colour: str, **style: Any) -> Spec:
    """A line trace."""
    return trace(name, x, y, mode="lines", line={"color": colour, "width": 2.2, **style})


def dots(name: str, x: Iterable[Any], y: Iterable[Any], colour: str, **style: Any) -> Spec:
    """A trace of markers."""
    marker = {"color": colour, "size": 11, **style}
    return trace(name, x, y, mode="markers", marker=marker, cliponaxis=False)


def bars(name: str, lengths: list[float], colour: str | list[str], **more: Any) -> Spec:
    """A trace of horizontal bars."""
    style = {"type": "bar", "orientation": "h", "marker": {"color": colour}}
    return trace(name, lengths, range(len(lengths)), **style, **more)


def bar_texts(texts: Iterable[str]) -> Spec:
    """Settings for bars with a text past each end."""
    return {"text": [*map(literal, texts)], "textposition": "outside", "cliponaxis": False}


def range_for_texts(lengths: Sequence[float]) -> list[float]:
    """A range for the axis of these bars, which leaves room for `bar_texts`."""
    low, high = min(0.0, *lengths), max(0.0, *lengths)
    room = 0.45 * (high - low) or 1.0
    return [low - room if low < 0 else low, high + room]


def vertical_line(x: float, text: str) -> Spec:
    """Layout for a labelled vertical line."""
    style = {"color": GREY, "width": 1.2, "dash": "dash"}
    return {
        "shapes": [
            {"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1, "line": style}
        ],
        "annotations": [
            {"text": text, "x": x, "yref": "paper", "y": 1, "yanchor": "bottom", "showarrow": False}
        ],
    }


def _hover_template(trace: Spec, layout: Spec) -> str:
    """Names each value of a point by the title of its axis, which has its unit."""
    lines = []
    if "hovertext" in trace:
        lines.append("%{hovertext}")
    for side in ("x", "y"):
        # A trace on "x2" has the layout's "xaxis2".
        its_axis = layout[trace.get(f"{side}axis", side).replace(side, f"{side}axis")]
        has_categories = "tickvals" in its_axis
        is_in_heading = side == "x" and "hovermode" in layout
        if not has_categories and not is_in_heading:
            title = its_axis["title"]["text"].removesuffix(", log scale")
            lines.append(f"{title}: %{{{side}}}")
    return "<br>".join(lines)


def spec(data: list[Spec], x: Spec, y: Spec, *, height: int = 360, **layout: Any) -> Spec:
    """A whole figure, with the layout that all share, and hover text for traces that have none."""
    shared = {
        "xaxis": x,
        "yaxis": y,
        "height": height,
        "font": {"family": FONT, "size": 13, "color": INK},
        "margin": {"l": 10, "r": 16, "t": 24, "b": 10},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "showlegend": len(data) > 1,
        "legend": {"orientation": "h", "x": 0, "y": 1.06, "yanchor": "bottom"},
        "hoverlabel": {"namelength": -1},
    }
    layout = shared | layout
    for each in data:
        if "hovertemplate" not in each and "hoverinfo" not in each:
            each["hovertemplate"] = _hover_template(each, layout)
    return {"data": data, "layout": layout}


def as_plotly(figure: Spec) -> "Figure":
    """A figure as a Plotly object."""
    from plotly.graph_objects import Figure

    # Older releases of Plotly lack a few of the settings, which are only cosmetic.
    return Figure(figure["data"], figure["layout"] | {"template": "none"}, skip_invalid=True)


_TONES = {Tone.GOOD: BLUE, Tone.BAD: VERMILION, Tone.PLAIN: GREY, Tone.FAINT: LIGHT_GREY}


def bar_chart(chart: BarChart) -> Spec:
    """The figure that a feature has described."""
    lengths = list(chart.lengths)
    trace_settings: Spec = {}
    values = axis(chart.title)
    if chart.texts:
        trace_settings = bar_texts(chart.texts)
        values["range"] = range_for_texts(lengths)
    if chart.category is None:
        names = [literal(each).replace("\n", "<br>") for each in chart.labels]
        labels = categories(None, names, autorange="reversed")
        height = 90 + 50 * len(names)
    else:
        names = [named(each) for each in chart.labels]
        trace_settings["hovertext"] = names
        labels = categories(chart.category, names, range=[len(names) - 0.5, -0.5])
        height = 110 + 18 * len(names)
    drawn = bars(chart.name, lengths, [_TONES[each] for each in chart.tones], **trace_settings)
    return spec([drawn], values, labels, height=height)
