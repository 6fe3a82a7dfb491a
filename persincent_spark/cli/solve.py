"""`persincent solve`."""

import argparse

from persincent_spark.cli import arguments, run_text
from persincent_spark.cli.console import Outcome
from persincent_spark.engines.options import EngineOptions
from persincent_spark.tables.options import TableOptions

HELP = "allocate incentives within a budget, and draw the welfare curve"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=arguments.path, metavar="INPUT", help="a row per individual and alternative")
    add("--budget", type=float, metavar="Q", help="the most to spend (default: no limit)")
    add("--round-to", type=float, metavar="U", help="round incentives up to multiples of U")
    add("--money-unit", metavar="LABEL", help="such as EUR")
    add("--welfare-unit", metavar="LABEL", help="such as 'kg CO2'")
    arguments.add_output(parser, "RUN", "the run folder to write")
    arguments.add_format(parser)
    arguments.add_options(parser, TableOptions, "reading the input")


def run(args: argparse.Namespace) -> Outcome:
    from persincent_spark.allocation.run import write_run
    from persincent_spark.allocation.solve import Problem, solve_on
    from persincent_spark.allocation.summary import KIND
    from persincent_spark.tables.publish import publish_folder
    from persincent_spark.tables.sources import engine_for

    problem = Problem(args.budget, args.round_to, args.money_unit, args.welfare_unit)
    options = arguments.options(args, TableOptions)
    with engine_for(args.input, arguments.options(args, EngineOptions), args.out) as engine:
        inputs = [engine.locate(args.input)[1]]
        with publish_folder(
            engine, args.out, KIND, overwrite=args.overwrite, inputs=inputs, lend_scratch=True
        ) as staging:
            solved = solve_on(engine, args.input, options, problem)
            write_run(solved, staging, args.format)
    return run_text.outcome(solved.summary, args.out)
