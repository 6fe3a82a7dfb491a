"""`persincent offer`."""

import argparse
from typing import Any

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Reply, saved
from persincent_spark.engines.options import EngineOptions
from persincent_spark.tables.options import TableOptions

CAMPAIGN = (
    *("budget", "scale", "overspend_risk", "min_incentive", "round_to", "max_contacts"),
    *("contact_cost", "max_incentive", "fixed_cost", "holdout", "refit", "independent_answers"),
)


def probability(text: str) -> float:
    """Parse 0.05 or 5%."""
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def add_campaign(parser: argparse.ArgumentParser) -> None:
    """Add the input, and the flags of `CAMPAIGN`."""
    add = parser.add_argument
    add("input", type=arguments.path, metavar="INPUT", help="a row per individual and alternative")
    add("--budget", type=float, metavar="Q", required=True, help="for the whole campaign")
    add(
        "--scale",
        type=arguments.scale,
        metavar="MU|COL",
        help="the Gumbel scale in money, or the column of each one's own (default: the input's)",
    )
    add(
        "--overspend-risk",
        type=probability,
        metavar="P",
        help="the chance that accepted offers may pass the budget (default: 0.05)",
    )
    add("--min-incentive", type=float, metavar="X", help="make no smaller offer")
    add("--round-to", type=float, metavar="U", help="offer multiples of U")
    add("--max-contacts", type=int, metavar="N", help="the most people who get an offer in a round")
    add("--contact-cost", type=float, metavar="X", help="charged to the budget for each of them")
    arguments.add_limits(parser)
    switch: Any = {"action": "store_true", "default": None}
    add("--refit", **switch, help="from round 2, estimate the scale again from the answers")
    add("--independent-answers", **switch, help="a weighted record's people each answer alone")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own arguments."""
    add_campaign(parser)
    add = parser.add_argument
    add(
        "--rule", choices=("menu", "single", "posted", "paper"), help="how to offer (default: menu)"
    )
    add("--rounds", type=int, metavar="N", help="plan offers that rise over N rounds (default: 1)")
    add("--previous", type=arguments.path, metavar="DIR", help="the last round; its settings stay")
    add("--responses", type=arguments.path, metavar="FILE", help="who accepted which alternative")
    add(
        "--silence", choices=("refused", "no-reply"), help="what no answer means (default: refused)"
    )
    add("--close", action="store_true", help="take the answers, offer nothing, list whom to pay")
    add("--seed", type=int, metavar="S", help="draws the hold-out")
    arguments.add_output(parser, "DIR", "the offers folder to write")
    arguments.add_format(parser)
    arguments.add_options(parser, TableOptions, "reading the input")


def run(args: argparse.Namespace) -> Reply:
    """Run the command."""
    from persincent_spark.offers.campaign import check_settings
    from persincent_spark.offers.offer import Given, offer_on
    from persincent_spark.offers.previous import location
    from persincent_spark.offers.result import write_offers
    from persincent_spark.offers.summary import KIND
    from persincent_spark.tables.sources import Workload, engine_for

    settings = check_settings(
        **{name: getattr(args, name) for name in (*CAMPAIGN, "rule", "rounds", "seed", "silence")}
    )
    options = arguments.options(args, TableOptions)
    given = Given(*(getattr(args, name) for name in Given._fields))
    engine_options = arguments.options(args, EngineOptions)
    work = Workload("offer", options)
    with engine_for(args.input, engine_options, args.out, *given, work=work) as engine:
        inputs = [location(engine, path) for path in (args.input, *given)]
        with engine.publish(
            args.out, KIND, overwrite=args.overwrite, inputs=inputs, lend_scratch=True
        ) as staging:
            made = offer_on(engine, args.input, options, settings, given, close=args.close)
            write_offers(made, staging, args.format)
    return Reply(made.summary.to_dict(), [str(made), *saved(args.out)])
