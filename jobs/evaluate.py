"""spark-submit jobs/evaluate.py ARGS: the same arguments as `persincent evaluate`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent))  # a checkout needs no install

from persincent_spark.cli.main import run_process

sys.exit(run_process(["evaluate", *sys.argv[1:]]))
