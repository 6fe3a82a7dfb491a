"""From checked rows to the welfare curve: hulls in one parallel pass, then one global order."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.allocation import social_sign, stand_ins
from persincent_spark.allocation.choices import Choices, offer_schema
from persincent_spark.allocation.grids import Grids, fit_grids, measure, value_roles
from persincent_spark.engines.base import STEP, Frame, Ordered
from persincent_spark.engines.expressions import Expr, Order, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.hull import cheapest, lp_extremes
from persincent_spark.kernels.segments import Ints
from persincent_spark.progress import stage
from persincent_spark.tables.checks import Findings, check, label, rejected_schema, settle
from persincent_spark.tables.rows import Rows

RANK = "_rank"  # her first step is 1
NEXT = "_next"  # the efficiency of her next step, or 0
ORDER: Order = (("efficiency", "descending"), ("individual", "ascending"), (RANK, "ascending"))
# Exact running totals: money and welfare on their grids, records and people off their default.
SPENT, GAINED, SHIFTED, PEOPLE = "_spent", "_gained", "_shifted", "_people"
OWN_COLUMNS = (
    STEP,
    "efficiency",
    "spent",
    "welfare_gain",
    RANK,
    NEXT,
    SPENT,
    GAINED,
    SHIFTED,
    PEOPLE,
)


def increment(total: str) -> str:
    """The column of what each step adds to a running total."""
    return f"{total}_by"


@dataclass(frozen=True)
class Curve:
    """All that a greedy answer needs, whatever the budget."""

    starts: Frame  # an allocation with no step taken, and NEXT
    ordered: Ordered  # an allocation row for each step, and OWN_COLUMNS
    origin: Mapping[str, int]  # the running totals before the first step
    grids: Grids
    steps: Frame | None = None  # fresh from the hulls, unordered: cheaper to filter than `ordered`

    @property
    def columns(self) -> list[str]:
        """The allocation's."""
        return [name for name in self.starts.schema.names if name != NEXT]

    @property
    def any_order(self) -> Frame:
        return self.ordered.frame if self.steps is None else self.steps

    def stored(self) -> Frame:
        """The columns of `curve/`."""
        frame = self.ordered.frame
        first = [STEP, "individual", "alternative", "efficiency", "incentive", "gain"]
        first += [role for role in ("weight", "group") if role in self.columns]
        totals = {
            "spent": in_user_units(col(SPENT), self.grids.money),
            "welfare_gain": in_user_units(col(GAINED), self.grids.welfare),
        }
        rest = [*self.columns, RANK, NEXT, *self.origin]
        return frame.select({n: col(n) for n in first} | totals | {n: col(n) for n in rest})

    def shown(self) -> Frame:
        """The curve as users see it."""
        stored = self.stored()
        names = stored.schema.names
        return stored.select(names[: names.index("welfare_gain") + 1])


def in_user_units(units: Expr, grid: Grid) -> Expr:
    return units / grid.power if grid.decimals >= 0 else units.as_float() * grid.power


@dataclass(frozen=True)
class Tally:
    findings: Findings
    counts: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Tally") -> "Tally":
        counts = self.counts.copy()
        counts.update(other.counts)  # unlike +, this keeps negative totals
        return Tally(self.findings + other.findings, counts)


@dataclass(frozen=True)
class Built:
    curve: Curve
    findings: Findings
    people: float
    baseline_social: float
    rejected: Frame | None


def _totals(choices: Choices, rows: Ints) -> dict[str, Ints]:
    """What each of these rows would add to the totals, over her default."""
    owners = choices.people.owner.take(rows)
    shifted = (rows != choices.default.take(owners)).astype(np.int64)
    totals = {SPENT: choices.record_cost(rows), GAINED: choices.record_gain(rows), SHIFTED: shifted}
    if choices.weight is not None:
        totals[PEOPLE] = shifted * choices.headcount().take(owners)
    return totals


def _hulls(
    roles: Mapping[str, str], grids: Grids, largest: Mapping[str, float], table: pa.Table
) -> tuple[dict[str, pa.Table], Tally]:
    checked = check(table, roles)
    tables, counts = {"rejected": checked.rejected}, Counter[str]()
    if not checked.findings.individuals:
        return tables, Tally(checked.findings)

    choices = Choices.of(checked.batch, grids)
    people, cost, gain, name = choices.people, choices.cost, choices.gain, choices.batch.name
    start = cheapest(people, cost, gain, name) if "cost" in roles else choices.default
    steps = lp_extremes(people, cost, gain, name, start)
    efficiency = grids.efficiency(steps.slope)
    firsts = np.flatnonzero(steps.rank == 1)
    movers = steps.owner.take(firsts)

    opening = np.zeros(len(people))
    opening[movers] = efficiency.take(firsts)
    following = np.append(efficiency[1:], 0.0)[: len(efficiency)]
    following[firsts - 1] = 0.0
    columns = choices.offers(steps.row)
    columns |= {"efficiency": efficiency, RANK: steps.rank.astype(np.int32), NEXT: following}
    before = _totals(choices, start)
    for total, values in _totals(choices, steps.row).items():
        added = np.diff(values, prepend=0)
        added[firsts] = values.take(firsts) - before[total].take(movers)
        columns[increment(total)] = added.astype(np.int8) if total == SHIFTED else added
        counts[total] = int(before[total].sum())
    tables |= {
        "starts": pa.table(choices.offers(start) | {NEXT: opening}),
        "steps": pa.table(columns),
    }

    counts["people"] = int(choices.headcount().sum())
    counts["baseline"] = int(
        choices.weighted(choices.baseline, np.arange(len(people)), up=False).sum()
    )
    money, welfare = ("cost", "benefit") if "cost" in roles else ("utility", "social")
    for role, grid in ((money, grids.money), (welfare, grids.welfare)):
        counts.update(
            stand_ins.count_blurred(role, checked.batch.values(role), largest[role], grid)
        )
    if "social" in roles:
        counts.update(social_sign.count_signs(checked.batch))
    return tables, Tally(checked.findings, counts)


def build_curve(
    rows: Rows, round_to: float | None = None, seconds: dict[str, float] | None = None
) -> Built:
    schema, weighted = offer_schema(rows.frame.schema), "weight" in rows.roles
    _refuse_clashes(schema, rows)
    with stage("reading the input", seconds):
        largest = measure(rows)
        stand_ins.refuse_absurd(largest, rows.roles)
        grids = fit_grids(rows, largest, round_to)

    totals = [SPENT, GAINED, SHIFTED, *[PEOPLE] * weighted]
    added = [(increment(t), pa.int8() if t == SHIFTED else pa.int64()) for t in totals]
    following = (NEXT, pa.float64())
    schemas = {
        "starts": pa.schema([*schema, following]),
        "steps": pa.schema(
            [*schema, following, ("efficiency", pa.float64()), (RANK, pa.int32()), *added]
        ),
    }
    if rows.options.drop_invalid:
        schemas["rejected"] = rejected_schema(rows.frame.schema)
    with stage("checking rows and finding LP-extremes", seconds):
        kernel = partial(_hulls, dict(rows.roles), grids, largest)
        frames, tally = rows.frame.scan(kernel, schemas, add, by="individual")
    findings = settle(tally and tally.findings, drop_invalid=rows.options.drop_invalid)
    counts = tally.counts if tally else Counter()
    for role, grid in zip(value_roles(rows), (grids.money, grids.welfare), strict=True):
        stand_ins.judge(role, label(role, rows.roles), counts, largest[role], grid, findings.rows)
    social_sign.warn_of_emissions(counts, rows.roles)

    origin = {total: counts[total] for total in totals}
    with stage("ordering the steps", seconds):
        running = {total: (increment(total), start) for total, start in origin.items()}
        ordered = frames["steps"].accumulate(ORDER, running)
    curve = Curve(frames["starts"].tidy("individual"), ordered, origin, grids, frames["steps"])
    people, baseline = grids.people.value(counts["people"]), grids.welfare.value(counts["baseline"])
    return Built(curve, findings, people, baseline, frames.get("rejected"))


def _refuse_clashes(schema: pa.Schema, rows: Rows) -> None:
    taken = [*OWN_COLUMNS, *map(increment, OWN_COLUMNS)]
    taken += [role for role in ("weight", "group") if role not in rows.roles]
    for name in schema.names:
        if name.casefold() in taken:
            raise InputError(
                f"--keep {name}: the run has its own column of that name; rename it in the input"
            )
        taken.append(name.casefold())
