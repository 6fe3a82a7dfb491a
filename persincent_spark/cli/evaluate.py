"""`persincent evaluate`."""

import argparse

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Reply, saved
from persincent_spark.cli.flags import Command
from persincent_spark.engines.options import EngineOptions
from persincent_spark.tables.options import TableOptions, TrialOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    add = parser.add_argument
    add("table", type=arguments.path, metavar="INPUT", help="an experiment; or a run or offers")
    add("--budget", type=float, metavar="Q", help="the most to spend (default: no limit)")
    add("--outcomes", type=arguments.path, metavar="FILE", help="for a run: individual, outcome")
    add("--input", type=arguments.path, metavar="PATH", help="the run's input, if it has moved")
    add("--replicates", type=int, default=400, metavar="R", help="of the bootstrap (default: 400)")
    add("--seed", type=int, default=0, metavar="S", help="draws them, and orders tied steps")
    arguments.add_limits(parser, holdout=False)
    add("--margin", type=float, metavar="X", help="added to each incentive")
    add("--round-to", type=float, metavar="U", help="round incentives up to multiples of U")
    add("--money-unit", metavar="LABEL", help="such as EUR")
    add("--welfare-unit", metavar="LABEL", help="such as orders")
    arguments.add_output(parser, "DIR", "a folder for the summary and the curve", required=False)
    arguments.add_format(parser)
    arguments.add_options(parser, TrialOptions, "the experiment")
    arguments.add_options(parser, TableOptions, "reading the input")


def run(args: argparse.Namespace) -> Reply:
    """Run the command."""
    from persincent_spark.api.evaluate import evaluate

    own = ("budget", "outcomes", "input", "replicates", "seed", "limits", "group_budgets")
    terms = ("round_to", "max_incentive", "fixed_cost", "margin", "money_unit", "welfare_unit")
    keywords = {name: getattr(args, name) for name in (*own, *terms)}
    keywords |= arguments.keywords(args, TrialOptions, TableOptions, EngineOptions)
    result = evaluate(args.table, **keywords)
    if args.out:
        result.save(args.out, overwrite=args.overwrite, format=args.format)
    return Reply(result.summary.to_dict(), [str(result), *saved(args.out)])


EVALUATE = Command(add_arguments, run)
