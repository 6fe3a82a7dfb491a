"""An evaluation's folder: its summary, and an experiment's curve."""

import pyarrow as pa

from persincent_spark.analysis.evaluation.summary import KIND, EvaluationSummary
from persincent_spark.documents import typed
from persincent_spark.engines.base import Engine
from persincent_spark.engines.expressions import ascending
from persincent_spark.errors import InputError
from persincent_spark.storage.publish import Staging, read_summary
from persincent_spark.tables.results import write_tables
from persincent_spark.tables.stored import open_table

_DRAWN = ("budget", "predicted_gain", "measured_gain", "lower", "upper", "untargeted_gain")


def write_evaluation(
    staging: Staging,
    engine: Engine,
    summary: EvaluationSummary,
    curve: pa.Table | None,
    format: str,
) -> None:
    """Fill the folder."""
    if curve is not None:
        sheets = {"curve": ["budget"]} if format == "csv" else None
        write_tables(staging, {"curve": engine.from_arrow(curve)}, sheets)
    staging.summary = summary.to_dict()


def open_evaluation(path: str, engine: Engine) -> tuple[EvaluationSummary, pa.Table | None]:
    """The summary and the curve. A folder that is damaged is refused."""
    store, asked = engine.locate(path)
    values, folder = read_summary(store, asked, KIND)
    try:
        summary: EvaluationSummary = typed(EvaluationSummary, values)
        typed(str | None, summary.input["location"], "input.location")
        if summary.holdout is None:
            typed(bool, summary.settings["limited"], "settings.limited")
    except (ValueError, KeyError) as error:
        raise InputError(f"the summary of {asked} is damaged: {error}") from None
    if summary.holdout:
        return summary, None
    columns = dict.fromkeys((*_DRAWN, *["against_gain"] * bool(summary.against)), pa.float64())
    curve = open_table(engine, folder, "curve", rows=summary.curve_points, columns=columns)
    return summary, curve.sort(ascending("budget")).fetch()
