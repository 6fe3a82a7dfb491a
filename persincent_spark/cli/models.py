"""The commands for choice models."""

import argparse
import shlex
from dataclasses import asdict

from persincent_spark.choice.options import EstimateArguments, GenerateArguments, PrepareArguments
from persincent_spark.cli.console import Reply
from persincent_spark.cli.flags import Command, CommandParser, keywords
from persincent_spark.options import Destination


def _generate_flags(parser: CommandParser) -> None:
    parser.add_options(GenerateArguments)


def _generate(args: argparse.Namespace) -> Reply:
    from persincent_spark.choice.generate import Generated, generate

    made = generate(**keywords(args, GenerateArguments))
    assert isinstance(made, Generated)  # since --out is required
    limit = f", trips of up to {made.max_minutes:g} minutes" if made.max_minutes else ""
    text = (
        f"Wrote {made.individuals:,} synthetic commuters ({made.rows:,} rows, seed {made.seed}"
        f"{limit}) to {args.out}.\nUtilities are in euros and the social indicator is minus kg of "
        "CO2, both for a day's round trip."
    )
    return Reply(asdict(made) | {"synthetic": True}, [text])


GENERATE = Command(_generate_flags, _generate)


def _estimate_flags(parser: CommandParser) -> None:
    parser.add_options(EstimateArguments)
    parser.add_output("FIT.json", "the fit to write, for `prepare`", required=False)


def _estimate(args: argparse.Namespace) -> Reply:
    from persincent_spark.choice.estimate import estimate, estimate_to

    given = keywords(args, EstimateArguments)
    if args.out:
        fit = estimate_to(Destination(args.out, args.overwrite), **given)
        wrote = f"Wrote {args.out}."
    else:
        fit = estimate(**given)
        wrote = "Nothing was saved: --out FIT.json keeps the fit for prepare."
    return Reply(fit.to_dict(), [str(fit), wrote], 0 if fit.converged else 1)


ESTIMATE = Command(_estimate_flags, _estimate)


def _prepare_flags(parser: CommandParser) -> None:
    parser.add_options(PrepareArguments)
    parser.add_output(
        "FILE", "a .parquet, .csv or .csv.gz file; or a folder, which is written in parallel"
    )


def _prepare(args: argparse.Namespace) -> Reply:
    from persincent_spark.choice.prepare import describe, prepare_to

    destination = Destination(args.out, args.overwrite)
    made, path = prepare_to(destination, **keywords(args, PrepareArguments))
    command = shlex.join(["persincent", "solve", path])
    blocks = [*describe(made, args.out), f"Next: {command} --budget Q --out RUN"]
    return Reply(made.to_dict() | {"path": path}, blocks)


PREPARE = Command(_prepare_flags, _prepare)
