"""A run or a campaign against its own hold-out.

The gain is the difference between the two mean outcomes, times the people who were not held out.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import GAINED, HOLDOUT, ON_PLAN, PROPENSITY, SPENT
from persincent_spark.allocation.exact_totals import (
    columns_for_totals,
    is_paid,
    paid,
    sums,
    with_totals,
)
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import is_missing, reopen
from persincent_spark.analysis.evaluation.folds import (
    FOLD,
    MOST_GROUPS,
    TOO_MANY_GROUPS,
    added_up,
    by_fold,
    groups_to_show,
    integer_fields,
    interval_doubts,
    no_events,
    resamples_for,
)
from persincent_spark.analysis.evaluation.options import BootstrapOptions, ExperimentOptions
from persincent_spark.analysis.evaluation.spending import SpendByFold, paid_without_offer
from persincent_spark.analysis.evaluation.summary import (
    EvaluationSummary,
    HoldoutComparison,
    MeasuredGroup,
)
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import ascending, col, lit
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.inference import Resamples, fold_of
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.streams import MIXED
from persincent_spark.serving.batches import within_reach
from persincent_spark.serving.calibrate import prices_of
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import EXAMPLES, REDEMPTION
from persincent_spark.tables.ids import as_ids, id_hashes
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import Kind, find_header, missing_column, read_columns

MOST_BEYOND_REACH = 0.01  # of the predicted gain: what may lie outside of the policy's reach
_MASS = "mass"  # her weight over her propensity
_PAYMENTS = ("predicted", "measured", "fixed")
_PERSON = ["individual"]
_KINDS: dict[str, Kind] = {
    "individual": "text",
    "outcome": "number",
    "cluster": "id",
    "paid": "number",
}
_OUTCOME_RANGE: Aggregates = {"lowest": ("min", "outcome"), "highest": ("max", "outcome")}


@dataclass(frozen=True, kw_only=True)
class Rollout:
    """What a run or a campaign did: whom it held out, what it spent and what it predicted."""

    # Those to compare: `individual`, HOLDOUT, and maybe `weight`, `group` and PROPENSITY.
    people: Frame
    among: str = "everyone"
    by_group: dict[Any, tuple[float, float]]  # the spend and the predicted gain
    header: str  # of the ids in its input
    known: dict[str, Any]  # keys of the evaluation's summary
    notes: list[str] = field(default_factory=list)
    offers: Frame | None = None  # for costs and benefits: the allocation
    fixed_cost: float = 0.0
    has_redemption: bool = False


def no_holdout(what: str) -> InputError:
    """The error for a run or a campaign in which nobody was held out."""
    return InputError(
        f"this {what} has no hold-out to measure it against: {spell('holdout')} makes one"
    )


def rollout_of_run(run: RunData, table: TableLike | None) -> Rollout:
    """Outcomes of those whom the policy would never pay only add noise, so they are left out."""
    allocation, grids = run.solution.allocation, run.solution.curve.grids
    if not grids.terms.holdout:
        raise no_holdout("run")
    wanted = ("individual", HOLDOUT, "weight", "group")
    people = allocation.select([name for name in wanted if name in allocation.schema.names])
    among = "everyone"
    notes = []
    if is_missing(run, table):
        notes.append(
            "the run's input was not found, so everyone is compared, and not just those whom its "
            f"policy may pay. The error is smaller with {spell('input')}"
        )
    elif (payable := _payable(run, table)) is not None:
        people = people.join(payable, _PERSON, "inner")
        among = "within reach"
    return Rollout(
        people=people,
        among=among,
        by_group=_planned_by_group(run),
        header=run.summary.columns["individual"],
        known=known_of_run(run),
        notes=notes,
        offers=allocation.select(columns_for_totals(allocation, grids)) if run.has_costs else None,
        fixed_cost=grids.terms.fixed_cost or 0.0,
        has_redemption=grids.has_redemption,
    )


def known_of_run(run: RunData) -> dict[str, Any]:
    """The keys of an evaluation's summary that the run has already. Its spend is as predicted."""
    summary = run.summary
    return {
        "spent": run.solution.totals.spent,
        "budget": summary.budget,
        "predicted_gain": summary.welfare_gain,
        "offers": summary.people_shifted,
        "individuals": summary.individuals,
        "people": summary.people,
        "rejected": summary.rejected,
        "money_unit": summary.money_unit,
        "welfare_unit": summary.welfare_unit,
        "input": {"result": run.folder, "fingerprint": summary.input["fingerprint"]},
    }


def _payable(run: RunData, table: TableLike | None) -> Frame | None:
    """The ids of those whom the run's prices may pay. None if it gains much from others too."""
    allocation, grids = run.solution.allocation, run.solution.curve.grids
    with quietly():
        payable = within_reach(prices_of(run), reopen(run, table))
    ids = allocation.select(_PERSON).schema
    payable = payable.map(partial(arrays.conform, schema=ids), ids)
    others = with_totals(paid(allocation).join(payable, _PERSON, "anti"), grids)
    missed = others.total([], {GAINED: ("sum", abs(col(GAINED)))}).fetch()[GAINED][0].as_py()
    if grids.gained.value(missed or 0) > MOST_BEYOND_REACH * abs(run.summary.welfare_gain):
        return None
    return payable


def _planned_by_group(run: RunData) -> dict[Any, tuple[float, float]]:
    allocation, grids = run.solution.allocation, run.solution.curve.grids
    if "group" not in allocation.schema.names:
        return {}
    totals = with_totals(allocation, grids).total(["group"], sums(SPENT, GAINED))
    return {
        row["group"]: (grids.spent.value(row[SPENT]), grids.gained.value(row[GAINED]))
        for row in totals.fetch(MOST_GROUPS + 1).to_pylist()
    }


def _outcome_headers(
    source: Source, options: TableOptions, named: ExperimentOptions, ids_in_input: str
) -> dict[str, str]:
    """By role. The ids may also have the header that they had in the run's input."""
    asked = {"individual": options.individual, "outcome": named.outcome, "cluster": named.cluster}
    if named.paid is not None:
        asked["paid"] = named.paid
    headers = {}
    for role, name in asked.items():
        header = find_header(source, name or role)
        if role == "individual" and not name and not header:
            header = find_header(source, ids_in_input)
        is_optional = role == "cluster" and not name
        if header:
            headers[role] = header
        elif not is_optional:
            raise missing_column(source, name or role, f"Name it with {spell(role)}")
    return headers


def _with_ids_of_type(kind: pa.DataType, table: pa.Table) -> pa.Table:
    ids = as_ids(arrays.whole(table["individual"]), kind, "the outcomes")
    return table.set_column(table.column_names.index("individual"), "individual", ids)


def _read_outcomes(
    source: Source, headers: Mapping[str, str], options: TableOptions, ids: pa.Field
) -> Frame:
    columns = {role: (header, _KINDS[role]) for role, header in headers.items()}
    rows = read_columns(source, columns, options).select(list(headers))
    return rows.map(partial(_with_ids_of_type, ids.type), rows.schema.set(0, ids))


def _with_outcomes(people: Frame, outcomes: Frame) -> Frame:
    """Each of `people` needs one outcome. Other individuals' rows are not used."""
    joined = people.join(outcomes, _PERSON, "left").materialize()
    counts = joined.total(_PERSON, {"rows": ("count", "individual")})
    refuse_any(counts.where(col("rows") > 1), "have several rows: total each one's outcome")
    refuse_unusable(joined)
    return joined


def refuse_unusable(people: Frame, table: str = "outcomes") -> None:
    """Refuse anyone who lacks an outcome, or a cluster if there are clusters."""
    is_number = (abs(col("outcome")) <= LARGEST_AMOUNT).or_else(False)
    problem = "have no outcome that is a number: write 0 where nothing happened"
    refuse_any(people.where(~is_number), problem, table)
    if "cluster" in people.schema.names:
        refuse_any(people.where(col("cluster").is_null()), "have no cluster", table)


def _first_ids(faulty: Frame) -> list[Any]:
    first = faulty.select(_PERSON).sort(ascending("individual")).fetch(EXAMPLES)
    ids: list[Any] = first["individual"].to_pylist()
    return ids


def refuse_any(faulty: Frame, problem: str, table: str = "outcomes") -> None:
    """Name a few of the `faulty` rows of that table, if there are any."""
    count = faulty.count()
    if not count:
        return
    named = listed(_first_ids(faulty))
    if count > EXAMPLES:
        named += ", ..."
    raise InputError(f"in the {table}, {count:,} of the ids ({named}) {problem}")


@dataclass(frozen=True)
class _Side:
    """The totals of the treated, or of those held out: a row for each fold, maybe by group."""

    records: Floats
    heads: Floats  # the people whom they stand for
    people: Floats  # the same, over their propensities if they have any
    outcome: Floats  # weighted by those

    def pooled(self) -> "_Side":
        """Over the groups."""
        return _Side(*(totals.sum(axis=1) for totals in vars(self).values()))

    @property
    def mean(self) -> Any:
        return self.outcome.sum(axis=0) / self.people.sum(axis=0)

    def resampled_means(self, resamples: Resamples) -> Floats:
        means: Floats = resamples.totals(self.outcome) / resamples.totals(self.people)
        return means

    def influence(self) -> Floats:
        """How far each fold moves the mean."""
        moves: Floats = (self.outcome - self.mean * self.people) / self.people.sum()
        return moves


class _Sides(NamedTuple):
    treated: _Side
    held_out: _Side


class _Gains(NamedTuple):
    """Both are NaN where a side has fewer than two records."""

    gain: Floats
    error: Floats
    replicates: Floats


_SIDE_TOTALS = [
    f"{side} {what}"
    for side in _Sides._fields
    for what in ("records", "heads", "people", "outcome")
]


def _totals_of_batch(
    seed: int, people_grid: Grid, outcome_grid: Grid, by_group: bool, table: pa.Table
) -> pa.Table:
    cluster = table["cluster" if "cluster" in table.column_names else "individual"]
    keys = {FOLD: fold_of(id_hashes(cluster, MIXED), seed)}
    if by_group:
        keys["group"] = table["group"]
    heads = people_grid.units(arrays.to_numpy(table["weight"]).astype(np.float64))
    weight = arrays.to_numpy(table[_MASS])
    people = people_grid.units(weight)
    outcome = outcome_grid.units(weight * arrays.to_numpy(table["outcome"]))
    is_held_out = arrays.to_numpy(table[HOLDOUT])
    amounts = {}
    for side, is_on in (("treated", ~is_held_out), ("held_out", is_held_out)):
        amounts[f"{side} records"] = is_on.astype(np.int64)
        amounts[f"{side} heads"] = np.where(is_on, heads, 0)
        amounts[f"{side} people"] = np.where(is_on, people, 0)
        amounts[f"{side} outcome"] = np.where(is_on, outcome, 0)
    return added_up(keys, amounts)


def _total_by_side(people: Frame, groups: pa.Array | None, seed: int) -> _Sides:
    mass = col("weight").as_float()
    people = people.with_columns(
        {_MASS: mass / col(PROPENSITY) if PROPENSITY in people.schema.names else mass}
    )
    sizes: Aggregates = {
        "people": ("max", _MASS),
        "outcome": ("max", col("outcome") * col(_MASS)),
        "rows": ("count", "weight"),
    }
    largest = people.total([], sizes).fetch().to_pylist()[0]
    people_grid = Grid.fit(largest["people"] or 0.0, largest["rows"])
    outcome_grid = Grid.fit(largest["outcome"] or 0.0, largest["rows"])

    fields = integer_fields([FOLD, *_SIDE_TOTALS])
    if groups is not None:
        fields.insert(1, pa.field("group", groups.type))
    kernel = partial(_totals_of_batch, seed, people_grid, outcome_grid, groups is not None)
    units = by_fold(people.map(kernel, pa.schema(fields)), "group", groups, _SIDE_TOTALS)

    def side(name: str) -> _Side:
        return _Side(
            records=units[f"{name} records"].astype(np.float64),
            heads=people_grid.values(units[f"{name} heads"]),
            people=people_grid.values(units[f"{name} people"]),
            outcome=outcome_grid.values(units[f"{name} outcome"]),
        )

    return _Sides(side("treated"), side("held_out"))


def _compare(treated: _Side, held_out: _Side, resamples: Resamples) -> _Gains:
    people = treated.heads.sum(axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a side may be empty
        gain = (treated.mean - held_out.mean) * people
        differences = treated.resampled_means(resamples) - held_out.resampled_means(resamples)
        replicates = differences * people
        error = resamples.error(replicates)
    is_known = np.minimum(treated.records.sum(axis=0), held_out.records.sum(axis=0)) >= 2
    return _Gains(np.where(is_known, gain, np.nan), np.where(is_known, error, np.nan), replicates)


def _measured_groups(
    rollout: Rollout, people: Frame, groups: pa.Array, found: _Gains
) -> list[MeasuredGroup]:
    ranges = people.total(["group"], _OUTCOME_RANGE)
    varied = ranges.where(col("lowest") < col("highest")).fetch()["group"]
    has_events = arrays.to_numpy(pc.is_in(groups, arrays.as_type(varied, groups.type)))
    is_measured = has_events & ~np.isnan(found.error)
    measured = []
    for at, name in enumerate(groups.to_pylist()):
        spent, predicted_gain = rollout.by_group[name]
        measured.append(
            MeasuredGroup(
                group=name,
                spent=spent,
                predicted_gain=predicted_gain,
                measured_gain=float(found.gain[at]) if is_measured[at] else None,
                standard_error=float(found.error[at]) if is_measured[at] else None,
            )
        )
    return measured


def evaluate_holdout(
    rollout: Rollout,
    outcomes: TableLike,
    options: TableOptions,
    named: ExperimentOptions,
    bootstrap: BootstrapOptions,
) -> EvaluationSummary:
    """`options` and `named` say how to read `outcomes`."""
    source = open_source(outcomes, options, rollout.people.engine)
    headers = _outcome_headers(source, options, named, rollout.header)
    rows = _read_outcomes(source, headers, options, rollout.people.schema.field("individual"))
    people = _with_outcomes(rollout.people, rows)
    offers = None
    if named.paid is not None:
        if rollout.offers is None:
            raise InputError(f"{spell('paid')} is for a run on costs and benefits")
        strangers = rows.join(rollout.offers.select(_PERSON), _PERSON, "anti")
        _refuse_unoffered(strangers, headers["paid"])
        offers = rollout.offers.join(rows, _PERSON, "left").materialize()
    return compare_sides(rollout, people, offers, headers, source.location, bootstrap)


def _refuse_unoffered(rows: Frame, header: str) -> None:
    """For rows of those who have no offer."""
    unoffered = rows.where((abs(col("paid")) > 0.0) & (abs(col("paid")) <= LARGEST_AMOUNT))
    if count := unoffered.count():
        raise paid_without_offer(header, count, _first_ids(unoffered))


def _refuse_bad_payments(allocation: Frame, header: str) -> None:
    _refuse_unoffered(allocation.where(~is_paid(allocation)), header)
    is_number = (abs(col("paid")) <= LARGEST_AMOUNT).or_else(False)
    problem = f"have an offer, and no number in {header!r}: write 0 where nothing was paid"
    refuse_any(paid(allocation).where(~is_number), problem)


def _payments_of_batch(seed: int, grid: Grid, table: pa.Table) -> pa.Table:
    cluster = table["cluster" if "cluster" in table.column_names else "individual"]
    keys = {FOLD: fold_of(id_hashes(cluster, MIXED), seed), "alternative": table["alternative"]}
    return added_up(keys, {name: grid.units(arrays.to_numpy(table[name])) for name in _PAYMENTS})


def _spend_by_offer(rollout: Rollout, offers: Frame, names: list[str], seed: int) -> SpendByFold:
    """`offers` are rows of the allocation that have one, with what was paid."""
    weight = col("weight") if "weight" in offers.schema.names else lit(1.0)
    mean = col("incentive") * col(REDEMPTION) if rollout.has_redemption else col("incentive")
    amounts = {
        "predicted": (mean + rollout.fixed_cost) * weight,
        "measured": (col("paid") + rollout.fixed_cost) * weight,
        "fixed": weight * rollout.fixed_cost,
    }
    keys = [
        name for name in ("individual", "cluster", "alternative") if name in offers.schema.names
    ]
    rows = offers.select({name: col(name) for name in keys} | amounts)
    sizes: Aggregates = {name: ("max", abs(col(name))) for name in _PAYMENTS}
    (largest,) = rows.total([], sizes).fetch().to_pylist()
    grid = Grid.fit(max(each or 0.0 for each in largest.values()), rows.count())
    schema = pa.schema(
        [(FOLD, pa.int64()), ("alternative", pa.string()), *integer_fields(_PAYMENTS)]
    )
    parts = rows.map(partial(_payments_of_batch, seed, grid), schema)
    units = by_fold(parts, "alternative", pa.array(names, pa.string()), _PAYMENTS)
    return SpendByFold(**{name: grid.values(each) for name, each in units.items()})


def compare_sides(
    rollout: Rollout,
    people: Frame,
    offers: Frame | None,
    headers: dict[str, str],
    location: str | None,
    bootstrap: BootstrapOptions,
) -> EvaluationSummary:
    """`people` and `offers` are the rollout's, with the columns of the outcomes."""
    if "weight" not in people.schema.names:
        people = people.with_columns({"weight": lit(1.0)})
    span = people.total([], _OUTCOME_RANGE).fetch().to_pylist()[0]
    lowest = span["lowest"] or 0.0  # outcomes count from here, so that their level does not matter
    people = people.with_columns({"outcome": col("outcome") - lowest})

    groups = groups_to_show(rollout.by_group, people.schema)
    by_group = _total_by_side(people, groups, bootstrap.seed)
    treated = by_group.treated.pooled()
    held_out = by_group.held_out.pooled()
    if min(treated.records.sum(), held_out.records.sum()) < 2:
        raise InputError(
            f"there are too few to compare: {treated.records.sum():.0f} treated, and "
            f"{held_out.records.sum():.0f} held out"
        )
    if span["lowest"] == span["highest"]:
        raise no_events(headers["outcome"])

    heads = treated.heads + held_out.heads
    resamples = resamples_for(heads, bootstrap)
    overall = _compare(treated, held_out, resamples)
    notes = rollout.notes + interval_doubts(heads, [treated.influence() - held_out.influence()])
    if len(rollout.by_group) > MOST_GROUPS:
        notes.append(TOO_MANY_GROUPS)
    measured_groups = None
    if groups is not None:
        gains = _compare(by_group.treated, by_group.held_out, resamples)
        measured_groups = _measured_groups(rollout, people, groups, gains)

    known = dict(rollout.known)
    known["input"] = known["input"] | {"location": location}
    settings: dict[str, Any] = {"replicates": bootstrap.replicates, "seed": bootstrap.seed}
    if rollout.offers is not None:
        given = paid(rollout.offers).total(["alternative"], {"n": ("count", "alternative")})
        known["alternatives"] = sorted(given.fetch()["alternative"].to_pylist())
        if rollout.has_redemption:
            settings[REDEMPTION] = True
        if rollout.fixed_cost:
            settings["fixed_cost"] = rollout.fixed_cost
    if offers is not None and "paid" in headers:
        _refuse_bad_payments(offers, headers["paid"])
        names, offers = known["alternatives"], paid(offers)
        of_plan = of_all = _spend_by_offer(rollout, offers, names, bootstrap.seed)
        if ON_PLAN in offers.schema.names:
            of_plan = _spend_by_offer(rollout, offers.where(col(ON_PLAN)), names, bootstrap.seed)
        known |= of_plan.pooled().keys(resamples, float(overall.gain), overall.replicates)
        known["by_alternative"] = of_all.offers(resamples, names)
    return EvaluationSummary(
        **known,
        measured_gain=float(overall.gain),
        standard_error=float(overall.error),
        groups=measured_groups,
        holdout=HoldoutComparison(
            among=rollout.among,
            treated=int(treated.records.sum()),
            held_out=int(held_out.records.sum()),
            treated_mean=lowest + float(treated.mean),
            held_out_mean=lowest + float(held_out.mean),
        ),
        folds=resamples.folds,
        columns=headers,
        settings=settings,
        engine=people.engine.name,
        notes=notes,
    )
