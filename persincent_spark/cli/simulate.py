"""`persincent simulate`."""

import argparse
from contextlib import ExitStack

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Reply, saved
from persincent_spark.cli.offer import CAMPAIGN, add_campaign, probability
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import InputError
from persincent_spark.tables.options import TableOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    add_campaign(parser)
    add = parser.add_argument
    several = "several with commas, or by repeating the flag"
    add(
        "--rule",
        action="append",
        metavar="R",
        help=f"menu (default), single, posted or paper; {several}",
    )
    add("--rounds", action="append", metavar="N", help=f"of rising offers (default: 1); {several}")
    add("--seed", type=int, default=0, metavar="S", help="for draws and the order of serving")
    add("--replications", type=int, default=1, metavar="K", help="draw K times, for intervals")
    add(
        "--true-scale",
        type=arguments.scale,
        metavar="MU|COL",
        help="draw utilities at this scale instead",
    )
    add("--turnover", type=probability, metavar="P", help="the share who have new random terms")
    arguments.add_output(parser, "FILE.json", "save the results, for a report", required=False)
    arguments.add_options(parser, TableOptions, "reading the input")


def run(args: argparse.Namespace) -> Reply:
    """Run the command."""
    from persincent_spark.offers.simulate import simulate
    from persincent_spark.storage.files import is_remote, locate
    from persincent_spark.storage.publish import publish_file, to_json

    counts = ",".join(args.rounds or ["1"])
    try:
        rounds = [int(each) for each in counts.split(",")]
    except ValueError:
        raise InputError(f"--rounds takes whole numbers, not {counts!r}") from None
    names = (*CAMPAIGN, "seed", "replications", "true_scale", "turnover", "limits", "group_budgets")
    keywords = {name: getattr(args, name) for name in names}
    keywords |= arguments.keywords(args, TableOptions, EngineOptions)
    with ExitStack() as stack:
        if args.out:  # first, so that a target that cannot be written costs no simulation
            inputs = [args.input if is_remote(args.input) else locate(args.input)[1]]
            saving = publish_file(*locate(args.out), overwrite=args.overwrite, inputs=inputs)
            file = stack.enter_context(saving)
        result = simulate(
            args.input, rule=",".join(args.rule or ["menu"]), rounds=rounds, **keywords
        )
        if args.out:
            file.write(to_json(result.to_dict()).encode() + b"\n")
    return Reply(result.to_dict(), [str(result), *saved(args.out)])
