"""An evaluation's folder: its summary, and an experiment's curve."""

from dataclasses import replace
from typing import Any

import pyarrow as pa

from persincent_spark.analysis.evaluation.summary import (
    BASELINE_KEYS,
    KIND,
    POOLED_SHARES,
    EvaluationSummary,
)
from persincent_spark.documents import typed
from persincent_spark.engines.base import Engine
from persincent_spark.engines.expressions import ascending
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import Staging
from persincent_spark.tables.result_folder import ResultFolder, Sheet, StoredTable, Tables


class EvaluationFolder(ResultFolder[EvaluationSummary]):
    """The folder of an evaluation."""

    kind = KIND

    def upgrade(self, values: dict[str, Any]) -> dict[str, Any]:
        """Version 1 stored figures that tell nothing, and took no shares by group."""
        if values["format_version"] > 1:
            return values
        values = self.parse(values).to_dict()  # so that damage is named before it is stumbled on
        groups = values["groups"] or []
        for group in groups:
            had_no_events = group["measured_gain"] == 0 and group["standard_error"] == 0
            if had_no_events and group["spent"] != 0:
                group.update(dict.fromkeys(("measured_gain", "standard_error", *BASELINE_KEYS)))
        if values["settings"].get("limited"):  # its baseline ignored the limits
            values["untargeted_spent"] = None
            for totals in (values, *groups):
                totals.update(dict.fromkeys(BASELINE_KEYS))
        if "group" in values["columns"] and "assigned" in values["columns"]:
            values["settings"][POOLED_SHARES] = True
        return values

    def parse(self, values: dict[str, Any]) -> EvaluationSummary:
        summary: EvaluationSummary = typed(EvaluationSummary, values)
        typed(str | None, summary.input["location"], "input.location")
        if summary.holdout is None:
            typed(bool, summary.settings["limited"], "settings.limited")
        return summary

    def tables(self, summary: EvaluationSummary) -> list[StoredTable]:
        if summary.holdout:
            return []
        drawn = ["budget", "predicted_gain", "measured_gain", "lower", "upper", "untargeted_gain"]
        if summary.against:
            drawn.append("against_gain")
        return [StoredTable("curve", summary.curve_points, dict.fromkeys(drawn, pa.float64()))]

    def sheets(self, tables: Tables) -> dict[str, Sheet]:
        if "curve" not in tables:
            return {}
        return {"curve.csv": Sheet(tables["curve"](), ["budget"], "the curve")}


EVALUATION_FOLDER = EvaluationFolder()


def write_evaluation(
    staging: Staging,
    engine: Engine,
    summary: EvaluationSummary,
    curve: pa.Table | None,
    format: str,
) -> None:
    """Fill the folder."""
    if curve is not None:
        EVALUATION_FOLDER.write_tables(staging, {"curve": engine.from_arrow(curve)}, format)
    staging.summary = replace(summary, **EVALUATION_FOLDER.versions()).to_dict()


def open_evaluation(path: PathLike, engine: Engine) -> tuple[EvaluationSummary, pa.Table | None]:
    """The summary and the curve. A folder that is damaged is refused."""
    opened = EVALUATION_FOLDER.open(engine, path)
    if "curve" not in opened.tables:
        return opened.summary, None
    return opened.summary, opened.tables["curve"]().sort(ascending("budget")).fetch()
