"""A run or a campaign against its own hold-out.

The gain is the difference between the two mean outcomes, times the people who were not held out.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import GAINED, HOLDOUT, SPENT
from persincent_spark.allocation.exact_totals import paid, sums, with_totals
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import is_missing, reopen
from persincent_spark.analysis.evaluation import folds
from persincent_spark.analysis.evaluation.folds import FOLD, MOST_GROUPS, Bootstrap
from persincent_spark.analysis.evaluation.outcomes import with_outcomes
from persincent_spark.analysis.evaluation.summary import EvaluationSummary, HoldOut, MeasuredGroup
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.bootstrap import Resamples, fold_of
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.streams import MIXED
from persincent_spark.serving.batches import within_reach
from persincent_spark.serving.calibrate import prices_of
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.options import TableOptions, TrialOptions

LEFT_OUT = 0.01  # of the predicted gain: the most that may lie outside of the policy's reach
_SIDES = ("treated", "held out")
_TOTALS = [f"{side} {what}" for side in _SIDES for what in ("records", "people", "outcome")]


@dataclass(frozen=True, kw_only=True)
class Fielded:
    """What a run or a campaign did."""

    people: Frame  # those to compare: `individual`, HOLDOUT, and maybe `weight` and `group`
    among: str = "everyone"
    by_group: dict[Any, tuple[float, float]]  # the spend and the predicted gain
    header: str  # of the ids in its input
    known: dict[str, Any]  # keys of the evaluation's summary
    notes: list[str] = field(default_factory=list)


def no_holdout(what: str) -> InputError:
    """The error for a run or a campaign in which nobody was held out."""
    return InputError(
        f"this {what} has no hold-out to measure it against: {spell('holdout')} makes one"
    )


def fielded_run(run: RunData, table: TableLike | None) -> Fielded:
    """Outcomes of those whom the policy would never pay only add noise, so they are left out."""
    summary, allocation, grids = run.summary, run.solution.allocation, run.solution.curve.grids
    if not grids.terms.holdout:
        raise no_holdout("run")
    shown = [
        name
        for name in ("individual", HOLDOUT, "weight", "group")
        if name in allocation.schema.names
    ]
    people, among, notes = allocation.select(shown), "everyone", []
    if is_missing(run, table):
        notes.append(
            "the run's input was not found, so everyone is compared, and not just those whom its "
            f"policy may pay. The error is smaller with {spell('input')}"
        )
    else:
        with quietly():
            reach = within_reach(prices_of(run), reopen(run, table))
        ids = people.select(["individual"]).schema
        reach = reach.map(partial(arrays.conform, schema=ids), ids)
        beyond = with_totals(paid(allocation).join(reach, ["individual"], "anti"), grids)
        missed = beyond.total([], {GAINED: ("sum", abs(col(GAINED)))}).fetch()[GAINED][0].as_py()
        if grids.gained.value(missed or 0) <= LEFT_OUT * abs(summary.welfare_gain):
            people, among = people.join(reach, ["individual"], "inner"), "within reach"
    by_group = {}
    if "group" in shown:
        totals = with_totals(allocation, grids).total(["group"], sums(SPENT, GAINED))
        for row in totals.fetch(MOST_GROUPS + 1).to_pylist():
            by_group[row["group"]] = grids.spent.value(row[SPENT]), grids.gained.value(row[GAINED])
    names = "spent", "budget", "individuals", "people", "rejected", "money_unit", "welfare_unit"
    known = {name: getattr(summary, name) for name in names}
    known["predicted_gain"] = summary.welfare_gain
    known["input"] = {"result": run.folder, "fingerprint": summary.input["fingerprint"]}
    header = summary.columns["individual"]
    return Fielded(
        people=people, among=among, by_group=by_group, header=header, known=known, notes=notes
    )


def _by_side(seed: int, grids: tuple[Grid, Grid], keys: list[str], table: pa.Table) -> pa.Table:
    cluster = table["cluster" if "cluster" in table.column_names else "individual"]
    weight, outcome, is_held = (arrays.to_numpy(table[n]) for n in ("weight", "outcome", HOLDOUT))
    values = (
        np.ones(len(table), np.int64),
        grids[0].units(weight + 0.0),
        grids[1].units(weight * outcome),
    )
    sides = [each * is_side for is_side in (~is_held, is_held) for each in values]
    columns = {FOLD: fold_of(id_hashes(cluster, MIXED), seed)} | {
        key: table[key] for key in keys[1:]
    }
    return folds.added_up(columns | dict(zip(_TOTALS, sides, strict=True)), keys)


def _compare(totals: dict[str, Floats], resamples: Resamples) -> tuple[Floats, Floats]:
    """Each column's gain and its error. Both are NaN where a side has fewer than two records."""
    whole = {name: values.sum(axis=0) for name, values in totals.items()}

    def gain(each: dict[str, Floats]) -> Floats:
        treated, held = (each[f"{side} outcome"] / each[f"{side} people"] for side in _SIDES)
        total: Floats = (treated - held) * whole["treated people"]
        return total

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = (
            gain(whole),
            resamples.error(gain({n: resamples.totals(v) for n, v in totals.items()})),
        )
    is_known = np.minimum(whole["treated records"], whole["held out records"]) >= 2
    return np.where(is_known, found[0], np.nan), np.where(is_known, found[1], np.nan)


def evaluate_holdout(
    fielded: Fielded,
    outcomes: Any,
    options: TableOptions,
    trial: TrialOptions,
    bootstrap: Bootstrap,
) -> EvaluationSummary:
    """`options` and `trial` say how to read `outcomes`."""
    people, headers, location = with_outcomes(
        fielded.people, outcomes, options, trial, fielded.header
    )
    if "weight" not in people.schema.names:
        people = people.with_columns({"weight": lit(1.0)})
    ends: Aggregates = {"lowest": ("min", "outcome"), "highest": ("max", "outcome")}
    span = people.total([], ends).fetch().to_pylist()[0]
    lowest = span["lowest"] or 0.0  # outcomes count from here, so that their level does not matter
    people = people.with_columns({"outcome": col("outcome") - lowest})
    sizes: Aggregates = {
        "people": ("max", "weight"),
        "outcome": ("max", col("outcome") * col("weight")),
        "rows": ("count", "weight"),
    }
    largest = people.total([], sizes).fetch().to_pylist()[0]
    grids = {
        what: Grid.fit(largest[what] or 0.0, largest["rows"]) for what in ("people", "outcome")
    }
    has_groups = 0 < len(fielded.by_group) <= MOST_GROUPS
    keys, groups = [FOLD], pa.array([None], pa.string())
    if has_groups:
        keys, groups = (
            [FOLD, "group"],
            arrays.ranked(pa.array([*fielded.by_group], people.schema.field("group").type))[1],
        )
    schema = pa.schema(
        [*zip(keys, (pa.int64(), groups.type), strict=False), *((n, pa.int64()) for n in _TOTALS)]
    )
    parts = people.map(
        partial(_by_side, bootstrap.seed, (grids["people"], grids["outcome"]), keys), schema
    )
    units = folds.by_fold(parts, "group", groups, _TOTALS)
    totals = {n: grids.get(n.rpartition(" ")[2], Grid(0)).values(each) for n, each in units.items()}
    pooled = {name: values.sum(axis=1) for name, values in totals.items()}
    whole = {name: float(values.sum()) for name, values in pooled.items()}
    if min(whole[f"{side} records"] for side in _SIDES) < 2:
        raise InputError(
            f"there are too few to compare: {whole['treated records']:.0f} individuals with "
            f"{whole['held out records']:.0f} held out"
        )
    if span["lowest"] == span["highest"]:
        raise folds.no_events(headers["outcome"])
    heads = pooled["treated people"] + pooled["held out people"]
    resamples = bootstrap.resamples(heads)
    gain, error = _compare(pooled, resamples)
    means = [whole[f"{side} outcome"] / whole[f"{side} people"] for side in _SIDES]
    treated, held = (
        (pooled[f"{side} outcome"] - mean * pooled[f"{side} people"]) / whole[f"{side} people"]
        for side, mean in zip(_SIDES, means, strict=True)
    )
    notes = fielded.notes + folds.doubts(heads, [treated - held])
    if len(fielded.by_group) > MOST_GROUPS:
        notes.append(folds.TOO_MANY_GROUPS)
    by_group = None
    if has_groups:
        varied = people.total(["group"], ends).where(col("lowest") < col("highest")).fetch()
        has_events = arrays.to_numpy(pc.is_in(groups, arrays.as_type(varied["group"], groups.type)))
        gains, errors = _compare(totals, resamples)
        by_group = _groups(fielded, groups, gains, np.where(has_events, errors, np.nan))
    return EvaluationSummary(
        **fielded.known | {"input": fielded.known["input"] | {"location": location}},
        measured_gain=float(gain),
        standard_error=float(error),
        groups=by_group,
        holdout=HoldOut(
            among=fielded.among,
            treated=int(whole["treated records"]),
            held_out=int(whole["held out records"]),
            treated_mean=lowest + means[0],
            held_out_mean=lowest + means[1],
        ),
        folds=resamples.folds,
        columns=headers,
        settings=vars(bootstrap).copy(),
        engine=people.engine.name,
        notes=notes,
    )


def _groups(fielded: Fielded, names: pa.Array, gain: Floats, error: Floats) -> list[MeasuredGroup]:
    return [
        MeasuredGroup(
            group=name,
            spent=fielded.by_group[name][0],
            predicted_gain=fielded.by_group[name][1],
            measured_gain=None if np.isnan(errs) else gained,
            standard_error=None if np.isnan(errs) else errs,
        )
        for name, gained, errs in zip(names.to_pylist(), gain.tolist(), error.tolist(), strict=True)
    ]
