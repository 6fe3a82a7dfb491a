"""A page about a run with congestion: its summary, and what that assumes."""

from persincent_spark.allocation.summary import Summary
from persincent_spark.display import number
from persincent_spark.report.summary_page import SummaryPage

TITLE = "Incentives that allow for congestion"
ASSUMPTIONS = (
    "Everyone's utilities and cost of delay are known.",
    "Delays follow the given curves or traffic model, and other traffic stays as it is.",
    "Each person takes the delays as given, and stays with her plan where she is indifferent.",
)


def congestion_page(summary: Summary, title: str | None) -> SummaryPage:
    """Its content."""
    assert summary.congestion
    gain, kept, promised = (
        number(each, summary.welfare_unit)
        for each in (
            summary.welfare_gain,
            summary.congestion.greedy_keeps,
            summary.congestion.greedy_promises,
        )
    )
    ignored = "congestion" + " and the limits" * bool(summary.limits or summary.groups)
    headline = (
        f"For {number(summary.spent, summary.money_unit)}, this plan gains {gain} once traffic has "
        f"settled. A plan that ignores {ignored} promises {promised}, and would keep {kept}."
    )
    return SummaryPage(
        title=title or TITLE,
        headline=headline,
        blocks=summary._blocks(),
        assumptions=ASSUMPTIONS,
        input=summary.input,
    )
