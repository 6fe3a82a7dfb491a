"""A run or a campaign against its own hold-out.

The gain is the difference between the two mean outcomes, times the people who were not held out.
"""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import ON_PLAN
from persincent_spark.allocation.exact_totals import (
    paid,
)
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
from persincent_spark.analysis.evaluation.outcomes import (
    outcome_headers,
    read_outcomes,
    refuse_bad_payments,
    refuse_unoffered,
    with_outcomes,
)
from persincent_spark.analysis.evaluation.rollout import Rollout
from persincent_spark.analysis.evaluation.sides import SideGains, measure_gains, total_by_side
from persincent_spark.analysis.evaluation.spending import SpendByFold
from persincent_spark.analysis.evaluation.summary import (
    EvaluationSummary,
    HoldoutComparison,
    MeasuredGroup,
)
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.inference import fold_of
from persincent_spark.kernels.streams import MIXED
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.sources import open_source

_OUTCOME_RANGE: Aggregates = {"lowest": ("min", "outcome"), "highest": ("max", "outcome")}


_PAYMENTS = ("predicted", "measured", "fixed")
_PERSON = ["individual"]


def _measured_groups(
    rollout: Rollout, people: Frame, groups: pa.Array, found: SideGains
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
    headers = outcome_headers(source, options, named, rollout.header)
    rows = read_outcomes(source, headers, options, rollout.people.schema.field("individual"))
    people = with_outcomes(rollout.people, rows)
    offers = None
    if named.paid is not None:
        if rollout.offers is None:
            raise InputError(f"{spell('paid')} is for a run on costs and benefits")
        strangers = rows.join(rollout.offers.select(_PERSON), _PERSON, "anti")
        refuse_unoffered(strangers, headers["paid"])
        offers = rollout.offers.join(rows, _PERSON, "left").materialize()
    return compare_sides(rollout, people, offers, headers, source.location, bootstrap)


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
    by_group = total_by_side(people, groups, bootstrap.seed)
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
    overall = measure_gains(treated, held_out, resamples)
    notes = rollout.notes + interval_doubts(heads, [treated.influence() - held_out.influence()])
    if len(rollout.by_group) > MOST_GROUPS:
        notes.append(TOO_MANY_GROUPS)
    measured_groups = None
    if groups is not None:
        gains = measure_gains(by_group.treated, by_group.held_out, resamples)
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
        refuse_bad_payments(offers, headers["paid"])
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
