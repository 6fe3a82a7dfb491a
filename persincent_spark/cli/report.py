"""`persincent report`."""

import argparse
from dataclasses import asdict

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Outcome
from persincent_spark.engines.options import EngineOptions

HELP = "write one self-contained page about a result, for whoever signs the budget"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    arguments.add_run(parser, reads_input=True, offers=True)
    arguments.add_output(parser, "FILE.html", "the page to write")
    add = parser.add_argument
    add(
        "--extra",
        default=(),
        metavar="COLS",
        help="number columns whose change to show, with commas",
    )
    add("--by", default=(), metavar="COLS", help="kept columns to total the money by, with commas")
    add("--simulation", type=arguments.path, metavar="FILE.json", help="from `simulate --out`")
    add("--individual", metavar="ID", help="whose options to draw (default: one who is paid)")
    add(
        "--max-budget",
        type=float,
        metavar="Q",
        help="where the curve ends (default: twice the budget)",
    )
    add("--title", metavar="TEXT", help="the page's title")


def run(args: argparse.Namespace) -> Outcome:
    """Run the command."""
    from persincent_spark.api.questions import write_report

    own = ("input", "extra", "by", "simulation", "individual", "max_budget", "title", "overwrite")
    keywords = {name: getattr(args, name) for name in own} | arguments.keywords(args, EngineOptions)
    report = write_report(args.run, args.out, **keywords)
    return Outcome(asdict(report), [f"Wrote the report to {report.path}"])
