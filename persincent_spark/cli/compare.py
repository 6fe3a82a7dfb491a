"""`persincent compare`."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from persincent_spark.cli import arguments
from persincent_spark.cli.console import Outcome, Table
from persincent_spark.cli.run_text import GROUPS_SHOWN
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import warn
from persincent_spark.formats import number

if TYPE_CHECKING:
    from persincent_spark.allocation.compare import Comparison, Effects, GroupEffects, Policy

HELP = "price the run's welfare gain by flat subsidy, proportional subsidy, tax and enforcement"
EFFECTS = ("Regulator's cost", "Utility change", "Gain", "People shifted")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_run(parser, reads_input=True)
    parser.add_argument(
        "--at-budget",
        action="store_true",
        help="give each subsidy's largest gain within the run's budget instead",
    )
    parser.add_argument("--by-group", action="store_true", help="print every group's figures")


def run(args: argparse.Namespace) -> Outcome:
    from persincent_spark.allocation.compare import TITLES, compare

    engine = arguments.keywords(args, EngineOptions)
    result = compare(args.run, input=args.input, at_budget=args.at_budget, **engine)
    rows = [
        [TITLES[p.name], _rate(result, p), *_effects(p), _ratio(result, p)] for p in result.policies
    ]
    blocks: list[str | Table] = [
        _question(result),
        Table(rows, ("Policy", "Rate", *EFFECTS, "Ratio")),
    ]
    blocks += [
        f"The {TITLES[p.name].lower()} cannot reach this gain at any rate. Its row shows the most "
        f"it can do, from {number(p.ceiling_rate, result.money_unit)} per person."
        for p in result.policies
        if p.reaches_target is False
    ]
    if own := result["personalized"].groups:
        blocks += [_all_by_group(result, own)] if args.by_group else _costs_by_group(result, own)
    elif args.by_group:
        warn("--by-group has nothing to show: the run's input has no column `group`")
    if result.scenario:
        synthetic = " for a synthetic population" if result.scenario.get("synthetic") else ""
        blocks.append(f"This is a scenario: the utilities were drawn at random{synthetic}.")
    return Outcome(result.to_dict(), blocks)


def _question(result: "Comparison") -> str:
    money = f"Money is in {result.money_unit}. " if result.money_unit else ""
    if not result.at_budget:
        return (
            f"The lowest rates that gain {number(result.target, result.welfare_unit)}.\n"
            f"{money}Revenue is a negative cost. The ratio is to the run's cost."
        )
    budget = number(result.budget, result.money_unit)
    limit = "with no budget" if result.budget is None else f"within {budget}"
    welfare = f"Gains are in {result.welfare_unit}. " if result.welfare_unit else ""
    return f"The largest gains {limit}.\n{money}{welfare}The ratio is to the run's gain."


def _rate(result: "Comparison", policy: "Policy") -> str:
    if policy.rate is None:
        return "out of reach" if policy.reaches_target is False else "-"
    per = "person" if policy.name == "flat_subsidy" else result.welfare_unit or "unit"
    return f"{number(policy.rate)} per {per}"


def _ratio(result: "Comparison", policy: "Policy") -> str:
    figure = "welfare_gain" if result.at_budget else "regulator_cost"
    value, own = getattr(policy, figure), getattr(result["personalized"], figure)
    comparable = policy.name not in ("tax", "enforcement") and policy.reaches_target is not False
    return f"{value / own:,.2f}x" if own > 0 and comparable else "-"


def _effects(e: "Effects") -> list[str]:
    return [*map(number, (e.regulator_cost, e.utility_change, e.welfare_gain, e.people_shifted))]


def _costs_by_group(result: "Comparison", own: Sequence["GroupEffects"]) -> list[str | Table]:
    from persincent_spark.allocation.compare import TITLES

    shown = sorted(range(len(own)), key=lambda at: -own[at].regulator_cost)[:GROUPS_SHOWN]
    costs = {p.name: p.groups or [] for p in result.policies if p.name != "enforcement"}
    rows = [
        [str(own[at].group), *(number(groups[at].regulator_cost) for groups in costs.values())]
        for at in shown
    ]
    header = ("Cost by group", *(TITLES[name].split()[0] for name in costs))
    more = f", and {len(own) - len(shown):,} more groups" if len(own) > len(shown) else ""
    return [Table(rows, header), f"  --by-group gives every figure{more}."]


def _all_by_group(result: "Comparison", own: Sequence["GroupEffects"]) -> Table:
    from persincent_spark.allocation.compare import TITLES

    rows = []
    for at, each in enumerate(own):
        rows.append([str(each.group), *[""] * len(EFFECTS)])
        rows += [
            [f"  {TITLES[p.name]}", *_effects(p.groups[at])] for p in result.policies if p.groups
        ]
    return Table(rows, ("Group", *EFFECTS))
