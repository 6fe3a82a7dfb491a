"""`persincent generate`."""

import argparse
from dataclasses import asdict

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Reply


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    add = parser.add_argument
    add("--individuals", type=int, required=True, metavar="N", help="the paper has 221571")
    add("--seed", type=int, default=0, metavar="S", help="for the random draws (default: 0)")
    add(
        "--max-minutes",
        type=float,
        metavar="M",
        help="leave out people whose chosen trip takes longer, one way (the paper: 90)",
    )
    arguments.add_output(parser, "FILE", "the table to write: .parquet, .csv or .csv.gz")


def run(args: argparse.Namespace) -> Reply:
    """Run the command."""
    from persincent_spark.choice.generate import generate

    made = generate(
        args.individuals,
        seed=args.seed,
        max_minutes=args.max_minutes,
        out=args.out,
        overwrite=args.overwrite,
    )
    limit = f", trips of up to {made.max_minutes:g} minutes" if made.max_minutes else ""
    text = (
        f"Wrote {made.individuals:,} synthetic commuters ({made.rows:,} rows, seed {made.seed}"
        f"{limit}) to {args.out}.\nUtilities are in euros and the social indicator is minus kg of "
        "CO2, both for a day's round trip."
    )
    return Reply(asdict(made) | {"synthetic": True}, [text])
