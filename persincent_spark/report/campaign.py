"""A page about a round of offers: its summary, and what that assumes."""

from persincent_spark.engines.base import Engine
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.report.page import Report
from persincent_spark.report.summary_page import SummaryPage

TITLE = "A campaign of offers"
ASSUMPTIONS = (
    "Expected figures and risks assume the choice model and its scale, and that people answer "
    "independently.",
    "People do not hold out for a better offer, and would not have moved without one.",
    "One person's choice does not affect another's: congestion and crowding are ignored.",
)


def write_campaign_page(
    summary: OfferSummary, engine: Engine, out: str, title: str | None, overwrite: bool
) -> Report:
    """Publish the page at `out`."""
    page = SummaryPage(
        title=title or TITLE,
        headline=summary.headline(),
        blocks=summary._blocks(),
        assumptions=ASSUMPTIONS,
        input=summary.input,
    )
    return page.write(engine, out, overwrite)
