"""`persincent verify`."""

import argparse
from dataclasses import asdict

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Outcome
from persincent_spark.engines.options import EngineOptions
from persincent_spark.formats import number

HELP = "check a run against its input"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_run(parser, reads_input=True)


def run(args: argparse.Namespace) -> Outcome:
    from persincent_spark.allocation.verify import verify

    result = verify(args.run, input=args.input, **arguments.keywords(args, EngineOptions))
    if not result.ok:
        return Outcome(asdict(result), [f"{args.run} FAILED verification.", *result.failures], 1)
    passed = (
        f"{args.run} is verified: the input is unchanged, everyone has one of her own alternatives,"
        "\neach incentive is just sufficient, the totals are right and the budget is kept.\n"
        f"No allocation within the limits gains more than {number(result.upper_bound)}."
    )
    return Outcome(asdict(result), [passed, *result.notes])
