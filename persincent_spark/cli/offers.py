"""The commands for campaigns."""

import argparse

from persincent_spark.cli.console import Reply, saved
from persincent_spark.cli.flags import Command, CommandParser, keywords
from persincent_spark.errors import InputError
from persincent_spark.offers.options import OfferArguments, SimulateArguments
from persincent_spark.options import Destination


def _offer_flags(parser: CommandParser) -> None:
    parser.add_options(OfferArguments)
    parser.add_output("DIR", "the offers folder to write")
    parser.add_format()


def _offer(args: argparse.Namespace) -> Reply:
    from persincent_spark.offers.offer import offer_to

    destination = Destination(args.out, args.overwrite, args.format)
    summary = offer_to(destination, **keywords(args, OfferArguments))
    return Reply(summary.to_dict(), [str(summary), *saved(args.out)])


OFFER = Command(_offer_flags, _offer)


def _simulate_flags(parser: CommandParser) -> None:
    parser.add_options(SimulateArguments)
    parser.add_output(
        "FILE.json", "save the results, as for `report RUN --simulation`", required=False
    )


def _rounds(repeated: list[str]) -> list[int]:
    text = ",".join(repeated or ["1"])
    try:
        return [int(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"--rounds takes whole numbers, not {text!r}") from None


def _simulate(args: argparse.Namespace) -> Reply:
    from persincent_spark.offers.simulate import simulate, simulate_to

    given = keywords(args, SimulateArguments)
    given["rule"] = ",".join(args.rule or ["menu"])
    given["rounds"] = _rounds(args.rounds)
    if args.out:
        result = simulate_to(Destination(args.out, args.overwrite), **given)
    else:
        result = simulate(**given)
    return Reply(result.to_dict(), [str(result), *saved(args.out)])


SIMULATE = Command(_simulate_flags, _simulate)
