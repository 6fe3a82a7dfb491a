"""The facilities of a solution, as the summary, `explain` and the page meet them."""

import textwrap
from dataclasses import dataclass
from typing import Any

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.congestion.audit import FacilityAudit
from persincent_spark.allocation.congestion.tables import by_change, facility_blocks, facility_table
from persincent_spark.allocation.congestion.totals import CongestionTotals
from persincent_spark.allocation.congestion.trips import CongestionColumns
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.solution import (
    Bearing,
    Claim,
    Constraint,
    Labels,
    OnPage,
    Solution,
    Totals,
    has_large_gap,
)
from persincent_spark.display import Block, TextTable, number, rounded_down
from persincent_spark.page_parts import BarChart, Section, Shown, Tone
from persincent_spark.units import Units

IN_CHART = 20  # facilities
BOUND = (
    "The bound covers only plans that cause these same loads. One with other loads may gain more."
)
AT_REST = "It is an equilibrium: at the loads that it causes, everyone's alternative is her best."
BY_FUNCTION = (
    "The delays, and what the plain greedy's incentives would keep, come from the run's function: "
    "it was not called again."
)
NOT_REPEATED = (
    "The search is not repeated, so iterations, largest_miss and gain_from_prices are only checked "
    "to be possible."
)
INTERACTION = "Delays follow the given curves or traffic model, and other traffic is fixed."


@dataclass(frozen=True)
class Congestion(Constraint):
    """Each facility's load must be the one for which the plan was made."""

    option = noun = name = "congestion"
    scope = "at the same loads"
    is_interactive = True

    stated: CongestionTotals
    has_limits: bool  # whether the plan keeps any, which the plain greedy beside it does not
    counts_people: bool  # whether loads are people, for want of a column that gives them

    @property
    def has_effect(self) -> bool:
        return self.stated.iterations != 0

    def summary_keys(self) -> dict[str, Any]:
        return {"congestion": self.stated}

    def check_stored(self) -> None:
        self.stated.check()

    def columns(self) -> CongestionColumns:
        return CongestionColumns()

    def as_faced(self, choices: Choices) -> Choices:
        return FacilityAudit(self.stated).as_faced(choices)

    def audit(self, instance: Instance) -> FacilityAudit:
        return FacilityAudit(self.stated)

    def audit_notes(self) -> list[str]:
        if not self.has_effect:
            return []
        if self.stated.has_function:
            return [AT_REST, BY_FUNCTION, NOT_REPEATED]
        return [AT_REST, NOT_REPEATED]

    def bearing(self, choices: Choices, held: int) -> Bearing:
        audit = FacilityAudit(self.stated)
        names = [each.facility for each in self.stated.facilities]
        facilities = [names[at] if at >= 0 else None for at in audit.places(choices).tolist()]
        changes = (audit.losses(choices) + 0.0).tolist()
        return Bearing(
            [[Claim("the facilities' loads", toll)] for toll in audit.charges(choices).tolist()],
            {"facility": facilities, "delay_change": changes},
            _remarks(choices, held, facilities, changes),
        )

    def warnings(self, solution: Solution, labels: Labels) -> list[str]:
        stated, totals = self.stated, solution.totals
        if not stated.settled:
            return [
                f"the loads did not settle in {stated.iterations} iterations: they differ from "
                f"those assumed by up to {stated.largest_miss:.2%}. The plan is still an "
                "equilibrium within the budget, but another may gain more"
            ]
        if self.has_effect and has_large_gap(totals):
            return [
                f"this plan gains {number(totals.welfare_gain, labels.welfare)}, and another may "
                f"gain {number(totals.gap_bound)} more. It gave up much to hold exactly at its own "
                "loads, as happens with few or heavy records, and with limits that leave no room"
            ]
        return []

    def lines(self) -> list[tuple[str, str]]:
        stated = self.stated
        if not self.has_effect:
            return [("Loads", "change no delay")]
        if stated.settled:
            loads = f"settled in {stated.iterations} iterations"
        else:
            loads = (
                f"did not settle in {stated.iterations} iterations: they are up to "
                f"{stated.largest_miss:.2%} from those that the plan was made for"
            )
        return [
            ("Paid", f"{stated.paid:,}, of whom {stated.paid_to_stay:,} to stay"),
            ("Moved unpaid", f"{stated.moved_unpaid:,}"),
            ("Loads", loads),
        ]

    def blocks(self, totals: Totals, labels: Labels) -> list[Block]:
        greedy = "The plain greedy, without limits," if self.has_limits else "The plain greedy"
        header = f"{greedy} promises", "Its incentives would keep", "This plan gains"
        gains = [number(rounded_down(each), labels.welfare) for each in self._gains(totals)]
        blocks: list[Block] = [TextTable([gains], header)]
        blocks += facility_blocks(self.stated.facilities)
        if self.has_effect:
            blocks.append(textwrap.fill(BOUND, 88))
        return blocks

    def _gains(self, totals: Totals) -> list[float]:
        return [self.stated.greedy_promises, self.stated.greedy_keeps, totals.welfare_gain]

    def on_page(self, totals: Totals, units: Units, records: str) -> OnPage:
        stated = self.stated
        sections = [self._section()] if stated.facilities else []
        charts = {"loads": self._loads_chart()} if stated.facilities else {}
        if not self.has_effect:
            paragraph = "No delay depends on the loads, so this is the plan without congestion."
            return OnPage(
                paragraph=paragraph, sections=sections, charts=charts, interaction=INTERACTION
            )
        ignored = "congestion and the limits" if self.has_limits else "congestion"
        paragraph = (
            f"A plan that ignores {ignored} promises {units.gain_text(stated.greedy_promises)}, "
            f"and would keep {units.gain_text(stated.greedy_keeps)}. This one pays "
            f"{stated.paid:,} {records}, {stated.paid_to_stay:,} of them to stay as they are, and "
            f"{stated.moved_unpaid:,} change unpaid."
        )
        return OnPage(
            condition="once traffic has settled",
            paragraph=paragraph,
            sections=sections,
            charts={"gains": self._gains_chart(totals, units), **charts},
            method="This plan repeats that at the delays that it causes, until they settle. A "
            "plan with other loads may beat the bound.",
            interaction=INTERACTION,
        )

    def _section(self) -> Section:
        said = ""
        if self.has_effect:
            said = (
                "An incentive that only just moves someone fails as soon as the delays change. "
                "This plan is made for the loads that it causes: at those, nobody prefers another "
                "alternative to hers."
            )
        if not self.stated.settled:
            said += (
                " The search for those loads did not settle, so another plan may gain much more."
            )
        gains = "What a plan that ignores congestion promises and keeps, and what this plan gains."
        loads = "The change in the load on each facility, from those that change most."
        parts = (
            said,
            Shown("gains", gains),
            Shown("loads", loads),
            facility_table(self.stated.facilities),
        )
        return Section("What happens to traffic?", parts)

    def _gains_chart(self, totals: Totals, units: Units) -> BarChart:
        unit, gains = units.total, self._gains(totals)
        return BarChart(
            name="Gain",
            title=unit.titled(units.gain),
            labels=["Promised,\nignoring traffic", "Kept\nof that", "This plan"],
            lengths=[unit.scaled(each) for each in gains],
            tones=[Tone.FAINT, Tone.PLAIN, Tone.GOOD],
            texts=[unit.bare(unit.down(each)) for each in gains],
        )

    def _loads_chart(self) -> BarChart:
        shown = by_change(self.stated.facilities)[:IN_CHART]
        return BarChart(
            name="Change",
            title="Change in load (people)" if self.counts_people else "Change in load",
            labels=[each.facility for each in shown],
            lengths=[each.change for each in shown],
            tones=[Tone.BAD if each.change > 0 else Tone.GOOD for each in shown],
            category="Facility",
        )


def _remarks(
    choices: Choices, held: int, facilities: list[str | None], changes: list[float]
) -> list[str]:
    """What the new delays would make her do, and what her incentive changes of that."""
    names = choices.batch.table["alternative"].to_pylist()
    today, unpaid = int(choices.origin[0]), int(choices.default[0])
    changed = []
    for row in dict.fromkeys((today, unpaid, held)):
        if changes[row]:
            more = "more" if changes[row] > 0 else "less"
            changed.append(
                f"{names[row]} on {facilities[row]} costs her {number(abs(changes[row]))} {more}"
            )
    said = []
    if changed:
        said.append(f"At the plan's loads, {' and '.join(changed)} in delay than today.")
    if unpaid != today:
        would = "So she moves" if held == unpaid else "So without an incentive she would move"
        said.append(f"{would} from {names[today]} to {names[unpaid]}.")
    if held != unpaid:
        does = "keeps her on" if held == today else "moves her to"
        gain = choices.grids.welfare.value(int(choices.gain[held] - choices.gain[unpaid]))
        if gain > 0:
            why = f"which gains {number(gain)} over {names[unpaid]}"
        else:
            why = "so that the loads are exactly those planned"
        said.append(f"Her incentive {does} {names[held]}, {why}.")
    return said
