import sys

from persincent_spark.cli.main import run_process

sys.exit(run_process())
