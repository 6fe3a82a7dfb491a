"""The commands for campaigns."""

from persincent_spark.cli import offer, simulate
from persincent_spark.cli.flags import Command

OFFER = Command(offer.add_arguments, offer.run)
SIMULATE = Command(simulate.add_arguments, simulate.run)
