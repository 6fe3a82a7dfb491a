"""The methods of `Run` as functions, which also take the path of a run folder."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack, cast

from persincent_spark.analysis.comparison import Comparison
from persincent_spark.analysis.evaluation.summary import KIND as EVALUATION
from persincent_spark.analysis.explain import Explanation
from persincent_spark.api.evaluation import Evaluation
from persincent_spark.api.opening import engine_of_offers, kind_of_result, opened_run
from persincent_spark.api.run import Run
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.offers.explain import OfferExplanation, explain_offers
from persincent_spark.offers.result import Offers, open_offers
from persincent_spark.offers.simulation import Simulation
from persincent_spark.offers.summary import KIND as OFFERS
from persincent_spark.report.campaign import write_campaign_page
from persincent_spark.report.document import Report, check_page_name
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.keywords import EngineKeywords, shows_keywords
from persincent_spark.tables.options import TableOptions

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@shows_keywords
def explain(
    run: Run | Offers | PathLike,
    individual: object,
    *,
    input: TableLike | None = None,
    **options: Unpack[EngineKeywords],
) -> Explanation | OfferExplanation:
    """Why `individual` gets her offer, in a run, a round of offers, or the folder of either."""
    if kind_of_result(run, options) == OFFERS:
        with engine_of_offers(run, input, options) as engine:
            return explain_offers(open_offers(cast(Any, run), engine), engine, individual, input)
    with opened_run("explain", run, input, options) as opened:
        return opened.explain(individual, input=input)


@shows_keywords
def compare(
    run: Run | PathLike,
    *,
    input: TableLike | None = None,
    at_budget: bool = False,
    **options: Unpack[EngineKeywords],
) -> Comparison:
    """What other policies would cost for the same gain: `Run.compare`, for a run or its folder."""
    with opened_run("compare", run, input, options) as opened:
        return opened.compare(input=input, at_budget=at_budget)


@shows_keywords
def figure(
    run: Run | PathLike,
    name: str,
    *,
    input: TableLike | None = None,
    individual: object = None,
    max_budget: float | None = None,
    **options: Unpack[EngineKeywords],
) -> "Figure":
    """One of the report's figures: `Run.plot`, for a run or its folder.

    An evaluation's folder has one, "curve".
    """
    if kind_of_result(run, options) == EVALUATION:
        if name != "curve":
            raise InputError(f"an evaluation has only the figure 'curve', not {name!r}")
        return Evaluation.load(cast(Any, run), **options).plot(max_budget=max_budget)
    with opened_run("report", run, input, options) as opened:
        return opened.plot(name, input=input, individual=individual, max_budget=max_budget)


@shows_keywords
def write_report(
    run: Run | Offers | Evaluation | PathLike,
    out: PathLike,
    *,
    input: TableLike | None = None,
    extra: str | Sequence[str] = (),
    simulation: Simulation | PathLike | dict[str, Any] | None = None,
    individual: object = None,
    max_budget: float | None = None,
    title: str | None = None,
    overwrite: bool = False,
    by: str | Sequence[str] = (),
    **options: Unpack[EngineKeywords],
) -> Report:
    """Write a page about a run (see `Run.write_report`), offers, an evaluation, or a folder."""
    check_page_name(os.fspath(out))  # before Spark may start
    kind = kind_of_result(run, options)
    if isinstance(run, Evaluation) or kind == EVALUATION:
        if extra or by or any(each is not None for each in (input, simulation, individual)):
            raise InputError(
                f"an evaluation's page takes only {spell('title')} and {spell('max_budget')}"
            )
        made = run if isinstance(run, Evaluation) else Evaluation.load(cast(Any, run), **options)
        return made.write_report(out, max_budget=max_budget, title=title, overwrite=overwrite)
    if kind == OFFERS:
        if extra or (simulation, individual, max_budget) != (None, None, None):
            raise InputError(f"a campaign's page takes only {spell('title')} and {spell('by')}")
        with engine_of_offers(run, input, options, out) as engine:
            offers, columns = open_offers(cast(Any, run), engine), TableOptions(keep=by).keep
            return write_campaign_page(offers, engine, os.fspath(out), columns, title, overwrite)
    with opened_run("report", run, input, options, out) as opened:
        return opened.write_report(
            out,
            input=input,
            extra=extra,
            simulation=simulation,
            individual=individual,
            max_budget=max_budget,
            title=title,
            overwrite=overwrite,
            by=by,
        )
