"""spark-submit faulty_solve.py MARKS FAULT ARGS: `solve`, with a fault in the middle of a task.

It strikes once in the stage that finds the hulls and once in the stage that writes the curve. In
blocks it does so after the task has written its files, and also amid the cells of the shuffle.
"""

import os
import signal
import sys
import time
from pathlib import Path

from pyspark import TaskContext

from persincent_spark.cli.main import run_process
from persincent_spark.engines.spark.blocks.pipeline import Blocks
from persincent_spark.engines.spark.blocks.shuffle import CELLS
from persincent_spark.engines.spark.engine import SparkEngine
from persincent_spark.progress import log

marks = Path(sys.argv[1])
fault = sys.argv[2]
write_parquet = SparkEngine.write_parquet
run = Blocks.run
stages = []
STRUCK = {"checking rows and finding LP-extremes": "hull", "writing the curve": "curve"}


def striking(stage):
    def pass_through(batches):
        for batch in batches:
            yield batch
            if TaskContext.get().partitionId() != 1:
                continue
            if (marks / stage).exists():
                (marks / f"{stage} again").touch()
                continue
            (marks / stage).touch()
            if fault == "retry":
                raise OSError("a passing fault")
            if fault == "straggler":
                time.sleep(600)  # only a speculative copy can finish the stage in time
            daemon = Path(f"/proc/{os.getppid()}/stat").read_text()
            os.kill(int(daemon.rpartition(")")[2].split()[1]), signal.SIGKILL)  # its executor
            os._exit(1)

    return pass_through


def faulty_write(engine, df, path, **options):
    plan = df._jdf.queryExecution().analyzed().toString()
    if "Window" in plan:
        df = df.mapInArrow(striking("curve"), df.schema)
    elif "MapInPandas" in plan:
        df = df.mapInArrow(striking("hull"), df.schema)
    write_parquet(engine, df, path, **options)


def faulty_run(blocks, work, schema):
    stage = "shuffle" if schema is CELLS else STRUCK.get(stages[-1])
    if stage is None or stages[-1] == "finding the split item":
        return run(blocks, work, schema)
    strike = striking(stage)
    return run(blocks, lambda frames: strike(work(frames)), schema)


def note_stage(record):
    if hasattr(record, "stage"):
        stages.append(record.msg)
    return True


log.addFilter(note_stage)
SparkEngine.write_parquet = faulty_write
Blocks.run = faulty_run
sys.exit(run_process(["solve", *sys.argv[3:]]))
