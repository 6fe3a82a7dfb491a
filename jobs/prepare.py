"""spark-submit jobs/prepare.py ARGS: the same arguments as `persincent prepare`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent))  # a checkout needs no install

from persincent_spark.cli.main import run_process

sys.exit(run_process(["prepare", *sys.argv[1:]]))
