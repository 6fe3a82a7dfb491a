"""The commands for choice models."""

from persincent_spark.cli import estimate, generate, prepare
from persincent_spark.cli.flags import Command

GENERATE = Command(generate.add_arguments, generate.run)
ESTIMATE = Command(estimate.add_arguments, estimate.run)
PREPARE = Command(prepare.add_arguments, prepare.run)
