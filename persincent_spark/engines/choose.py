"""Which engine to take, and why."""

import os
from collections.abc import Callable
from typing import Any

from persincent_spark.engines.base import Engine
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.spark import connectors, session
from persincent_spark.progress import log
from persincent_spark.storage.files import CATALOGUE, is_remote
from persincent_spark.storage.uris import OBJECT_STORES, scheme_of


def is_spark_frame(table: Any) -> bool:
    """Whether this is a Spark DataFrame, found without importing Spark."""
    return type(table).__module__.startswith("pyspark.sql.")


def call_for_spark(options: EngineOptions, places: tuple[Any, ...]) -> str | None:
    """Why work on these tables and paths needs Spark whatever its size, or None."""
    if options.engine == "local":
        return None
    names_a_session = options.master or options.remote or options.spark is not None
    if options.engine == "spark" or names_a_session:
        return "as asked"
    if options.plan != "auto":
        return "a Spark plan was asked for"
    if session.under_spark_submit():
        return "running under spark-submit"
    if any(map(is_spark_frame, places)):
        return "the input is a Spark DataFrame"
    schemes = {scheme_of(place) for place in places if isinstance(place, str) and is_remote(place)}
    # A Spark that has the connector may also have the only credentials.
    if any(each not in OBJECT_STORES or connectors.may_have(each, options) for each in schemes):
        return "a path is remote"
    if any(isinstance(place, str) and place.startswith(CATALOGUE) for place in places):
        return "the input is a catalogue table"
    return None


def open_engine(
    options: EngineOptions, *places: Any, needs_spark: Callable[[], str | None] = lambda: None
) -> Engine:
    """The engine for work on these tables and paths.

    `needs_spark` gives a further reason for Spark, such as the input's size, or None.
    """
    if options.engine == "local":
        return _local_engine(options, "as asked")
    if reason := call_for_spark(options, places) or needs_spark():
        return _spark_engine(options, reason, places)
    return _local_engine(options, "the input fits in memory")


def _local_engine(options: EngineOptions, reason: str) -> Engine:
    log.info("engine: local (%s)", reason)
    return LocalEngine(reason, options.kernel)


def _spark_engine(options: EngineOptions, reason: str, places: tuple[Any, ...]) -> Engine:
    log.info("engine: spark (%s)", reason)  # first, since starting Spark may fail
    frames = [place for place in places if is_spark_frame(place)]
    spark = frames[0].sparkSession if frames else options.spark
    if spark is None:
        spark = session.find(
            remote=options.remote,
            master=options.master,
            settings=dict(setting.split("=", 1) for setting in options.spark_conf),
            log=options.spark_log,
        )
    # Only here, once `find` has said in plain words if PySpark is missing.
    from persincent_spark.engines.spark.engine import SparkEngine

    return SparkEngine(
        spark,
        reason,
        scratch=None if options.scratch is None else os.fspath(options.scratch),
        partitions=options.partitions,
        plan=options.plan,
        kernel=options.kernel,
    )
