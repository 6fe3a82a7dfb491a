"""The commands that make a run, or ask about a result."""

import argparse
from dataclasses import asdict

from persincent_spark.allocation.options import Question
from persincent_spark.api import arguments
from persincent_spark.cli.console import Reply, saved
from persincent_spark.cli.flags import Command, CommandParser, keywords
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import warn
from persincent_spark.options import Destination, HelpGroup, parse_path


def _destination(args: argparse.Namespace) -> Destination:
    return Destination(args.out, args.overwrite, args.format)


def _solve_flags(parser: CommandParser) -> None:
    parser.add_options(arguments.SolveArguments)
    parser.add_output("RUN", "the run folder to write")
    parser.add_format()
    parser.groups[HelpGroup.FURTHER].add_argument(
        "--out-table", metavar="NAME", help="also write the allocation to a catalogue table"
    )


def _solve(args: argparse.Namespace) -> Reply:
    from persincent_spark.api.solve import solve_to

    summary = solve_to(
        _destination(args),
        out_table=args.out_table,
        may_lack_previous="previous" in args.of_yesterday,
        **keywords(args, arguments.SolveArguments),
    )
    return Reply(summary.to_dict(), [str(summary), *saved(args.out)])


SOLVE = Command(_solve_flags, _solve)


def _query_flags(parser: CommandParser) -> None:
    parser.add_flag("run", "a run folder", type=parse_path, metavar="RUN")
    parser.add_one_of(Question)
    parser.add_output("RUN2", "save the answer as a run, with changes/", required=False)
    parser.add_format()


def _query(args: argparse.Namespace) -> Reply:
    from persincent_spark.api.run import query

    destination = _destination(args) if args.out else None
    given = keywords(args, Question) | keywords(args, EngineOptions)
    summary = query(args.run, destination, **given)
    return Reply(summary.to_dict(), [str(summary), *saved(args.out)])


QUERY = Command(_query_flags, _query)


def _explain_flags(parser: CommandParser) -> None:
    parser.add_options(arguments.ExplainArguments)


def _explain(args: argparse.Namespace) -> Reply:
    from persincent_spark.api.questions import explain

    told = explain(**keywords(args, arguments.ExplainArguments))
    return Reply(asdict(told), [str(told)])


EXPLAIN = Command(_explain_flags, _explain)


def _verify_flags(parser: CommandParser) -> None:
    parser.add_options(arguments.VerifyArguments)
    text = "a file that exists afterwards only if the run passed"
    parser.add_flag("--receipt", text, type=parse_path, metavar="FILE.json")


def _verify(args: argparse.Namespace) -> Reply:
    from persincent_spark.analysis.verification import verdict
    from persincent_spark.api.verify import verify, verify_with_receipt

    given = keywords(args, arguments.VerifyArguments)
    if args.receipt is None:
        result = verify(**given)
    else:
        result = verify_with_receipt(args.receipt, **given)
    return Reply(asdict(result), verdict(result, args.run), 0 if result.ok else 1)


VERIFY = Command(_verify_flags, _verify)


def _compare_flags(parser: CommandParser) -> None:
    parser.add_options(arguments.CompareArguments)
    parser.add_flag("--by-group", "print every effect for every group", action="store_true")


def _compare(args: argparse.Namespace) -> Reply:
    from persincent_spark.analysis.comparison import describe
    from persincent_spark.api.questions import compare

    result = compare(**keywords(args, arguments.CompareArguments))
    if args.by_group and not result["personalized"].groups:
        warn("--by-group has nothing to show: the run's input has no column `group`")
    return Reply(result.to_dict(), describe(result, by_group=args.by_group))


COMPARE = Command(_compare_flags, _compare)


def _report_flags(parser: CommandParser) -> None:
    parser.add_options(arguments.ReportArguments)


def _report(args: argparse.Namespace) -> Reply:
    from persincent_spark.api.questions import write_report

    report = write_report(**keywords(args, arguments.ReportArguments))
    return Reply(asdict(report), [f"Wrote the report to {report.path}"])


REPORT = Command(_report_flags, _report)
