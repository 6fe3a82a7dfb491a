"""The one pass over the input: checks, each individual's start, and her steps."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.allocation import social_sign, stand_ins
from persincent_spark.allocation.choices import Choices, check_for, offer_schema
from persincent_spark.allocation.columns import (
    GAINED,
    NEXT,
    PEOPLE,
    RANK,
    RESERVED,
    SHIFTED,
    SPENT,
    increment,
)
from persincent_spark.allocation.grids import Grids, fit_grids, measure, value_roles
from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError, RunError
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.hull import Steps, cheapest, lp_extremes
from persincent_spark.kernels.segments import Ints
from persincent_spark.progress import stage
from persincent_spark.tables.checks import Findings, label, rejected_schema, settle
from persincent_spark.tables.rows import Rows


@dataclass(frozen=True)
class Hulls:
    starts: Frame  # an allocation with no step taken, and NEXT
    steps: Frame  # an allocation row for each step, its efficiency, RANK, NEXT and increments
    rejected: Frame | None
    origin: dict[str, int]  # the totals of `starts`
    grids: Grids
    findings: Findings
    people: float
    baseline_social: float


@dataclass(frozen=True)
class _Tally:
    findings: Findings
    counts: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "_Tally") -> "_Tally":
        counts = self.counts.copy()
        counts.update(other.counts)  # unlike +, this keeps negative totals
        return _Tally(self.findings + other.findings, counts)


def walk(choices: Choices) -> tuple[Ints, Steps]:
    """Each individual's starting row, and the steps from it."""
    points = choices.people, choices.cost, choices.gain, choices.batch.name
    start = cheapest(*points) if "cost" in choices.batch.table.column_names else choices.default
    return start, lp_extremes(*points, start)


def _starts_and_steps(choices: Choices, counts: Counter[str]) -> dict[str, pa.Table]:
    start, steps = walk(choices)
    efficiency = choices.grids.efficiency(steps.slope)
    firsts = np.flatnonzero(steps.rank == 1)
    movers = steps.owner.take(firsts)
    opening, following = np.zeros(len(start)), np.roll(efficiency, -1)
    opening[movers], following[firsts - 1] = efficiency.take(firsts), 0.0

    started, reached = choices.at(start), choices.at(steps.row, steps.owner)
    columns = reached.offers()
    columns |= {"efficiency": efficiency, RANK: steps.rank.astype(np.int32), NEXT: following}
    before = started.totals()
    for total, values in reached.totals().items():
        earlier = np.roll(values, 1)
        earlier[firsts] = before[total].take(movers)
        added = np.subtract(values, earlier, out=earlier)
        columns[increment(total)] = added.astype(np.int8) if total == SHIFTED else added
        counts[total] = int(before[total].sum())
    return {"starts": pa.table(started.offers() | {NEXT: opening}), "steps": pa.table(columns)}


def _kernel(
    roles: Mapping[str, str],
    grids: Grids,
    values: Mapping[str, tuple[float, Grid]],
    table: pa.Table,
) -> tuple[dict[str, pa.Table], _Tally]:
    checked = check_for(grids, table, roles)
    tables, counts = {"rejected": checked.rejected}, Counter(rows=table.num_rows)
    if checked.findings.individuals:
        choices = Choices.of(checked.batch, grids)
        tables |= _starts_and_steps(choices, counts)
        everyone = np.arange(len(choices.people))
        counts["people"] = int(choices.headcount().sum())
        counts["baseline"] = int(choices.weighted(choices.baseline, everyone, up=False).sum())
        for role, (largest, grid) in values.items():
            counts.update(stand_ins.count_blurred(role, checked.batch.values(role), largest, grid))
        if "social" in roles:
            counts.update(social_sign.count_signs(checked.batch))
    return tables, _Tally(checked.findings, counts)


def find_hulls(
    rows: Rows, round_to: float | None = None, seconds: dict[str, float] | None = None
) -> Hulls:
    offers = offer_schema(rows.frame.schema)
    _refuse_clashes(offers, rows)
    with stage("reading the input", seconds):
        largest = measure(rows)
        stand_ins.refuse_absurd(largest, rows.roles)
        grids = fit_grids(rows, largest, round_to)
    money, welfare = value_roles(rows)
    values = {money: (largest[money], grids.money), welfare: (largest[welfare], grids.welfare)}

    totals = [SPENT, GAINED, SHIFTED, *[PEOPLE] * ("weight" in rows.roles)]
    added = [(increment(t), pa.int8() if t == SHIFTED else pa.int64()) for t in totals]
    starts = pa.schema([*offers, (NEXT, pa.float64())])
    steps = pa.schema([*starts, ("efficiency", pa.float64()), (RANK, pa.int32()), *added])
    schemas = {"starts": starts, "steps": steps}
    if rows.options.drop_invalid:
        schemas["rejected"] = rejected_schema(rows.frame.schema)
    with stage("checking rows and finding LP-extremes", seconds):
        kernel = partial(_kernel, dict(rows.roles), grids, values)
        counted = rows.frame.sized(int(largest["rows"]))
        frames, tally = counted.scan(kernel, schemas, add, by="individual")

    findings = settle(tally.findings if tally else None, drop_invalid=rows.options.drop_invalid)
    counts = tally.counts if tally else Counter()
    if counts["rows"] != largest["rows"]:  # the grids would be another table's
        raise RunError(
            f"the input had {largest['rows']:,.0f} rows, then {counts['rows']:,}: it is being "
            "written to, or differs each time it is computed, or executors do not share the "
            "scratch folder"
        )
    for role, (size, grid) in values.items():
        stand_ins.judge(role, label(role, rows.roles), counts, size, grid, findings.rows)
    social_sign.warn_of_emissions(counts, rows.roles)
    return Hulls(
        starts=frames["starts"],
        steps=frames["steps"],
        rejected=frames.get("rejected"),
        origin={total: counts[total] for total in totals},
        grids=grids,
        findings=findings,
        people=grids.people.value(counts["people"]),
        baseline_social=grids.welfare.value(counts["baseline"]),
    )


def _refuse_clashes(offers: pa.Schema, rows: Rows) -> None:
    taken = [*RESERVED, *(role for role in ("weight", "group") if role not in rows.roles)]
    for name in offers.names:
        if name.casefold() in taken:
            raise InputError(
                f"--keep {name}: a run has its own column of that name; rename it in the input"
            )
        taken.append(name.casefold())
