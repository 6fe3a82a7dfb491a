"""One HTML file that holds its data, its styles and Plotly, and asks for nothing."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any, BinaryIO

from persincent_spark.allocation.appraisal import Appraisal
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError
from persincent_spark.page_parts import BLANK, PagePart, Section, Shown
from persincent_spark.progress import stage
from persincent_spark.report.drawing import Spec
from persincent_spark.storage.publish import publish_file
from persincent_spark.units import Unit, Units, label
from persincent_spark.version import __version__

NO_INTERACTION = (
    "One person's choice does not affect another's: congestion and crowding are ignored."
)


@dataclass(frozen=True, kw_only=True)
class Report:
    """What `write_report` wrote.

    Attributes:
        path, bytes: The file and its size.
        figures: The names of the figures on the page. For a run, `Run.plot` takes them.
        left_out: The parts that needed the input, if it was not found.
    """

    path: str
    bytes: int
    figures: list[str]
    left_out: list[str]


@dataclass(frozen=True)
class Tile:
    """One number at the top of the page."""

    title: str
    value: float | None  # exact, in the input's units
    text: str
    unit: str
    note: str

    @classmethod
    def of(cls, title: str, value: float | None, unit: Unit, note: str) -> "Tile":
        if value is None:
            return cls(title, None, BLANK, "", note)
        return cls(title, value, unit.signed(value), unit.suffix or "", note)

    @classmethod
    def rounded(cls, title: str, value: float, shown: float, unit: Unit, note: str) -> "Tile":
        """For a value that is shown rounded in one direction."""
        return cls(title, value, unit.signed(shown), unit.suffix or "", note)


def appraisal_tiles(appraisal: Appraisal, units: Units) -> dict[str, Tile]:
    """The cost of the gain and the benefit-cost ratio, where they exist."""
    tiles = {}
    for name, title, unit in (
        ("cost_per_unit", "Cost of the gain", units.price),
        ("benefit_cost_ratio", "Benefit-cost ratio", Unit(None)),
    ):
        if (value := getattr(appraisal, name)) is not None:
            span = appraisal.span(name, units)
            tile = Tile.of(title, value, unit, f"95% range: {span}" if span else "")
            tiles[name] = tile if unit.name else replace(tile, text=appraisal.text(name, units))
    return tiles


@dataclass(frozen=True, kw_only=True)
class Page:
    """What every kind of result has. `input` is the summary's."""

    title: str
    sentence: str
    misses: Sequence[str] = ()  # each budget or limit that is not kept
    answer: Sequence[str]  # the paragraphs under it
    doubts: Sequence[str]  # what the answer takes on trust
    tiles: Mapping[str, Tile]
    scenario: Mapping[str, Any] | None = None
    notices: Sequence[str] = ()
    sections: Sequence[Section]
    method: Sequence[PagePart] = ()
    assumptions: Sequence[str]
    input: Mapping[str, Any]
    figures: Mapping[str, Spec]
    explorer: Mapping[str, Any] | None = None  # for other budgets and targets
    left_out: Sequence[str] = ()


def check_page_name(out: str) -> None:
    """Refuse a name that a browser would not open as a page."""
    if not out.lower().endswith((".html", ".htm")):
        raise InputError(f"the report's name must end in .html, unlike {out}")


@dataclass(frozen=True)
class PageFile:
    """The file of a page, claimed before the work begins."""

    file: BinaryIO
    path: str

    def write(self, page: Page) -> Report:
        with stage("writing the page"):
            content = _render(page).encode(errors="replace")
            self.file.write(content)
        return Report(
            path=self.path,
            bytes=len(content),
            figures=list(page.figures),
            left_out=list(page.left_out),
        )


@contextmanager
def claimed(engine: Engine, out: str, source: str | None, overwrite: bool) -> Iterator[PageFile]:
    """The page appears whole, or not at all. It never replaces `source`."""
    check_page_name(out)
    store, path = engine.locate(out)
    with publish_file(store, path, overwrite=overwrite, inputs=[source]) as file:
        yield PageFile(file, path)


def _asset(name: str) -> str:
    return files("persincent_spark.report").joinpath(name).read_text(encoding="utf-8")


def _render(page: Page) -> str:
    from jinja2 import Environment, StrictUndefined
    from plotly.offline import get_plotlyjs

    environment = Environment(autoescape=True, undefined=StrictUndefined)
    environment.tests["shown"] = lambda part: isinstance(part, Shown)
    source = label((page.input["location"] or "a table in memory").split("/")[-1], 80)
    return environment.from_string(_asset("page.html")).render(
        **vars(page),
        source=source,
        version=__version__,
        style=_asset("page.css"),
        script=_asset("page.js"),
        plotly=get_plotlyjs() if page.figures else "",
    )
