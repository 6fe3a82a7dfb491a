"""`persincent solve`."""

import argparse
from dataclasses import replace

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Outcome, saved
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import warn
from persincent_spark.tables.options import TableOptions

HELP = "allocate incentives within a budget, and draw the welfare curve"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    add = parser.add_argument
    add("input", type=arguments.path, metavar="INPUT", help="a row per individual and alternative")
    add("--budget", type=float, metavar="Q", help="the most to spend (default: no limit)")
    add("--curve-to", type=float, metavar="Q", help="keep the curve only up to this spend")
    add("--exact", action="store_true", help="go on to the proven optimum")
    add("--time-limit", type=float, metavar="SECONDS", help="for that search (default: 60)")
    add("--memory-limit", type=float, metavar="MB", help="for that search (default: 1024)")
    arguments.add_limits(parser)
    add("--congestion", type=arguments.path, metavar="FILE", help="facilities, whose delays change")
    add("--margin", type=float, metavar="X", help="added to each incentive")
    add("--seed", type=int, metavar="S", help="draws the hold-out, and orders tied steps")
    add("--previous", type=arguments.path, metavar="RUN", help="write changes/ against this run")
    add("--round-to", type=float, metavar="U", help="round incentives up to multiples of U")
    add("--money-unit", metavar="LABEL", help="such as EUR")
    add("--welfare-unit", metavar="LABEL", help="such as 'kg CO2'")
    add("--run-id", metavar="ID", help="a name for this very run, for `verify --run-id`")
    arguments.add_output(parser, "RUN", "the run folder to write")
    add("--out-table", metavar="NAME", help="also write the allocation to a catalogue table")
    arguments.add_format(parser)
    arguments.add_options(parser, TableOptions, "reading the input")


def run(args: argparse.Namespace) -> Outcome:
    """Run the command."""
    from persincent_spark.allocation.solve import Problem, solve_on
    from persincent_spark.allocation.summary import KIND
    from persincent_spark.allocation.terms import Terms
    from persincent_spark.storage.publish import has_folder
    from persincent_spark.tables.sources import Workload, engine_for

    problem = Problem(**arguments.keywords(args, Problem), terms=arguments.options(args, Terms))
    options, chosen = (
        arguments.options(args, TableOptions),
        arguments.options(args, EngineOptions),
    )
    if args.out_table and chosen.engine == "auto":
        chosen = replace(chosen, engine="spark")
    work = Workload(problem.workload, options)
    with engine_for(args.input, chosen, args.out, *problem.paths, work=work) as engine:
        if "previous" in args.of_yesterday and not has_folder(*engine.locate(args.previous)):
            warn(f"there is no run of the day before at {args.previous}, so no changes are written")
            problem = replace(problem, previous=None)
        if args.out_table:
            engine.check_table(args.out_table, overwrite=args.overwrite, source=args.input)
        read = args.input, args.group_budgets, args.limits, args.congestion
        inputs = [engine.locate(path)[1] for path in read if path]
        with engine.publish(
            args.out, KIND, overwrite=args.overwrite, inputs=inputs, lend_scratch=True
        ) as staging:
            solved = solve_on(engine, args.input, options, problem)
            solved.write(staging, args.format)
            if args.out_table:
                solved.solution.allocation.write_table(args.out_table, overwrite=args.overwrite)
    return Outcome(solved.summary.to_dict(), [str(solved.summary), *saved(args.out)])
