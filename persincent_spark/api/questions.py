"""The methods of `Run` as functions, which also take the path of a run folder."""

import os
from functools import partial
from typing import TYPE_CHECKING, Any

from persincent_spark.analysis.comparison import Comparison
from persincent_spark.analysis.evaluation.summary import KIND as EVALUATION
from persincent_spark.analysis.explain import Explanation
from persincent_spark.api.arguments import (
    CompareArguments,
    ExplainArguments,
    FigureArguments,
    FigureOptions,
    PageArguments,
    ReportArguments,
)
from persincent_spark.api.evaluation import Evaluation
from persincent_spark.api.opening import engine_of_offers, kind_of_result, opened_run
from persincent_spark.api.run import Run
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import InputError
from persincent_spark.offers.explain import OfferExplanation, explain_offers
from persincent_spark.offers.figures import KIND as OFFERS
from persincent_spark.offers.result import open_offers
from persincent_spark.options import keywords_for, pick, takes
from persincent_spark.report.campaign import write_campaign_page
from persincent_spark.report.campaign_effects import ColumnSections
from persincent_spark.report.document import Report, check_page_name
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@takes(ExplainArguments)
def explain(run: Any, individual: object, **keywords: Any) -> Explanation | OfferExplanation:
    """Why `individual` gets her offer, in a run, a round of offers, or the folder of either."""
    table = keywords.get("input")
    running = pick(EngineOptions, keywords)
    if kind_of_result(run, running) == OFFERS:
        with engine_of_offers(run, table, running) as engine:
            return explain_offers(open_offers(run, engine), engine, individual, table)
    with opened_run("explain", run, table, running) as opened:
        return opened.explain(individual, input=table)


@takes(CompareArguments)
def compare(run: Run | PathLike, *, at_budget: bool = False, **keywords: Any) -> Comparison:
    """What other policies would cost for the same gain: `Run.compare`, for a run or its folder."""
    table = keywords.get("input")
    with opened_run("compare", run, table, pick(EngineOptions, keywords)) as opened:
        return opened.compare(input=table, at_budget=at_budget)


@takes(FigureArguments)
def figure(run: Any, name: str, **keywords: Any) -> "Figure":
    """One of the report's figures: `Run.plot`, for a run or its folder.

    An evaluation's folder has one, "curve".
    """
    running = pick(EngineOptions, keywords)
    if kind_of_result(run, running) == EVALUATION:
        if name != "curve":
            raise InputError(f"an evaluation has only the figure 'curve', not {name!r}")
        loaded = Evaluation.load(run, **keywords_for(EngineOptions, keywords))
        return loaded.plot(max_budget=keywords.get("max_budget"))
    with opened_run("report", run, keywords.get("input"), running) as opened:
        return opened.plot(name, **keywords_for(FigureOptions, keywords))


@takes(ReportArguments)
def write_report(run: Any, out: PathLike, **keywords: Any) -> Report:
    """Write a page about a run, a round of offers, an evaluation, or the folder of one."""
    check_page_name(os.fspath(out))  # before Spark may start
    page = PageArguments(out, **keywords_for(PageArguments, keywords))
    running = pick(EngineOptions, keywords)
    kind = kind_of_result(run, running)
    is_about_a_run = page.simulation is not None or page.individual is not None
    if isinstance(run, Evaluation) or kind == EVALUATION:
        if is_about_a_run or page.extra or page.by or page.input is not None:
            raise InputError(
                f"an evaluation's page takes only {spell('title')} and {spell('max_budget')}"
            )
        if not isinstance(run, Evaluation):
            run = Evaluation.load(run, **keywords_for(EngineOptions, keywords))
        report: Report = run.write_report(
            out, max_budget=page.max_budget, title=page.title, overwrite=page.overwrite
        )
        return report
    if kind == OFFERS:
        if is_about_a_run or page.max_budget is not None:
            raise InputError(
                f"a campaign's page takes only {spell('title')}, {spell('by')} and {spell('extra')}"
            )
        with engine_of_offers(run, page.input, running, out) as engine:
            offers = open_offers(run, engine)
            columns = partial(ColumnSections, offers, engine, page.input, page.by, page.extra)
            return write_campaign_page(
                offers, engine, os.fspath(out), columns, page.title, page.overwrite
            )
    with opened_run("report", run, page.input, running, out) as opened:
        return opened.write_report(out, **keywords_for(PageArguments, keywords))
