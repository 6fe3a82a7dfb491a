"""Whether Spark is set up to read an object store or Delta, judged without starting it."""

import os
import sys
from contextlib import suppress
from glob import escape, glob
from importlib.util import find_spec
from typing import Any

from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.spark.session import is_connect
from persincent_spark.storage.hadoop import CONNECTORS, has_file_system

DELTA = "delta"
# Each of these may bring in libraries that cannot be seen from here.
_SET_UP = (
    "SPARK_REMOTE",
    "SPARK_CONF_DIR",
    "HADOOP_CONF_DIR",
    "SPARK_DIST_CLASSPATH",
    "PYSPARK_SUBMIT_ARGS",
)


def on_databricks() -> bool:
    """Whether this process runs on Databricks' compute."""
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def may_have(connector: str, options: EngineOptions) -> bool:
    """`connector` is a URI's scheme, or DELTA. False for PySpark as pip installs it."""
    if on_databricks():
        return True
    spark = _active_session()
    if spark is not None:
        return _session_may_have(spark, connector)
    if options.spark_conf or any(map(os.environ.get, _SET_UP)):
        return True
    return _home_may_have(connector)


def _session_may_have(spark: Any, connector: str) -> bool:
    if is_connect(spark):
        return True
    if connector == DELTA:
        return "delta" in spark.conf.get("spark.sql.extensions", "").lower()
    return has_file_system(spark, connector)


def _home_may_have(connector: str) -> bool:
    """Whether Spark's folder holds the connector's jar, or settings that could name it."""
    home = os.environ.get("SPARK_HOME")
    if not home and (package := find_spec("pyspark")):
        home = os.path.dirname(package.origin or "")
    if not home:
        return False
    jars = ["delta"] if connector == DELTA else [CONNECTORS[connector], "gcs-connector"]
    signs = ["conf/spark-defaults.conf", "conf/spark-env.sh"] + [f"jars/{jar}*.jar" for jar in jars]
    return any(glob(f"{escape(home)}/{sign}") for sign in signs)


def _active_session() -> Any:
    if "pyspark.sql" in sys.modules:
        with suppress(Exception):
            return sys.modules["pyspark.sql"].SparkSession.active()
    return None
