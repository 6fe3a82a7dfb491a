"""The command that measures a policy."""

import argparse

from persincent_spark.analysis.evaluation.options import EvaluateArguments
from persincent_spark.cli.console import Reply, saved
from persincent_spark.cli.flags import Command, CommandParser, keywords


def _evaluate_flags(parser: CommandParser) -> None:
    parser.add_options(EvaluateArguments)
    parser.add_output("DIR", "a folder for the summary and the curve", required=False)
    parser.add_format()


def _evaluate(args: argparse.Namespace) -> Reply:
    from persincent_spark.api.evaluate import evaluate

    result = evaluate(**keywords(args, EvaluateArguments))
    if args.out:
        result.save(args.out, overwrite=args.overwrite, format=args.format)
    return Reply(result.summary.to_dict(), [str(result), *saved(args.out)])


EVALUATE = Command(_evaluate_flags, _evaluate)
