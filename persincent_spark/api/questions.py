"""The methods of `Run` as functions, which also take the path of a run folder."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Unpack, cast

from persincent_spark.allocation.run_folder import open_run, read_run_summary
from persincent_spark.analysis.comparison import Comparison
from persincent_spark.analysis.explain import Explanation
from persincent_spark.analysis.verify import Verification
from persincent_spark.api.run import Run
from persincent_spark.engines.base import Engine
from persincent_spark.engines.choose import call_for_spark
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.offers.explain import OfferExplanation, explain_offers
from persincent_spark.offers.result import Offers, open_offers, tables_of
from persincent_spark.offers.simulation import Simulation
from persincent_spark.offers.stored import checked_summary
from persincent_spark.offers.summary import KIND as OFFERS
from persincent_spark.offers.verify import verify_offers
from persincent_spark.report.campaign import write_campaign_page
from persincent_spark.report.page import Report, check_page_name
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike, is_remote, locate
from persincent_spark.storage.publish import kind_of, read_summary
from persincent_spark.tables.keywords import EngineKeywords, shows_keywords
from persincent_spark.tables.options import TableOptions, split_options
from persincent_spark.tables.sources import Workload, engine_for

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@contextmanager
def _opened(
    command: str,
    run: Run | Offers | PathLike,
    table: TableLike | None,
    options: Mapping[str, Any],
    *outputs: PathLike,
) -> Iterator[Run]:
    """A run as it is, or a folder's for the length of the block, on an engine fit for its input."""
    (chosen,) = split_options(options, EngineOptions)
    if isinstance(run, Offers):
        raise InputError(f"{command} takes a run, not a round of offers")
    if isinstance(run, Run):
        if chosen.engine not in ("auto", run.engine):
            raise InputError(f"this run is on the {run.engine} engine: `load` it on the other")
        yield run
        return
    path, work = os.fspath(run), Workload(command)
    if not (is_remote(path) and call_for_spark(chosen, (path,))):
        recorded = read_run_summary(*locate(path))[0].input
        table = recorded["location"] if table is None else table
        work = Workload(command, TableOptions(**recorded["options"]))
    with engine_for(path if table is None else table, chosen, path, *outputs, work=work) as engine:
        yield Run(open_run(path, engine, check=command != "verify"))


def _is_campaign(run: Run | Offers | PathLike, options: Mapping[str, Any]) -> bool:
    if isinstance(run, Run | Offers):
        return isinstance(run, Offers)
    path, (chosen,) = os.fspath(run), split_options(options, EngineOptions)
    if not is_remote(path):
        return kind_of(*locate(path)) == OFFERS
    with engine_for(path, chosen) as engine:
        return kind_of(*engine.locate(path)) == OFFERS


@contextmanager
def _engine_of(
    made: Any, table: TableLike | None, options: Mapping[str, Any], *outputs: PathLike
) -> Iterator[Engine]:
    """A round's own engine, or for the length of the block one that is fit for its input."""
    (chosen,) = split_options(options, EngineOptions)
    if isinstance(made, Offers):
        yield tables_of(made)["offers"].engine
        return
    path = os.fspath(made)
    if table is None and not (is_remote(path) and call_for_spark(chosen, (path,))):
        values, _ = read_summary(*locate(path), OFFERS)
        table = checked_summary(values, path).input["location"]
    work = Workload("simulate")  # which needs about as much
    with engine_for(path if table is None else table, chosen, path, *outputs, work=work) as engine:
        yield engine


def _verify_campaign(
    made: Any, table: TableLike | None, options: Mapping[str, Any]
) -> Verification:
    with _engine_of(made, table, options) as engine:
        try:
            opened = open_offers(made, engine)
        except InputError as damage:
            return Verification(False, [str(damage)], None, [])
        folder = None if isinstance(made, Offers) else os.fspath(made)
        return verify_offers(opened, engine, table, folder)


@shows_keywords
def explain(
    run: Run | Offers | PathLike,
    individual: object,
    *,
    input: TableLike | None = None,
    **options: Unpack[EngineKeywords],
) -> Explanation | OfferExplanation:
    """Why `individual` gets her offer, in a run, a round of offers, or the folder of either."""
    if _is_campaign(run, options):
        with _engine_of(run, input, options) as engine:
            return explain_offers(open_offers(cast(Any, run), engine), engine, individual, input)
    with _opened("explain", run, input, options) as opened:
        return opened.explain(individual, input=input)


@shows_keywords
def verify(
    run: Run | Offers | PathLike,
    *,
    input: TableLike | None = None,
    run_id: str | None = None,
    **options: Unpack[EngineKeywords],
) -> Verification:
    """Check a run, a round of offers, or the folder of either, against its input."""
    if _is_campaign(run, options):
        if run_id is not None:
            raise InputError(f"{spell('run_id')} is for runs: a round of offers has no id")
        return _verify_campaign(run, input, options)
    with _opened("verify", run, input, options) as opened:
        return opened.verify(input=input, run_id=run_id)


@shows_keywords
def compare(
    run: Run | PathLike,
    *,
    input: TableLike | None = None,
    at_budget: bool = False,
    **options: Unpack[EngineKeywords],
) -> Comparison:
    """What other policies would cost for the same gain: `Run.compare`, for a run or its folder."""
    with _opened("compare", run, input, options) as opened:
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
    """One of the report's figures: `Run.plot`, for a run or its folder."""
    with _opened("report", run, input, options) as opened:
        return opened.plot(name, input=input, individual=individual, max_budget=max_budget)


@shows_keywords
def write_report(
    run: Run | Offers | PathLike,
    out: PathLike,
    *,
    input: TableLike | None = None,
    extra: str | Sequence[str] = (),
    simulation: Simulation | PathLike | dict[str, Any] | None = None,
    individual: object = None,
    max_budget: float | None = None,
    title: str | None = None,
    overwrite: bool = False,
    **options: Unpack[EngineKeywords],
) -> Report:
    """Write one HTML file about a run (see `Run.write_report`), a round of offers, or a folder."""
    check_page_name(os.fspath(out))  # before Spark may start
    if _is_campaign(run, options):
        if extra or (simulation, individual, max_budget) != (None, None, None):
            raise InputError(f"the page of a round of offers takes no option but {spell('title')}")
        with _engine_of(run, input, options, out) as engine:
            summary = open_offers(cast(Any, run), engine).summary
            return write_campaign_page(summary, engine, os.fspath(out), title, overwrite)
    with _opened("report", run, input, options, out) as opened:
        return opened.write_report(
            out,
            input=input,
            extra=extra,
            simulation=simulation,
            individual=individual,
            max_budget=max_budget,
            title=title,
            overwrite=overwrite,
        )
