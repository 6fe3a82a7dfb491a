"""`persincent explain`."""

import argparse
from dataclasses import asdict

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Outcome, Table
from persincent_spark.engines.options import EngineOptions
from persincent_spark.formats import number

HELP = "show one individual's options, her offer and the reason"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_run(parser, reads_input=True)
    parser.add_argument("id", metavar="ID", help="the individual")


def run(args: argparse.Namespace) -> Outcome:
    from persincent_spark.allocation.explain import explain

    told = explain(args.run, args.id, input=args.input, **arguments.keywords(args, EngineOptions))
    offer = "stays on her default, " + str(told.default_alternative)
    if told.alternative != told.default_alternative:
        offer = (
            f"is offered {number(told.incentive)} to move from {told.default_alternative} "
            f"to {told.alternative}, which gains {number(told.gain)}"
        )
    rows = []
    for each in told.options:
        status = each.status
        if each.dominated_by:
            status += f" by {' and '.join(map(str, each.dominated_by))}"
        elif each.alternative == told.default_alternative and each.step is None:
            status = "default"
        place = [number(each.efficiency), number(each.budget)] if each.step else ["", ""]
        rows.append([str(each.alternative), number(each.cost), number(each.gain), *place, status])
    header = ("Alternative", "Cost", "Gain", "Efficiency", "From budget", "Status")
    return Outcome(
        asdict(told), [f"Individual {told.individual} {offer}.", Table(rows, header), told.reason]
    )
