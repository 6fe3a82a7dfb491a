"""`persincent explain`."""

import argparse
from dataclasses import asdict

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Outcome
from persincent_spark.engines.options import EngineOptions

HELP = "show one individual's options, her offer and the reason"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    arguments.add_run(parser, reads_input=True, offers=True)
    parser.add_argument("id", metavar="ID", help="the individual")


def run(args: argparse.Namespace) -> Outcome:
    """Run the command."""
    from persincent_spark.api.questions import explain

    told = explain(args.run, args.id, input=args.input, **arguments.keywords(args, EngineOptions))
    return Outcome(asdict(told), [str(told)])
