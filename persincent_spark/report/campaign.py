"""A page about a round of offers: its summary, and what that assumes."""

from importlib.resources import files

from persincent_spark.engines.base import Engine
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.report.page import Report, check_page_name
from persincent_spark.storage.publish import publish_file
from persincent_spark.version import __version__

TITLE = "A campaign of offers"


def write_campaign_page(
    summary: OfferSummary, engine: Engine, out: str, title: str | None, overwrite: bool
) -> Report:
    """Publish the page at `out`."""
    from jinja2 import Environment, StrictUndefined

    check_page_name(out)
    page, style = (
        files("persincent_spark.report").joinpath(name).read_text(encoding="utf-8")
        for name in ("campaign.html", "page.css")
    )
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(page)
    content = template.render(
        title=title or TITLE,
        summary=summary,
        blocks=summary._blocks(),
        style=style,
        version=__version__,
    ).encode(errors="replace")
    store, target = engine.locate(out)
    inputs = [summary.input["location"]]
    with publish_file(store, target, overwrite=overwrite, inputs=inputs) as file:
        file.write(content)
    return Report(path=target, bytes=len(content), figures=[], left_out=[])
