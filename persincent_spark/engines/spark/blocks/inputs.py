"""Users' Parquet files as blocks, where workers read them just as Spark would."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

import pyarrow as pa

from persincent_spark.engines.spark.blocks.pipeline import Blocks
from persincent_spark.engines.spark.blocks.row_groups import Reader, survey
from persincent_spark.engines.spark.blocks.sources import Files
from persincent_spark.engines.spark.runtime import SparkRuntime
from persincent_spark.progress import log
from persincent_spark.sizes import SIZES
from persincent_spark.storage.files import Entry, folder_values


def open_blocks(
    engine: SparkRuntime,
    files: Sequence[Entry],
    schema: pa.Schema,
    own: pa.Schema,
    base: str | None,
) -> Blocks | None:
    """The files, which Spark reads in `schema`; or None if their rows must go through the JVM.

    `own` is the first file's schema. Under `base`, `key=value` folders give the other columns.
    """
    constants = {each.path: folder_values(each.path, base) for each in files if base is not None}
    keys = schema.names[len(own) :]
    alike = pa.schema(list(schema)[: len(own)]).equals(own)
    alike &= all(key in constants.get(each.path, ()) for each in files for key in keys)
    if alike and engine.workers_may_reach(files[0].path):
        asked = [*files, *[files[0]] * engine.probes]  # so that every executor is asked
        found = engine.spread(partial(survey, own), asked)
        groups = list(chain.from_iterable(each or () for each in found[: len(files)]))
        if None not in found and all(group.load <= SIZES.worker_group_rows for group in groups):
            reader = Reader(schema, {name: name for name in own.names}, constants)
            return Blocks.of_files(Files(engine, reader, groups))
    log.info("Python workers cannot read %s themselves, so the JVM does", base or files[0].path)
    return None
