"""A short page: a result's headline, its figures and tables, and what it assumes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

from persincent_spark.display import Block
from persincent_spark.engines.base import Engine
from persincent_spark.report.drawing import Spec
from persincent_spark.report.page import Report, check_page_name
from persincent_spark.storage.publish import publish_file
from persincent_spark.version import __version__


@dataclass(frozen=True, kw_only=True)
class SummaryPage:
    """Its content. `input` is the summary's."""

    title: str
    headline: str
    blocks: Sequence[Block]
    assumptions: Sequence[str]
    input: Mapping[str, Any]
    figures: Mapping[str, Spec] = field(default_factory=dict)

    def write(self, engine: Engine, out: str, overwrite: bool) -> Report:
        """Publish the page at `out`."""
        from jinja2 import Environment, StrictUndefined
        from plotly.offline import get_plotlyjs

        check_page_name(out)
        page, style = (
            files("persincent_spark.report").joinpath(name).read_text(encoding="utf-8")
            for name in ("summary_page.html", "page.css")
        )
        template = Environment(autoescape=True, undefined=StrictUndefined).from_string(page)
        plotly = get_plotlyjs() if self.figures else ""
        text = template.render(**vars(self), style=style, plotly=plotly, version=__version__)
        content, (store, target) = text.encode(errors="replace"), engine.locate(out)
        inputs = [self.input["location"]]
        with publish_file(store, target, overwrite=overwrite, inputs=inputs) as file:
            file.write(content)
        return Report(path=target, bytes=len(content), figures=[*self.figures], left_out=[])
