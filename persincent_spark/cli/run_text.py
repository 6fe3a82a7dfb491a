"""A run's summary, for a person."""

from typing import TYPE_CHECKING

from persincent_spark.cli.console import Outcome, Table, number

if TYPE_CHECKING:
    from persincent_spark.allocation.summary import Summary

GROUPS_SHOWN = 12


def outcome(summary: "Summary", saved: str | None) -> Outcome:
    blocks: list[str | Table] = [Table(_figures(summary))]
    if summary.groups is not None:
        blocks += _groups(summary)
    if summary.scenario:
        blocks.append(
            "This is a scenario, not a payment list: the utilities were drawn at random"
            f"{' for a synthetic population' if summary.scenario.get('synthetic') else ''},\n"
            "and another seed pays other people. For offers to send, use `persincent offer`."
        )
    if saved:
        blocks.append(f"Saved to {saved}")
    return Outcome(summary.to_dict(), blocks)


def _figures(s: "Summary") -> list[tuple[str, str]]:
    money, welfare = s.money_unit, s.welfare_unit
    per = f"{money + ' ' if money else ''}per {welfare or 'unit of welfare'}"
    limit = "no limit" if s.budget is None else f"budget {number(s.budget, money)}"
    shifted = f"{s.shifted:,} of {s.individuals:,} individuals"
    if "weight" in s.columns:
        shifted += f", standing for {number(s.people_shifted)} of {number(s.people)} people"
    gap = f"at most {number(s.gap_bound, welfare)} more is possible"
    rows = [
        ("Spent", f"{number(s.spent, money)} ({limit})"),
        ("Welfare gain", number(s.welfare_gain, welfare)),
        ("Shifted", f"{shifted} ({s.people_shifted / (s.people or 1):.2%})"),
        ("Steps", f"{s.steps:,} of {s.total_steps:,}"),
        ("Optimum", "reached" if s.optimal else gap),
    ]
    if s.spent > 0 and s.welfare_gain > 0:
        rows.append(("Average price", number(s.spent / s.welfare_gain, per)))
    if s.split_item:
        item = f"{s.split_item.individual} to {s.split_item.alternative}"
        rows.append(("Marginal price", f"{number(s.marginal_price, per)} (split item: {item})"))
    if s.greedy:
        name = "Greedy" if s.method == "exact" else "Without limits"
        gain, spent = number(s.greedy.welfare_gain, welfare), number(s.greedy.spent, money)
        rows.append((name, f"gains {gain} for {spent}"))
    if s.search and s.search["stopped_by"]:
        rows.append(("Search", f"stopped by the {s.search['stopped_by']}; this is the best found"))
    if s.cost_of_limits is not None:
        rows.append(("Cost of limits", number(s.cost_of_limits, welfare)))
    if s.changes:
        rows.append(("Changes", ", ".join(f"{n:,} {kind}" for kind, n in s.changes.items())))
    if s.rejected:
        rows.append(("Set aside", f"{s.rejected:,} invalid individuals, in rejected/"))
    roles = (role if role == header else f"{role} = {header}" for role, header in s.columns.items())
    return [*rows, ("Columns", ", ".join(roles)), ("Engine", f"{s.engine} ({s.engine_reason})")]


def _groups(summary: "Summary") -> list[str | Table]:
    groups = sorted(summary.groups or (), key=lambda each: -each.spent)
    rows = [
        [
            str(each.group),
            *map(number, (each.min_spend, each.max_spend, each.spent, each.welfare_gain)),
            number(each.marginal_price),
            each.binding,
            number(each.unused_floor),
        ]
        for each in groups[:GROUPS_SHOWN]
    ]
    header = ("Group", "Floor", "Cap", "Spent", "Gain", "Price", "Binding", "Unused floor")
    blocks: list[str | Table] = [Table(rows, header)]
    if len(groups) > GROUPS_SHOWN:
        blocks.append(f"  ... and {len(groups) - GROUPS_SHOWN:,} more groups, in summary.json")
    return blocks
