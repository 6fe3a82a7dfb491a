"""What all figures share. A figure is built as Plotly's plain JSON, which needs no import."""

import re
import textwrap
from collections.abc import Iterable
from typing import Any

from persincent_spark.page_parts import BarChart, Tone
from persincent_spark.units import label

Spec = dict[str, Any]

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PURPLE, INK, GREY = "#56B4E9", "#CC79A7", "#1C2733", "#8793A0"
RULE = "#E6EAEE"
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
        "gridcolor": RULE,
        "zerolinecolor": "#B9C2CB",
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


def trace(name: str, x: Iterable[Any], y: Iterable[Any], **more: Any) -> Spec:
    """A scatter trace. None leaves a gap."""
    x, y = ([v if v is None else float(v) for v in values] for values in (x, y))
    return {"type": "scatter", "name": name, "x": x, "y": y, **more}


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


def labelled(lengths: list[float], texts: list[str]) -> tuple[Spec, list[float]]:
    """Settings for bars with a text past each end, and a range that leaves room for those."""
    low, high = min(0.0, *lengths), max(0.0, *lengths)
    room = 0.45 * (high - low) or 1.0
    settings = {"text": [*map(literal, texts)], "textposition": "outside", "cliponaxis": False}
    return settings, [low - room * (low < 0), high + room]


def upright(x: float, text: str) -> Spec:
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


def spec(data: list[Spec], x: Spec, y: Spec, *, height: int = 360, **layout: Any) -> Spec:
    """A whole figure, with the layout that all share. Hover text names each value and its unit."""
    for each in (each for each in data if not {"hovertemplate", "hoverinfo"} & each.keys()):
        axes = (
            layout.get("xaxis" + each.get("xaxis", "x")[1:], x),
            layout.get("yaxis" + each.get("yaxis", "y")[1:], y),
        )
        lines = [
            f"{side['title']['text'].removesuffix(', log scale')}: %{{{name}}}"
            for name, side in zip("xy", axes, strict=True)
            if "tickvals" not in side and not (name == "x" and "hovermode" in layout)
        ]
        each["hovertemplate"] = "<br>".join(["%{hovertext}"] * ("hovertext" in each) + lines)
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
    return {"data": data, "layout": shared | layout}


_TONES = {Tone.GOOD: BLUE, Tone.BAD: VERMILION, Tone.PLAIN: GREY, Tone.FAINT: "#B9C2CB"}


def bar_chart(chart: BarChart) -> Spec:
    """The figure that a feature has described."""
    lengths = list(chart.lengths)
    trace_settings: Spec = {}
    values = axis(chart.title)
    if chart.texts:
        trace_settings, values["range"] = labelled(lengths, list(chart.texts))
    if chart.category is None:
        names = [literal(each).replace("\n", "<br>") for each in chart.labels]
        labels = categories(None, names, autorange="reversed")
        height = 90 + 50 * len(names)
    else:
        names = trace_settings["hovertext"] = [named(each) for each in chart.labels]
        labels = categories(chart.category, names, range=[len(names) - 0.5, -0.5])
        height = 110 + 18 * len(names)
    drawn = bars(chart.name, lengths, [_TONES[each] for each in chart.tones], **trace_settings)
    return spec([drawn], values, labels, height=height)
