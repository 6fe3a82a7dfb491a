"""`persincent verify`."""

import argparse
from dataclasses import asdict

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Outcome
from persincent_spark.engines.options import EngineOptions

HELP = "check a result against its input and its checksums"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    arguments.add_run(parser, reads_input=True, offers=True)
    parser.add_argument("--run-id", metavar="ID", help="fail unless `solve` was given this id")
    parser.add_argument(
        "--receipt",
        type=arguments.path,
        metavar="FILE.json",
        help="a file that exists afterwards only if the run passed",
    )


def run(args: argparse.Namespace) -> Outcome:
    """Run the command."""
    from persincent_spark.analysis.verification import verdict
    from persincent_spark.api.verify import verify

    keywords = arguments.keywords(args, EngineOptions) | {
        "input": args.input,
        "run_id": args.run_id,
    }
    if args.receipt is None:
        result = verify(args.run, **keywords)
    else:
        from persincent_spark.api.receipt import verify_with_receipt

        result = verify_with_receipt(
            args.run, args.receipt, arguments.options(args, EngineOptions), keywords
        )
    return Outcome(asdict(result), verdict(result, args.run), 0 if result.ok else 1)
